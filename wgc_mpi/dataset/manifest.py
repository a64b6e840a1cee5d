"""The description of a dataset, kept in `manifest.json` beside any shards."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from pathlib import Path

from wgc_mpi.dataset.recipe import Recipe
from wgc_mpi.errors import InputError, Unreadable
from wgc_mpi.schema import Schema
from wgc_mpi.storage.stamped import read_json, write_json

MANIFEST_FILE = "manifest.json"
COLUMNS_FILE = "columns.h5"


def is_dataset_folder(path: Path) -> bool:
    """Say whether a folder is a dataset, even a damaged one, and not a folder of data files."""
    if any((path / name).exists() for name in (COLUMNS_FILE, "train-00000.h5")):
        return True
    return (path / MANIFEST_FILE).is_file() and b"wgc_mpi" in (path / MANIFEST_FILE).read_bytes()


@dataclass(frozen=True)
class ShardEntry:
    """What a manifest knows of one shard's file."""

    file: str
    rows: int
    file_bytes: int
    checksum: int  # CRC-32 of the content, which ties a shard to its manifest


@dataclass(frozen=True)
class Manifest:
    """A dataset's columns, sizes and origin, and the list of its shards."""

    schema: Schema
    fingerprint: str  # the same for the same rows in the same order
    rows: int
    test_rows: int
    weighted: bool
    total_weight: float
    target_range: list[float]
    divide_by: float
    shuffled: bool
    seed: int
    leverage: str | None = None  # exact or sketch, where there are scores
    rank: int | None = None
    # Without shards, the rows are read in place from the files of the recipe.
    shards: list[ShardEntry] = field(default_factory=list)  # even in rows, longest first
    test_shards: list[ShardEntry] = field(default_factory=list)
    recipe: Recipe | None = None
    # The side column that told the test rows, if one did. Shards then list their `input_rows`.
    test_side: str | None = None

    @property
    def is_in_place(self) -> bool:
        """Whether the rows stay in the user's files, so that there are no shards."""
        return self.recipe is not None and not self.shards

    @property
    def file_bytes(self) -> int:
        """The size of all training shards together."""
        return sum(shard.file_bytes for shard in self.shards)

    def save(self, folder: Path, home: Path) -> None:
        """Write the manifest into `folder`, which will be moved to `home` once it is whole."""
        recipe = self.recipe and self.recipe.to_json(home)
        content: dict[str, object] = vars(self) | {
            "schema": self.schema.to_json(),
            "recipe": recipe,
        }
        for name in ("shards", "test_shards"):
            content[name] = list(map(asdict, getattr(self, name)))
        write_json(folder / MANIFEST_FILE, "dataset", content)

    @classmethod
    def load(cls, folder: Path) -> Manifest:
        """Read a dataset's manifest, of this or any earlier version."""
        path = folder / MANIFEST_FILE
        if not folder.exists():
            raise Unreadable(f"{folder} does not exist")
        if not path.exists():
            raise Unreadable(f"{folder} is not a dataset: it has no {MANIFEST_FILE}")
        fields = read_json(path, "dataset")
        try:
            fields["schema"] = Schema.from_json(fields["schema"])
            for name, count in (("shards", "rows"), ("test_shards", "test_rows")):
                fields[name] = [ShardEntry(**entry) for entry in fields[name]]
                fields.setdefault(count, sum(shard.rows for shard in fields[name]))  # version 1
            if fields.get("recipe") is not None or not fields["shards"]:
                fields["recipe"] = Recipe.from_json(fields["recipe"], folder)
            return cls(**fields)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged: {error}") from error
