"""The covariance of the features beside absorbed effects.

By the theorem of Frisch, Waugh and Lovell, it is that of a model of the features' residuals. So no
matrix has a row for a level.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from wgc_mpi.fitting.absorbing import Absorbed
from wgc_mpi.fitting.inference.clusters import cluster_meat
from wgc_mpi.fitting.inference.covariance import EXACT_FIT, NO_FREEDOM, ROUNDING
from wgc_mpi.fitting.inference.information import CONCAVE, NOTABLE_CONCAVITY, MisleadingErrors
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.absorbed import CombinationScores, LevelCounts, LevelKeys
from wgc_mpi.glm.row_weights import FittedRows, RowWeights
from wgc_mpi.rows import Array, Batch
from wgc_mpi.solvers.absorption import Absorption, LevelSystem, Projection, logging
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

_RESIDUAL_ERROR = 1e-10  # as a share of a residual's variance
_MOST_PEELS = 20  # of singletons; a longer chain of them holds too few rows to matter
# Residuals with this share of the variance of z are what the solver has left, and no noise.
_UNSOLVED = 1e-11


class AbsorbedCovariance(NamedTuple):
    """The covariance of the absorption's `features`, and what went into it."""

    matrix: Array
    lacks_residuals: Array
    scale: float
    rows: int
    freedom: int
    clusters: dict[str, int] | None


def absorbed_covariance(
    passes: Passes, problem: Problem, setup: Setup, absorbed: Absorbed, point: Point
) -> AbsorbedCovariance:
    """Return the covariance of the kind that the settings ask for, or raise `MisleadingErrors`."""
    absorption, kind, family = problem.absorption, setup.settings.standard_errors, problem.family
    assert absorption
    absorption, theta = replace(absorption, sum=logging(passes.sum, passes.log, point)), point.theta
    model, row_factor = FittedRows(family, problem.objective.argument(theta)), passes.row_factor
    features = absorption.features

    def moments(weigh: RowWeights, combinations: Array) -> tuple[Array, float]:
        found = LevelSystem(absorption.sum, absorption.rows, weigh).moments(combinations)
        return found.gram, float(found.diagonal[-1])

    weigh = model.information if kind == "classical" else model.curvatures
    (residuals, hessian, _, _), level = _project(absorption, weigh)
    if not family.is_likelihood and moments(model.concavities, residuals[:0])[1] > (
        NOTABLE_CONCAVITY * abs(level)
    ):
        raise MisleadingErrors(CONCAVE)
    # From the amount of each residual to its feature's coefficient.
    units = residuals[np.arange(len(features)), features] * problem.objective.divide_by
    bread = _inverse(hessian + np.diag(problem.ridge[features] * units**2))

    sample = _without_singletons(passes, absorbed)
    rank = len(absorption.whitener)
    freedom = sample.rows - rank - 1 - sum(count - 1 for count in sample.levels.values())
    scale, middle, clusters = 1.0, hessian, None
    usual = np.diagonal(bread @ hessian @ bread)
    if kind != "classical" or family.has_scale:
        if freedom <= 0:
            raise MisleadingErrors(NO_FREEDOM)
        terms = model.pearson_terms if kind == "classical" else model.squared_slopes
        middle_of_rows, total = moments(terms, residuals[: len(features) * (kind == "robust")])
        _refuse_exact_fit(problem, theta, total, level)
        if kind == "classical":
            scale = total / row_factor / freedom
        else:
            middle, usual = middle_of_rows, usual * total / level
    if kind == "cluster":
        scores = CombinationScores(absorption.rows, model, residuals)
        middle, clusters = cluster_meat(passes, setup.clusters, scores, sample.counts)
        nested = _nested_columns(passes, setup, absorbed)
        room = freedom + sum(sample.levels[name] - 1 for name in nested)
        middle = middle * row_factor * (sample.rows - 1) / room
    matrix = bread @ middle @ bread
    lacks_residuals = np.abs(matrix.diagonal()) < ROUNDING * usual
    matrix *= scale * row_factor * units * units[:, None]
    return AbsorbedCovariance(
        matrix, lacks_residuals, scale, int(absorbed.drop.counts[-1]), freedom, clusters
    )


def _project(absorption: Absorption, weigh: RowWeights) -> tuple[Projection, float]:
    """Return the residuals under these weights, and the sum of the weights."""
    system = LevelSystem(absorption.sum, absorption.rows, weigh)
    moments = absorption.moments(system)
    found = absorption.project(system, moments, _RESIDUAL_ERROR)
    if not found.has_converged:
        raise MisleadingErrors("the absorbed levels are too weakly connected to be told apart")
    return found, float(moments.diagonal[-1])


def _inverse(matrix: Array) -> Array:
    roots = np.sqrt(matrix.diagonal().clip(1e-300))
    return np.linalg.pinv(matrix / roots / roots[:, None], 1e-13, True) / roots / roots[:, None]


def _refuse_exact_fit(problem: Problem, theta: Array, mean_square: float, level: float) -> None:
    rounding = 30 * problem.units.rounding_error(theta)
    unsolved = _UNSOLVED * np.square(theta[0, :-1]) @ problem.moments.variance
    if mean_square <= level * (rounding**2 + unsolved):
        raise MisleadingErrors(EXACT_FIT)


@dataclass(frozen=True)
class _Sample:
    """The rows that say something of the features."""

    rows: int
    levels: dict[str, int]  # of each absorbed column
    counts: Callable[[Batch], Array] | None  # marks those rows, unless they are all with weight


def _without_singletons(passes: Passes, absorbed: Absorbed) -> _Sample:
    """Leave out each row that is alone in a level, which its effect fits exactly.

    Such rows would inflate N and G: see Correia, "Singletons, cluster-robust standard errors and
    fixed effects: a bad mix" (2015).
    """
    counts, marks = absorbed.drop.counts, np.zeros(absorbed.rows.size)
    for _ in range(_MOST_PEELS):
        if not (counts[:-1] == 1).any():
            break
        marks[:-1] += counts[:-1] == 1
        counts = passes.sum_counts(LevelCounts(absorbed.rows), marks)
    levels = absorbed.count_levels(counts)
    return _Sample(
        int(counts[-1]), levels, partial(absorbed.rows.has_none, marks > 0) if marks.any() else None
    )


def _nested_columns(passes: Passes, setup: Setup, absorbed: Absorbed) -> set[str]:
    """Name the absorbed columns of which each level lies within one cluster of some column."""
    nested = {column.name for column in setup.clusters.values()} & set(absorbed.columns)
    for side in setup.clusters:
        if len(nested) < len(absorbed.columns):
            statistic = LevelKeys(absorbed.rows, side)
            totals = passes.sum_counts(statistic, np.zeros(absorbed.rows.size))
            distances = passes.sum_counts(statistic, np.rint(totals / absorbed.drop.counts.clip(1)))
            nested |= {n for n, levels in absorbed.columns.items() if not distances[levels].any()}
    return nested
