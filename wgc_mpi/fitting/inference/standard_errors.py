"""Standard errors for a fit, or the reason why they would mislead."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wgc_mpi.fitting.absorbing import Absorbed
from wgc_mpi.fitting.inference.absorbed import AbsorbedCovariance, absorbed_covariance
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
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.stopping import Verdict

_SEPARATED = "the data is separated, so no coefficient has a finite estimate"
_NAMED = (
    "reference_levels",
    "aliased_features",
    "fixed_features",
    "infinite_features",
    "exactly_fitted_features",
    "negative_variance_features",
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
    passes: Passes,
    problem: Problem,
    setup: Setup,
    verdict: Verdict,
    point: Point,
    absorbed: Absorbed | None,
) -> Inference:
    """Work out the standard errors that the settings ask for. The fitted point stays as it is."""
    if not (kind := setup.settings.standard_errors):
        return Inference()
    summary: dict[str, Any] = {"kind": kind, "refused": None, "scale": 1.0, "reference_class": None}
    summary |= {"rows": None, "degrees_of_freedom": None, "clusters": None}
    summary |= {key: [] for key in _NAMED}
    try:
        if verdict.separation and verdict.separation.is_complete and problem.outputs == 1:
            raise MisleadingErrors(_SEPARATED)
        if not (verdict.is_converged or verdict.reason == "separation"):
            raise MisleadingErrors("the fit has not converged")
        if absorbed:
            estimates, found = _estimate_beside(absorbed, passes, problem, setup, verdict, point)
        else:
            estimates, found = _estimate(passes, problem, setup, verdict, point.theta)
    except MisleadingErrors as cause:
        reason = cause.reason.format(listed(setup.feature_names(cause.features)))
        return Inference(None, summary | {"refused": reason})
    return Inference(estimates, setup.with_named_references(summary | found))


def _plan_round(problem: Problem, kind: str | None) -> InformationRound:
    variables = Variables(problem, Redundancy.of_text_columns(problem))
    return InformationRound(variables, kind != "classical")


def _estimate(
    passes: Passes, problem: Problem, setup: Setup, verdict: Verdict, theta: Array
) -> tuple[Estimates, dict[str, Any]]:
    is_separated = verdict.reason == "separation"
    round_ = _plan_round(problem, setup.settings.standard_errors)
    used = round_.variables.used
    _require_free(problem, theta, used, len(round_.variables))
    information = (information_at_limit if is_separated else Information)(round_, theta)
    clusters = setup.clusters if setup.settings.standard_errors == "cluster" else {}
    found = variances_of(information, passes, is_separated, clusters)
    has_error = ~(found.is_infinite | found.lacks_residuals)
    has_error[:, found.redundancy.left_out] = False
    has_error[:, -1] &= problem.objective.intercept
    if is_separated and not has_error.any():
        raise MisleadingErrors(_SEPARATED)
    is_infinite = np.zeros(theta.shape, bool)
    is_infinite[-len(has_error) :, used] = found.is_infinite
    fitted, limit = (
        _as_reported(problem, t, found.redundancy) for t in (theta, information.point.theta)
    )
    shown = np.where(is_infinite, fitted, limit)
    estimates, common = _with_errors(setup, shown, used, has_error, found)
    return estimates, _describe(setup, problem, found) | common


def _estimate_beside(
    absorbed: Absorbed,
    passes: Passes,
    problem: Problem,
    setup: Setup,
    verdict: Verdict,
    point: Point,
) -> tuple[Estimates, dict[str, Any]]:
    assert problem.absorption
    features = problem.absorption.features
    _require_free(problem, point.theta, features, len(features))
    found = absorbed_covariance(passes, problem, setup, absorbed, point)
    is_infinite = np.isin(features, verdict.separation.features if verdict.separation else [])
    if is_infinite.all():
        raise MisleadingErrors(_SEPARATED)
    has_error = ~(is_infinite | found.lacks_residuals)[None]
    estimates, common = _with_errors(
        setup, absorbed.finished(point.theta), features, has_error, found
    )
    named = {
        "reference_levels": absorbed.references,
        "aliased_features": absorbed.aliases,
        "fixed_features": np.flatnonzero(problem.penalty.is_fixed(problem.width)).tolist(),
        "infinite_features": np.sort(features[is_infinite]).tolist(),
        "exactly_fitted_features": np.sort(features[found.lacks_residuals & ~is_infinite]).tolist(),
    }
    return estimates, {key: setup.feature_names(own) for key, own in named.items()} | common


def _require_free(problem: Problem, theta: Array, columns: Array, variables: int) -> None:
    if not variables:
        raise MisleadingErrors("no coefficient is estimated")
    if len(held := columns[problem.penalty.is_at_bound(theta)[:, columns].any(axis=0)]):
        raise MisleadingErrors(
            "a bound holds {}, and an estimate at a bound is not normally distributed. Widen the "
            "bound, fix the coefficient with equal bounds, or drop the feature",
            held.tolist(),
        )


def _with_errors(
    setup: Setup,
    theta: Array,
    columns: Array,
    has_error: Array,
    found: Variances | AbsorbedCovariance,
) -> tuple[Estimates, dict[str, Any]]:
    """Return the estimates, and their part of the summary.

    The covariance is of these columns of theta, for each of the last classes. So is `has_error`.
    """
    kind, variances = setup.settings.standard_errors, found.matrix.diagonal()
    is_negative = has_error & (variances < 0).reshape(has_error.shape)
    places = np.arange(theta.size).reshape(theta.shape)[-len(has_error) :, columns].ravel()
    kept = np.flatnonzero(has_error & ~is_negative)
    kept = kept[np.argsort(places[kept])]
    std_error = np.full(theta.shape, np.nan)
    std_error.flat[places[kept]] = np.sqrt(variances[kept])
    freedom: float | None = None
    if setup.family.is_quadratic and kind != "robust":
        freedom = min(found.clusters.values()) - 1 if found.clusters else found.freedom
    knows_rank = kind != "classical" or setup.family.has_scale
    return Estimates(theta, std_error, freedom, found.matrix[np.ix_(kept, kept)]), {
        "negative_variance_features": setup.feature_names(
            columns[is_negative.any(axis=0)].tolist()
        ),
        "scale": found.scale,
        "rows": found.rows,
        "degrees_of_freedom": round(found.freedom) if knows_rank else None,
        "clusters": found.clusters,
    }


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
    named = {k: setup.feature_names(own.tolist()) for k, own in zip(_NAMED, features, strict=False)}
    return named | {"reference_class": labels[0] if labels and problem.outputs > 1 else None}
