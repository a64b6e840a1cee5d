"""The dataset that `train` prepares for itself, inside the folder of its run."""

import shutil
from collections.abc import Callable
from pathlib import Path

from wgc_mpi.dataset.store import Dataset
from wgc_mpi.errors import InputError
from wgc_mpi.run.checkpoint import Checkpoint, dataset_identity
from wgc_mpi.run.folder import RunFolder


def prepare_in_run(folder: RunFolder, prepare: Callable[[Path], object], *, resume: bool) -> Path:
    """What an earlier start prepared is replaced, unless a resume would then be refused."""
    mark, candidate = folder.path / ".prepared-by-train", folder.path / ".dataset.candidate"
    if folder.dataset.exists() and not mark.exists():
        raise InputError(f"{folder.dataset} is in the way: choose another --out")
    try:
        prepare(candidate)
        if resume and folder.checkpoint.exists():
            identity = dataset_identity(Dataset(candidate).manifest)
            Checkpoint.load(folder.checkpoint).check_fits(identity, folder.path)
        else:
            folder.set_earlier_run_aside(with_dataset=True)
        mark.touch()
        shutil.rmtree(folder.dataset, ignore_errors=True)
        return candidate.rename(folder.dataset)
    finally:
        shutil.rmtree(candidate, ignore_errors=True)
