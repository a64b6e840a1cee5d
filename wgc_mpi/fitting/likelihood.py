"""The log-likelihood of the training rows, and Akaike's criterion, as statsmodels has them."""

from functools import partial

import numpy as np

from wgc_mpi.engine.statistic import PlainStatistic
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.glm.assessment import saturated_total, scale_totals
from wgc_mpi.rows import Array
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.quasi_newton import QuasiNewton
from wgc_mpi.solvers.solver import Solver


def describe_likelihood(
    passes: Passes, problem: Problem, solver: Solver, deviance: float | None, parameters: int
) -> dict[str, float | None]:
    """Return the summary's `log_likelihood`, `aic` and `parameters`."""
    value = (
        np.nan
        if deviance is None
        else _log_likelihood(passes, problem, solver, deviance, parameters)
    )
    if not np.isfinite(value):
        return {"log_likelihood": None, "aic": None, "parameters": parameters}
    return {"log_likelihood": value, "aic": 2 * (parameters - value), "parameters": parameters}


def count_parameters(problem: Problem, solver: Solver) -> int:
    """Count the coefficients in use, less those that repeat the work of others.

    Those are a level of each text column, a class of softmax, and any aliases in the Hessian.
    """
    theta, penalty = solver.point.theta, problem.penalty
    is_free = np.broadcast_to(problem.units.movable, theta.shape)
    if not penalty.is_smooth:
        is_free = is_free & ~penalty.is_at_kink(theta)
    has_rows, by_class = problem.moments.mean > 0, np.zeros(len(theta), int)
    for levels in problem.full_text_columns:
        by_class += (is_free[:, levels] == has_rows[levels]).all(axis=1)
    by_class = (by_class - (not problem.objective.intercept)).clip(0)
    repeats = by_class.sum() + (len(theta) > 1) * (is_free.all(axis=0).sum() - by_class.min())
    flat = solver.curvature.flat_directions() if isinstance(solver, QuasiNewton) else None
    if flat is not None:  # A Hessian of softmax knows those within the classes, but for one.
        repeats = max(repeats, flat.shape[1] + (len(theta) > 1) * is_free.all(axis=0).sum())
    return int(is_free.sum() - repeats)


def _log_likelihood(
    passes: Passes, problem: Problem, solver: Solver, deviance: float, parameters: int
) -> float:
    """Return the log-likelihood of a perfect fit, less deviance / (2 scale).

    The scale is the likeliest one for least squares, and else Pearson's where there is one.
    """
    family, scale = problem.family, 1.0
    if family.classifies:
        return -deviance / 2

    def total(function: partial, argument: Array) -> Array:
        return passes.sum(PlainStatistic(function), argument) * passes.weight_of_one

    if family.has_scale:
        theta = (
            np.zeros(1) if family.is_quadratic else problem.objective.rescaled(solver.point.theta)
        )
        rows, pearson = total(partial(scale_totals, family), theta.ravel())
        freedom = rows if family.is_quadratic else rows - parameters
        if (
            freedom < 0.5
            or not (scale := (deviance if family.is_quadratic else pearson) / freedom) > 0
        ):
            return np.nan
    saturated, unknown = total(partial(saturated_total, family), np.array([scale]))
    return np.nan if unknown > 0.5 else float(saturated - deviance / (2 * scale))
