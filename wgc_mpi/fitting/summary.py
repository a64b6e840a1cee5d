"""The content of `summary.json`."""

import functools
import math
import platform
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wgc_mpi import __version__
from wgc_mpi.engine.roster import Roster
from wgc_mpi.fitting.inference.standard_errors import Inference
from wgc_mpi.fitting.sample_check import SampleCheck
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.assessment import HeldOut
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import best_kernel
from wgc_mpi.runs.checkpoint import Tally
from wgc_mpi.solvers.solver import Solver
from wgc_mpi.solvers.stopping import Verdict


@dataclass(frozen=True)
class Findings:
    """What is known of a fit besides its solver's last point."""

    family: Family
    path: list[dict[str, Any]] | None
    inference: Inference
    test: HeldOut
    sample_check: SampleCheck | None
    deviance: dict[str, float | None]
    tally: Tally


def summarize(
    verdict: Verdict,
    solver: Solver,
    findings: Findings,
    round_seconds: Sequence[float],
    setup: Setup,
    dataset: Path | None,
    roster: Roster,
    pieces: int,
) -> dict[str, Any]:
    manifest, metric, names = setup.manifest, setup.family.metric, setup.feature_names
    is_built = not any(roster.introductions.values())
    separation, check, tally = verdict.separation, findings.sample_check, findings.tally
    test, penalty = findings.test.score, solver.point.penalty
    return {
        "converged": verdict.is_converged,
        "stop_reason": verdict.reason,
        "distance_from_optimum": verdict.distance,
        "iterations": solver.iteration,
        "rounds": tally.rounds,
        "objective": solver.point.value,
        "gradient_norm": solver.point.gradient_norm,
        "l1": float(penalty.l1),
        "l2": float(penalty.l2),
        "dispersion": getattr(findings.family, "dispersion", None),
        **findings.deviance,
        "standard_errors": findings.inference.summary,
        "separating_features": separation and names(separation.features),
        "sample_check": check
        and vars(check)
        | {
            "excess_loss": check.excess_loss if math.isfinite(check.excess_loss) else None,
            "constant_features": names(check.constant_features),
        },
        "test_error": metric.error(test) if test.rows else None,
        "test_metric": metric.name,
        "workers": roster.count,
        "pieces": pieces,
        "exact": setup.cluster.scheme.code.exact,
        "lost_workers": lost_workers(roster, setup),
        "kernel": "native" if is_built and best_kernel(setup.family) != "numpy" else "numpy",
        "median_round_seconds": statistics.median(round_seconds or [0.0]),
        "train_seconds": tally.seconds,
        "rows_processed": tally.rows_processed,
        "dataset": {
            "path": dataset and str(dataset),
            "fingerprint": manifest.fingerprint,
            "rows": manifest.rows,
            "test_rows": manifest.test_rows,
            "features": manifest.schema.width,
        },
        "settings": setup.describe() | {"threads": max(1, int(roster.threads.max()))},
        "seed": int(setup.given.seed),
        "versions": dict(_versions()),
        "path": findings.path,
        "calibration": findings.test.calibration.to_json(),
    }


def lost_workers(roster: Roster, setup: Setup) -> list[int]:
    """The dead, the faulty, and those that ignored their dismissal but for an injected sleep."""
    silent = set(roster.unresponsive).difference(setup.cluster.scheme.delays.slow_ranks)
    return sorted(silent.union((roster.is_lost.nonzero()[0] + 1).tolist()))


@functools.cache
def _versions() -> dict[str, str | None]:
    from importlib.metadata import PackageNotFoundError, version

    def installed(package: str) -> str | None:
        try:
            return version(package)
        except PackageNotFoundError:
            return None

    packages = {name: installed(name) for name in ("numpy", "scipy", "h5py", "mpi4py")}
    return {"wgc_mpi": __version__, "python": platform.python_version(), **packages}
