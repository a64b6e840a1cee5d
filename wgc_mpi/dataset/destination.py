"""A dataset is drafted in a hidden folder, and gets its manifest only when it is whole."""

import re
import shutil
from contextlib import ExitStack
from pathlib import Path

from wgc_mpi.dataset.manifest import COLUMNS_FILE, MANIFEST_FILE, Manifest
from wgc_mpi.errors import InputError
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.storage.atomic import explain_write_errors, temporary_beside
from wgc_mpi.storage.lease import Lease
from wgc_mpi.storage.stamped import write_hdf5

_SHARD_NAME = re.compile(r"(train|test)-\d+\.h5|input-\d+")
_DRAFTS = ".draft.*.partial"


class Draft:
    """A draft is a dataset that is being written, and that `publish` moves to `out`.

    If `out` exists, the draft lies inside it, so that the files get its disk, group and striping.
    Rank 0 alone puts files in `folder`. Any rank may write to `scratch`, even too late.
    """

    def __init__(self, out: Path, *, overwrite: bool) -> None:
        self.out, self._overwrite, self._is_inside = out, overwrite, out.exists()
        self._check_room()
        self._root = temporary_beside(out.resolve() / "draft" if self._is_inside else out.resolve())
        self.folder, self.scratch = self._root / "dataset", self._root / "scratch"

    def __enter__(self) -> "Draft":
        with ExitStack() as stack:
            try:
                if self._is_inside:
                    stack.enter_context(Lease(self.out))
                    self._clear_killed_drafts()
                stack.callback(self._remove)
                self.folder.mkdir(parents=True)
                self.scratch.mkdir()
            except OSError as error:
                raise InputError(f"cannot create {self.out}: {error.strerror}") from error
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def publish(self, manifest: Manifest, moments: Moments) -> None:
        """Complete the dataset and move it to `out`. A failure leaves `out` as it was."""
        out = self.out.resolve()
        with explain_write_errors(out):
            self._check_room()
            columns = {"mean": moments.mean, "variance": moments.variance}
            write_hdf5(self.folder / COLUMNS_FILE, "columns", columns)
            manifest.save(self.folder, out)
            if out.exists():
                self._fill(out)
            else:
                self.folder.rename(out)

    def _check_room(self) -> None:
        if self.out.exists():
            refuse_foreign_files(self.out, is_known=any(self.out.glob(_DRAFTS)))
            if (self.out / MANIFEST_FILE).exists() and not self._overwrite:
                raise InputError(f"{self.out} already holds a dataset; --overwrite replaces it")

    def _fill(self, out: Path) -> None:
        """The old manifest leaves first and the new one comes last, so none describes a mixture."""
        (earlier := self._root / "earlier").mkdir()
        moves = [(path, earlier / path.name) for path in reversed(_files_of(out))]
        moves += [(path, out / path.name) for path in _files_of(self.folder)]
        try:
            for source, target in moves:
                source.rename(target)
        except BaseException:
            for source, target in reversed(moves):
                if target.exists() and not source.exists():
                    target.rename(source)
            raise

    def _clear_killed_drafts(self) -> None:
        for draft in self.out.glob(_DRAFTS):
            if not (self.out / MANIFEST_FILE).exists():
                for path in _files_of(self.out):
                    path.unlink()
            shutil.rmtree(draft, ignore_errors=True)

    def _remove(self) -> None:
        for _attempt in range(10):  # a worker that has yet to give up may add a file meanwhile
            shutil.rmtree(self._root, ignore_errors=True)


def refuse_foreign_files(out: Path, *, is_known: bool = False) -> None:
    """Raise unless the folder is empty or a dataset. One that `is_known` may lack its manifest."""
    if not out.is_dir():
        raise InputError(f"{out} is a file, and a dataset is a folder: choose another --out")
    ours = set(_files_of(out) if is_known or (out / MANIFEST_FILE).exists() else ())
    for path in sorted(out.iterdir()):
        # File systems keep entries of their own, above all at a mount point.
        if not (path in ours or path.name.startswith(".") or path.name == "lost+found"):
            raise InputError(
                f"{out} holds {path.name}, which is no part of a dataset: choose another --out"
            )


def _files_of(dataset: Path) -> list[Path]:
    """List the files that make up a dataset, with the manifest last."""
    shards = [path for path in sorted(dataset.iterdir()) if _SHARD_NAME.fullmatch(path.name)]
    others = (dataset / name for name in (COLUMNS_FILE, MANIFEST_FILE))
    return shards + [path for path in others if path.exists()]
