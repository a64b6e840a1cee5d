"""The description of a dataset, kept in `manifest.json` beside its shards."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path

from wgc_mpi.dataset.schema import Schema
from wgc_mpi.errors import InputError
from wgc_mpi.files import read_json, write_json

MANIFEST_FILE = "manifest.json"
COLUMNS_FILE = "columns.h5"


@dataclass(frozen=True)
class ShardEntry:
    file: str
    rows: int
    file_bytes: int
    checksum: int  # CRC-32 of the content, which ties a shard to its manifest


@dataclass(frozen=True)
class Manifest:
    schema: Schema
    fingerprint: str  # the same for the same rows in the same order
    shards: list[ShardEntry]  # equal to within one row, longest first
    test_shards: list[ShardEntry]
    weighted: bool
    total_weight: float
    target_range: list[float]
    divide_by: float
    shuffled: bool
    seed: int
    leverage: str  # exact or sketch
    rank: int

    @property
    def rows(self) -> int:
        return sum(shard.rows for shard in self.shards)

    @property
    def test_rows(self) -> int:
        return sum(shard.rows for shard in self.test_shards)

    @property
    def file_bytes(self) -> int:
        return sum(shard.file_bytes for shard in self.shards)

    def save(self, folder: Path) -> None:
        write_json(folder / MANIFEST_FILE, "dataset", asdict(self))

    @classmethod
    def load(cls, folder: Path) -> Manifest:
        path = folder / MANIFEST_FILE
        if not folder.exists():
            raise InputError(f"{folder} does not exist")
        if not path.exists():
            raise InputError(f"{folder} is not a dataset: it has no {MANIFEST_FILE}")
        fields = read_json(path, "dataset")
        try:
            fields["schema"] = Schema.from_json(fields["schema"])
            for name in ("shards", "test_shards"):
                fields[name] = [ShardEntry(**entry) for entry in fields[name]]
            return cls(**fields)
        except (KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged: {error}") from error
