"""Standard errors for a fit, or the reason why they would mislead."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.rows import Array
from wgc_mpi.runs.outcome import listed
from wgc_mpi.solvers.covariance import Covariance, Misleading
from wgc_mpi.solvers.referee import Verdict


@dataclass(frozen=True)
class Inference:
    theta: Array
    std_error: Array | None = None
    summary: dict[str, Any] | None = None


def check_size(passes: Passes, setup: Setup) -> None:
    """Before the fit, so that no time is lost on it."""
    if setup.given.standard_errors:
        _covariance(passes, setup)


def infer(passes: Passes, setup: Setup, verdict: Verdict, theta: Array) -> Inference:
    if not (kind := setup.given.standard_errors):
        return Inference(theta)
    names, schema = setup.feature_names, setup.manifest.schema
    summary: dict[str, Any] = {"kind": kind, "refused": None, "scale": 1.0}
    summary |= {"reference_levels": [], "aliased_features": [], "reference_class": None}

    def refusal(reason: str) -> Inference:
        return Inference(theta, None, summary | {"refused": reason})

    if verdict.separation:
        return refusal("the data is separated, so some coefficients have no finite estimate")
    if not verdict.is_converged:
        return refusal("the fit has not converged")
    if len(held := np.flatnonzero(passes.problem.penalty.is_at_bound(theta).any(axis=0))):
        return refusal(
            f"a bound holds {listed(names(held.tolist()))}, and an estimate at a bound is not "
            "normally distributed. Widen the bound, or drop the feature"
        )
    try:
        found = _covariance(passes, setup).estimate(theta)
    except Misleading as cause:
        return refusal(cause.reason.format(listed(names(cause.features))))
    strays = passes.problem.penalty.confine(found.theta) != found.theta
    if len(outside := np.flatnonzero(strays.any(axis=0))):
        return refusal(
            "they need references and aliases at 0, which would move "
            f"{listed(names(outside.tolist()))} out of bounds. Widen the bounds"
        )
    summary["scale"] = found.scale
    summary["reference_levels"] = names(found.redundancy.references)
    summary["aliased_features"] = names(sorted(found.redundancy.aliases))
    summary["reference_class"] = schema.labels[0] if schema.labels and len(theta) > 1 else None
    return Inference(found.theta, found.std_error, summary)


def _covariance(passes: Passes, setup: Setup) -> Covariance:
    is_robust = setup.given.standard_errors == "robust"
    return Covariance(passes.problem, float(passes.blocks.factors[0]), is_robust=is_robust)
