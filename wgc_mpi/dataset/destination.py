"""A dataset is drafted in a hidden folder, and takes its name only when it is whole."""

import re
import shutil
from pathlib import Path

from wgc_mpi.dataset.manifest import COLUMNS_FILE, MANIFEST_FILE, Manifest
from wgc_mpi.errors import InputError
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.storage.atomic import explain_write_errors, temporary_beside
from wgc_mpi.storage.stamped import write_hdf5

_SHARD_NAME = re.compile(r"(train|test)-\d+\.h5")


class Draft:
    """Rank 0 alone puts files in `folder`. Any rank may write to `scratch`, even too late."""

    def __init__(self, out: Path, *, overwrite: bool) -> None:
        if out.exists():
            refuse_foreign_files(out)
            if any(out.iterdir()) and not overwrite:
                raise InputError(f"{out} already holds a dataset; --overwrite replaces it")
        self.out, self._root = out, temporary_beside(out.resolve())
        self.folder, self.scratch = self._root / "dataset", self._root / "scratch"

    def __enter__(self) -> "Draft":
        try:
            self.folder.mkdir(parents=True)
            self.scratch.mkdir()
        except OSError as error:
            raise InputError(f"cannot create {self.out}: {error.strerror}") from error
        return self

    def __exit__(self, *_: object) -> None:
        for _attempt in range(10):  # a worker that has yet to give up may add a file meanwhile
            shutil.rmtree(self._root, ignore_errors=True)

    def publish(self, manifest: Manifest, moments: Moments) -> None:
        out = self.out.resolve()
        replaced = temporary_beside(out)
        with explain_write_errors(out):
            if out.exists():
                refuse_foreign_files(out)
            columns = {"mean": moments.mean, "variance": moments.variance}
            write_hdf5(self.folder / COLUMNS_FILE, "columns", columns)
            manifest.save(self.folder, out)
            if out.exists():
                out.rename(replaced)
            self.folder.rename(out)
        shutil.rmtree(replaced, ignore_errors=True)


def refuse_foreign_files(out: Path, *, is_known: bool = False) -> None:
    """A folder that `is_known` to be ours may have lost its manifest."""
    if not out.is_dir():
        raise InputError(f"{out} is a file, and a dataset is a folder: choose another --out")
    names = sorted(path.name for path in out.iterdir())
    for name in names:
        ours = name in (MANIFEST_FILE, COLUMNS_FILE) or _SHARD_NAME.fullmatch(name)
        if not ours or not (is_known or MANIFEST_FILE in names):
            raise InputError(
                f"{out} holds {name}, which is no part of a dataset: choose another --out"
            )
