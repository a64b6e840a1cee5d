"""A dataset is drafted in a hidden folder, and takes its name only when it is whole."""

import re
import shutil
from pathlib import Path

from wgc_mpi.dataset.manifest import COLUMNS_FILE, MANIFEST_FILE, Manifest
from wgc_mpi.errors import InputError
from wgc_mpi.files import explain_write_errors, temporary_beside

_SHARD_NAME = re.compile(r"(train|test)-\d+\.h5")


def reserve(out: Path, *, overwrite: bool) -> Path:
    """Check that `out` may be written, and make the folder for the draft."""
    if out.exists():
        _check_only_dataset_files(out)
        if any(out.iterdir()) and not overwrite:
            raise InputError(f"{out} already holds a dataset; --overwrite replaces it")
    draft = temporary_beside(out.resolve())
    try:
        draft.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"cannot create {out}: {error.strerror}") from error
    return draft


def publish(draft: Path, manifest: Manifest, out: Path) -> None:
    out = out.resolve()
    replaced = temporary_beside(out)
    with explain_write_errors(out):
        if out.exists():
            _check_only_dataset_files(out)
        manifest.save(draft)
        if out.exists():
            out.rename(replaced)
        draft.rename(out)
    shutil.rmtree(replaced, ignore_errors=True)


def _check_only_dataset_files(out: Path) -> None:
    if not out.is_dir():
        raise InputError(f"{out} is a file, and a dataset is a folder: choose another --out")
    names = sorted(path.name for path in out.iterdir())
    for name in names:
        ours = name in (MANIFEST_FILE, COLUMNS_FILE) or _SHARD_NAME.fullmatch(name)
        if not ours or MANIFEST_FILE not in names:
            raise InputError(
                f"{out} holds {name}, which is no part of a dataset: choose another --out"
            )
