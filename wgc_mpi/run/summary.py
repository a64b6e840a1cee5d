"""The content of `summary.json`."""

import platform
from array import array
from collections.abc import Collection
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from wgc_mpi import __version__
from wgc_mpi.cluster.crew import Crew
from wgc_mpi.dataset.store import Dataset
from wgc_mpi.model.optimizer import Optimizer
from wgc_mpi.run.checkpoint import Tally
from wgc_mpi.run.fitted import Model, linear_predictions
from wgc_mpi.run.folder import RunFolder
from wgc_mpi.run.metrics import Metrics
from wgc_mpi.run.round_log import read_rounds
from wgc_mpi.run.setup import Setup


def summarize(
    model: Model,
    reason: str,
    optimizer: Optimizer,
    tally: Tally,
    dataset: Dataset,
    setup: Setup,
    crew: Crew,
    folder: RunFolder,
) -> dict[str, Any]:
    manifest, metrics = dataset.manifest, Metrics(model.loss)
    for batch in dataset.test_batches(classes=setup.classifies):
        metrics.add(linear_predictions(model, batch.rows), batch.targets)
    seconds = array("d", (float(row["round_seconds"]) for row in read_rounds(folder.rounds)))
    return {
        "converged": reason != "max-iter",
        "stop_reason": reason,
        "iterations": optimizer.iteration,
        "rounds": tally.rounds,
        "objective": optimizer.point.value,
        "gradient_norm": optimizer.point.gradient_norm,
        "test_error": metrics.error,
        "workers": setup.workers,
        "lost_workers": lost_workers(crew, ()),
        "kernel": "native" if all(peer.native for peer in crew.peers) else "numpy",
        "median_round_seconds": float(np.median(seconds)) if seconds else 0.0,
        "train_seconds": tally.seconds,
        "rows_processed": tally.rows_processed,
        "dataset": {
            "path": str(dataset.folder),
            "fingerprint": manifest.fingerprint,
            "rows": manifest.rows,
            "test_rows": manifest.test_rows,
            "features": manifest.schema.width,
        },
        "settings": setup.describe(),
        "seed": int(setup.given.seed),
        "versions": _versions(),
    }


def lost_workers(crew: Crew, sleepers: Collection[int]) -> list[int]:
    """The dead, and those that ignored their dismissal without being put to sleep on purpose."""
    silent = set(crew.unresponsive).difference(sleepers)
    return [peer.rank for peer in crew.peers if peer.dead or peer.rank in silent]


def _versions() -> dict[str, str | None]:
    def installed(package: str) -> str | None:
        try:
            return version(package)
        except PackageNotFoundError:
            return None

    packages = {name: installed(name) for name in ("numpy", "scipy", "h5py", "mpi4py")}
    return {"wgc_mpi": __version__, "python": platform.python_version(), **packages}
