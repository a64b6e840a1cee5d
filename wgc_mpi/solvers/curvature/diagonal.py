"""The Hessian's diagonal alone, which suits any number of features."""

from functools import cached_property

import numpy as np

from wgc_mpi.glm.products import HessianDiagonal
from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature.base import (
    Curvature,
    HessianEstimator,
    curvature_floor,
    without_common_move,
)
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

_MOST_FLAT_ENTRIES, _CACHED_ENTRIES = 1 << 22, 1 << 18


class DiagonalEstimator(HessianEstimator):
    """Measures the diagonal, or guesses it for a classifier with very many features.

    Measuring costs many rounds once it leaves the cache. A classifier's curvature is bounded, so
    each feature's variance times the mean curvature is nearly as good.
    """

    name = "diagonal"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        is_huge = problem.outputs * (problem.width + 1) > _CACHED_ENTRIES
        self._guesses = problem.family.classifies and is_huge
        self.sum_bytes = 0 if self._guesses else 8 * problem.outputs * (problem.width + 1)
        self.seconds = 0.0 if self._guesses else diagonal_seconds(problem)

    def measure(self, theta: Array, damping: float = 0.0) -> tuple[Point, Curvature]:
        """Take one round. For a constant model the guess is right, whatever the family."""
        problem = self._problem
        if self._guesses or not theta[:, :-1].any():
            point, diagonal = problem.evaluate(theta), guess_diagonal(problem, theta)
        else:
            point, diagonal = measure_diagonal(problem, theta, damping)
        return point, DiagonalCurvature(problem, theta, diagonal)


class DiagonalCurvature(Curvature):
    """A diagonal H. It is given the data's diagonal for standardized features."""

    def __init__(self, problem: Problem, theta: Array, diagonal: Array) -> None:
        super().__init__(problem, theta, diagonal[:, -1].mean())
        self._diagonal = diagonal
        self._ridge = problem.ridge * problem.units.inverse_spread**2

    def solve(self, gradient: Array, free: Array | None) -> Array:
        """Divide by the diagonal, which is the same for any block."""
        if not self._problem.penalty.is_smooth:
            return self._divide(gradient)
        return without_common_move(self._divide(without_common_move(gradient)))

    def flat_directions(self) -> Array | None:
        """Return the moves that raise all levels of a text column, which the intercept undoes."""
        problem, groups = self._problem, self._problem.full_text_columns
        if not (groups and problem.objective.intercept and problem.penalty.is_smooth):
            return None
        if problem.outputs**2 * problem.width * len(groups) > _MOST_FLAT_ENTRIES:
            return None
        levels = np.zeros((problem.width + 1, len(groups)))
        for number, group in enumerate(groups):
            levels[group, number] = problem.units.movable[group]
        return np.kron(np.eye(problem.outputs), levels)

    def _divide(self, gradient: Array) -> Array:
        return gradient * self._inverse

    @property
    def _positive_diagonal(self) -> Array:
        return np.maximum(self._diagonal, 1e-8 * self.level)

    @cached_property
    def _inverse(self) -> Array:
        return self._problem.units.inverse_spread**2 / (self._ridge + self._positive_diagonal)


def guess_diagonal(problem: Problem, theta: Array) -> Array:
    """Return the standardized diagonal as if all rows had a sample's mean curvature."""
    sample = problem.small_sample()
    return np.outer(sample.mean_curvatures(theta) * sample.weights.sum(), np.ones(theta.shape[1]))


def measure_diagonal(problem: Problem, theta: Array, damping: float = 0.0) -> tuple[Point, Array]:
    """Take a round for the diagonal of the data's Hessian, for standardized features."""
    statistic = HessianDiagonal(
        family=problem.family,
        floor=curvature_floor(problem, theta),
        damping=damping,
        shift=problem.stored_units.center,
        outputs=len(theta),
    )
    point, diagonal = problem.measure(statistic, theta)
    scale = np.append(problem.stored_units.inverse_spread[:-1], 1)
    return point, diagonal.reshape(theta.shape) * scale**2


def diagonal_seconds(problem: Problem) -> float:
    """Return the time that `measure_diagonal` adds to a round."""
    return problem.costs.pass_seconds(problem.outputs) * (1 + problem.costs.is_sparse)
