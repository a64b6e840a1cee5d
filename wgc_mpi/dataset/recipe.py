"""The files that a dataset comes from, how they are read, and whether they have changed."""

from __future__ import annotations

import hashlib
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.originals import Originals
from wgc_mpi.errors import InputError, RowsChanged, WgcError
from wgc_mpi.readers.formula_columns import FormulaColumns
from wgc_mpi.readers.gathering import files_in, is_pipe, saved_pipe
from wgc_mpi.readers.options import ReadOptions


class Stamp(NamedTuple):
    """A file's size and times, which change whenever it is written."""

    size: int
    modified_ns: int
    changed_ns: int  # which no program can set back


@dataclass(frozen=True)
class Recipe:
    """The input files and the options from which a dataset can be made again."""

    inputs: tuple[Path, ...]
    options: ReadOptions
    layout: Layout
    stamps: tuple[Stamp | None, ...]  # of `files`, from before they were read
    originals: Originals | None = field(default=None, compare=False)  # these are not stored

    @classmethod
    def of(cls, inputs: Sequence[Path], options: ReadOptions, layout: Layout) -> Recipe:
        """Make a recipe, with the stamps that the files have now."""
        files = [_same_everywhere(path) for path in (*inputs, *options.labels)]
        stamps = tuple(map(_stamp, files))
        return cls(tuple(inputs), options, layout, stamps, Originals.of(files))._with_files(files)

    @property
    def files(self) -> tuple[Path, ...]:
        """The inputs, followed by the files of labels."""
        return (*self.inputs, *self.options.labels)

    @property
    def can_be_followed(self) -> bool:
        """Whether every file has a stamp. A pipe has none, as its next content may be anything."""
        return None not in self.stamps

    @property
    def pipes(self) -> list[Path]:
        """The inputs that can be read only once."""
        return [path for path in self.files if is_pipe(path)]

    def with_pipes_kept(self, scratch: Path, folder: Path, home: Path) -> Recipe:
        """Link what was saved of the pipes into a dataset's folder, and point at that instead.

        `home` is where the folder will be once it is whole.
        """
        files, stamps = list(self.files), list(self.stamps)
        for number, path in enumerate(self.files):
            if (saved := saved_pipe(path, scratch)).exists():
                try:
                    os.link(saved, kept := folder / f"input-{number}")
                except OSError:  # Some file systems have no links.
                    shutil.copy(saved, kept)
                files[number], stamps[number] = home / kept.name, _stamp(kept)
        return replace(self._with_files(files), stamps=tuple(stamps))

    def check_apart_from(self, out: Path) -> None:
        """Raise if `out` lies in an input folder, where a later run would take it for data."""
        for path in self.inputs:
            if path.is_dir() and out.resolve().is_relative_to(path.resolve()):
                raise InputError(f"{out} lies in the input folder {path}: choose another --out")

    def restamped(self) -> Recipe:
        """Return the same recipe with the stamps that the files have now."""
        return Recipe.of(self.inputs, self.options, self.layout)

    def touched_files(self) -> list[Path]:
        """List the files that have changed. Only a stored recipe counts a chmod as a change."""
        stamped = zip(self.files, self.stamps, strict=True)
        touched = [path for path, stamp in stamped if _stamp(path) != stamp]
        return [path for path in touched if not (self.originals and self.originals.is_intact(path))]

    def name_suspects(self) -> str:
        """Name the files that have changed, or all of them if no stamp tells which."""
        paths = [str(path) for path in dict.fromkeys(self.touched_files() or self.files)]
        return " or ".join(paths if len(paths) <= 5 else [*paths[:5], "another input"])

    def check_untouched(self) -> None:
        """Raise if a file has changed since its stamp was taken."""
        if self.touched_files():
            raise InputError(f"{self.name_suspects()} has changed while it was being read")

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Raise at the end if a file has changed, in place of any error that this has caused."""
        try:
            yield
        except WgcError as error:
            self.check_untouched()
            if isinstance(error, RowsChanged):
                raise InputError(f"{self.name_suspects()} has changed or failed: {error}") from None
            raise
        self.check_untouched()

    def reads_as(self, other: Recipe) -> bool:
        """Say whether both recipes name the same files and options, whatever their stamps."""
        here, there = (r._with_files([p.resolve() for p in r.files]) for r in (self, other))
        return replace(here, stamps=()) == replace(there, stamps=())

    def to_json(self, home: Path) -> dict[str, Any]:
        """Return the stored form. Paths are also relative to `home`, in case both move together."""
        files = [
            {
                "path": str(path.absolute()),
                "relative": os.path.relpath(path.resolve(), home.resolve()),
                "stamp": stamp,
            }
            for path, stamp in zip(self.files, self.stamps, strict=True)
        ]
        return {
            "inputs": files[: len(self.inputs)],
            "labels": files[len(self.inputs) :],
            "options": replace(self.options, labels=()).by_keyword()
            | {"formula": self.options.formula and asdict(self.options.formula)},
            "layout": asdict(self.layout),
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any], home: Path) -> Recipe:
        """Undo `to_json` for a dataset that is now at `home`."""

        def find(file: dict[str, Any]) -> Path:
            path, moved = Path(file["path"]), (home / file["relative"]).resolve()
            return moved if moved.exists() and not path.exists() else path

        files = fields["inputs"] + fields["labels"]
        options: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in fields["options"].items()
        }
        options["labels"] = tuple(map(find, fields["labels"]))
        options["formula"] = options.get("formula") and FormulaColumns(**options["formula"])
        stamps = tuple(file["stamp"] and Stamp(*file["stamp"]) for file in files)
        inputs = tuple(map(find, fields["inputs"]))
        return cls(inputs, ReadOptions.of(**options), Layout(**fields["layout"]), stamps)

    def _with_files(self, files: list[Path]) -> Recipe:
        inputs, labels = tuple(files[: len(self.inputs)]), tuple(files[len(self.inputs) :])
        return replace(self, inputs=inputs, options=replace(self.options, labels=labels))


def _same_everywhere(path: Path) -> Path:
    """Resolve a path such as a redirected /dev/stdin, which differs between processes."""
    is_own = str(path).startswith(("/dev/stdin", "/dev/fd/", "/proc/self/")) and path.is_file()
    return path.resolve() if is_own else path


def _stamp(path: Path) -> Stamp | None:
    """Return a file's stamp, a digest of a folder's, or None for a pipe or an unreadable file."""
    if os.path.isdir(path):
        stamps = {str(file.relative_to(path)): _stamp(file) for file in files_in(path)}
        size = sum(stamp.size for stamp in stamps.values() if stamp)
        return Stamp(size, 0, int.from_bytes(hashlib.sha256(repr(stamps).encode()).digest()[:6]))
    if str(path) == "-" or not os.path.isfile(path):
        return None
    try:
        with path.open("rb", buffering=0) as file:  # NFS refreshes what it knows at an open
            status = os.fstat(file.fileno())
    except OSError:
        return None
    return Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)
