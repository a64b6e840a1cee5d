"""Standard errors for a fit, or the reason why they would mislead."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wgc_mpi.fitting.inference.covariance import Variances, variances_of
from wgc_mpi.fitting.inference.information import Information, InformationRound, MisleadingErrors
from wgc_mpi.fitting.inference.limit import information_at_limit
from wgc_mpi.fitting.inference.redundancy import Redundancy
from wgc_mpi.fitting.inference.variables import Variables
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.rows import Array
from wgc_mpi.runs.model import Estimates
from wgc_mpi.runs.outcome import listed
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.stopping import Verdict

_SEPARATED = "the data is separated, so no coefficient has a finite estimate"
_NAMED = (
    "reference_levels",
    "aliased_features",
    "fixed_features",
    "infinite_features",
    "exactly_fitted_features",
)


@dataclass(frozen=True)
class Inference:
    """The estimates with their errors, and what `summary.json` says of them."""

    estimates: Estimates | None = None
    summary: dict[str, Any] | None = None

    @property
    def is_refused(self) -> bool:
        """Whether errors were asked for, and are not given."""
        return self.summary is not None and self.estimates is None


def check_size(problem: Problem, kind: str) -> None:
    """Refuse a model that is too large for standard errors, before time is spent on its fit."""
    _plan_round(problem, kind)


def infer(
    passes: Passes, problem: Problem, setup: Setup, verdict: Verdict, theta: Array
) -> Inference:
    """Work out the standard errors that the settings ask for. The fitted `theta` stays as it is."""
    if not (kind := setup.settings.standard_errors):
        return Inference()
    summary: dict[str, Any] = {"kind": kind, "refused": None, "scale": 1.0, "reference_class": None}
    summary |= {"rows": None, "degrees_of_freedom": None} | {key: [] for key in _NAMED}
    try:
        estimates, found = _estimate(passes, problem, setup, verdict, theta)
    except MisleadingErrors as cause:
        reason = cause.reason.format(listed(setup.feature_names(cause.features)))
        return Inference(None, summary | {"refused": reason})
    return Inference(estimates, summary | found)


def _plan_round(problem: Problem, kind: str | None) -> InformationRound:
    variables = Variables(problem, Redundancy.of_text_columns(problem))
    return InformationRound(variables, kind == "robust")


def _estimate(
    passes: Passes, problem: Problem, setup: Setup, verdict: Verdict, theta: Array
) -> tuple[Estimates, dict[str, Any]]:
    is_separated = verdict.reason == "separation"
    if verdict.separation and verdict.separation.is_complete and problem.outputs == 1:
        raise MisleadingErrors(_SEPARATED)
    if not (verdict.is_converged or is_separated):
        raise MisleadingErrors("the fit has not converged")
    round_ = _plan_round(problem, setup.settings.standard_errors)
    used = round_.variables.used
    if not len(round_.variables):
        raise MisleadingErrors("no coefficient is estimated")
    if len(held := used[problem.penalty.is_at_bound(theta)[:, used].any(axis=0)]):
        raise MisleadingErrors(
            "a bound holds {}, and an estimate at a bound is not normally distributed. Widen the "
            "bound, fix the coefficient with equal bounds, or drop the feature",
            held.tolist(),
        )
    information = (information_at_limit if is_separated else Information)(round_, theta)
    found = variances_of(information, passes, is_separated)
    std_error = np.full(theta.shape, np.nan)
    is_infinite = np.zeros(theta.shape, bool)
    is_infinite[-len(found.values) :, used] = found.is_infinite
    std_error[-len(found.values) :, used] = np.where(
        found.is_infinite | found.lacks_residuals, np.nan, np.sqrt(found.values)
    )
    std_error[:, used[found.redundancy.left_out]] = np.nan
    if not problem.objective.intercept:
        std_error[:, -1] = np.nan
    if is_separated and np.isnan(std_error).all():
        raise MisleadingErrors(_SEPARATED)
    fitted, limit = (
        _as_reported(problem, t, found.redundancy) for t in (theta, information.point.theta)
    )
    is_student = problem.family.is_quadratic and not information.is_robust
    freedom = found.freedom if is_student else None
    estimates = Estimates(np.where(is_infinite, fitted, limit), std_error, freedom)
    return estimates, _describe(setup, problem, found)


def _as_reported(problem: Problem, theta: Array, redundancy: Redundancy) -> Array:
    """Return the model that predicts the training rows alike, with references and aliases at 0."""
    penalty, used = problem.penalty, np.append(redundancy.used, problem.width)
    table, is_constant = theta.copy(), _is_constant(problem, redundancy)
    table[:, -1] += table[:, :-1][:, is_constant] @ problem.moments.mean[is_constant]
    table[:, :-1][:, is_constant] = 0
    table[:, used] = redundancy.remove(table[:, used] - theta[0, used] * (len(theta) > 1))
    if len(outside := used[(penalty.confine(table) != table)[:, used].any(axis=0)]):
        raise MisleadingErrors(
            "they need references and aliases at 0, which would move {} out of bounds. Widen the "
            "bounds",
            outside.tolist(),
        )
    return table


def _is_constant(problem: Problem, redundancy: Redundancy) -> Array:
    is_constant = ~problem.penalty.is_fixed(problem.width)
    is_constant[redundancy.used] = False
    return is_constant


def _describe(setup: Setup, problem: Problem, found: Variances) -> dict[str, Any]:
    redundancy, labels = found.redundancy, setup.schema.labels
    used, constants = np.append(redundancy.used, problem.width), _is_constant(problem, redundancy)
    features = (
        used[redundancy.references],
        np.union1d(used[redundancy.aliases], np.flatnonzero(constants)),
        np.flatnonzero(problem.penalty.is_fixed(problem.width)),
        used[found.is_infinite.any(axis=0)],
        used[found.lacks_residuals.any(axis=0)],
    )
    named = {k: setup.feature_names(own.tolist()) for k, own in zip(_NAMED, features, strict=True)}
    knows_rank = setup.settings.standard_errors == "robust" or problem.family.has_scale
    return named | {
        "scale": found.scale,
        "reference_class": labels[0] if labels and problem.outputs > 1 else None,
        "rows": found.rows,
        "degrees_of_freedom": round(found.freedom) if knows_rank else None,
    }
