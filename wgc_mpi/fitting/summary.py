"""The content of `summary.json`."""

import functools
import platform
import statistics
from dataclasses import replace
from typing import Any

from wgc_mpi import __version__
from wgc_mpi.dataset.dataset import Dataset
from wgc_mpi.engine.roster import Roster
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.fitting.absorbing import Absorbed
from wgc_mpi.fitting.deviance import describe_deviance
from wgc_mpi.fitting.inference.standard_errors import Inference
from wgc_mpi.fitting.likelihood import count_parameters, describe_likelihood
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.recorder import Recorder
from wgc_mpi.fitting.sample_check import check_sample
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.fitting.state import FitState
from wgc_mpi.fitting.term_checks import check_terms
from wgc_mpi.glm.kernel import best_kernel
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.stopping import Verdict


def summarize(
    dataset: Dataset,
    setup: Setup,
    server: Server,
    passes: Passes,
    recorder: Recorder,
    problem: Problem,
    state: FitState,
    verdict: Verdict,
    inference: Inference,
    absorbed: Absorbed | None,
) -> dict[str, Any]:
    """Describe a solved problem. It takes rounds for the test rows, a sample and the deviance."""
    solver, search = state.solver, state.choices.search
    assert solver is not None
    manifest, metric = setup.manifest, setup.family.metric
    roster, point = server.roster, solver.point
    theta = absorbed.finished(point.theta) if absorbed else point.theta
    test = passes.score_test_rows(problem, theta)
    check = check_sample(dataset, setup, server, problem, point.theta) if setup.is_sampled else None
    totals = recorder.totals()
    kept_weight = manifest.total_weight * (absorbed.weight if absorbed else 1)
    deviance = describe_deviance(
        passes, problem, point, replace(manifest, total_weight=kept_weight)
    )
    parameters = count_parameters(problem, solver)
    likelihood = describe_likelihood(passes, problem, solver, deviance["deviance"], parameters)
    separation, is_built = verdict.separation, not any(roster.introductions.values())
    return {
        "converged": verdict.is_converged,
        "stop_reason": verdict.reason,
        "distance_from_optimum": verdict.distance,
        "iterations": solver.iteration,
        "rounds": totals.rounds,
        "hessian": solver.hessian,
        "objective": point.value,
        "gradient_norm": point.gradient_norm,
        "l1": float(point.penalty.l1),
        "l2": float(point.penalty.l2),
        "dispersion": getattr(problem.family, "dispersion", None),
        **deviance,
        **likelihood,
        "standard_errors": inference.summary,
        "absorbed": absorbed and absorbed.describe(setup),
        "separating_features": separation and setup.feature_names(separation.features),
        "sample_check": check,
        "test_error": metric.error(test.score) if test.score.rows else None,
        "test_metric": metric.name,
        "test_metrics": test.metrics.metrics(problem.family) if test.score.rows else None,
        "workers": roster.count,
        "pieces": passes.pieces,
        "exact": setup.is_exact,
        "lost_workers": lost_workers(roster, setup.scheme),
        "kernel": "native" if is_built and best_kernel(setup.family) != "numpy" else "numpy",
        "median_round_seconds": statistics.median(recorder.round_seconds or [0.0]),
        "load_seconds": recorder.load_seconds,
        "train_seconds": totals.seconds,
        "rows_processed": totals.rows_processed,
        "dataset": {
            "path": dataset.folder and str(dataset.folder),
            "fingerprint": manifest.fingerprint,
            "rows": manifest.rows,
            "test_rows": manifest.test_rows,
            "test_fingerprint": f"{test.digest % 2**56:014x}" if manifest.test_rows else None,
            "features": manifest.schema.without_absorbed().width,
        },
        "settings": setup.describe() | {"threads": max(1, int(roster.threads.max()))},
        "seed": int(setup.settings.seed),
        "versions": dict(_versions()),
        "path": search.rows(point.theta) if search else None,
        "calibration": test.calibration.to_json(),
        "term_checks": check_terms(passes, problem, manifest, theta),
    }


def lost_workers(roster: Roster, scheme: Scheme) -> list[int]:
    """Return the ranks that died or were faulty, and those silent without an injected sleep."""
    silent = set(roster.unresponsive).difference(scheme.delays.slow_ranks)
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
