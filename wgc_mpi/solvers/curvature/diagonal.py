"""The Hessian's diagonal, on which the kinds for very many parameters build."""

from functools import cached_property

import numpy as np

from wgc_mpi.glm.products import HessianDiagonal
from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature.base import (
    Curvature,
    curvature_floor,
    without_common_move,
)
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

_MOST_FLAT_ENTRIES = 1 << 22


class DiagonalCurvature(Curvature):
    """A diagonal H. It is given the data's diagonal for standardized features."""

    def __init__(self, problem: Problem, theta: Array, diagonal: Array) -> None:
        super().__init__(problem, theta, diagonal[:, -1].mean())
        self._diagonal = diagonal
        self._ridge = problem.ridge * problem.units.inverse_spread**2

    def solve(self, gradient: Array, free: Array | None) -> Array:
        """Divide by the diagonal, which is the same for any block."""
        if not self._problem.penalty.is_smooth:
            return self._divide(gradient, free)
        return without_common_move(self._divide(without_common_move(gradient), free))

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

    def with_least_ridge(self, point: Point, move: Array) -> Array:
        """Shift all levels of each text column, so that their mean, weighted by the ridge, is 0."""
        problem, penalty = self._problem, point.penalty
        if not (penalty.l2 and penalty.is_smooth and problem.objective.intercept):
            return move
        move = move.copy()
        for levels, shares in self._level_shares:
            means = point.theta[:, levels] @ shares + move[:, levels] @ shares
            own = move[:, levels]
            np.subtract(own, means[:, None], out=own, where=problem.units.movable[levels])
        return move

    @cached_property
    def _level_shares(self) -> list[tuple[slice, Array]]:
        """Each full text column that has a ridge, with each level's share of that."""
        problem = self._problem
        ridge = problem.penalty.curvature(problem.width) * problem.units.movable
        return [(c, ridge[c] / ridge[c].sum()) for c in problem.full_text_columns if ridge[c].any()]

    def _divide(self, gradient: Array, free: Array | None) -> Array:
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
    point, diagonal = problem.measure(diagonal_statistic(problem, theta, damping), theta)
    return point, standardized_diagonal(problem, diagonal)


def diagonal_statistic(problem: Problem, theta: Array, damping: float) -> HessianDiagonal:
    """Return the statistic that gives the diagonal, for the features as they are stored."""
    center, spread = problem.stored_units.center, problem.stored_units.spread[:-1]
    if problem.costs.is_sparse:  # centring a rare feature costs time and changes next to nothing
        center = center * (np.abs(center) > 0.1 * spread)
    return HessianDiagonal(
        family=problem.family,
        floor=curvature_floor(problem, theta),
        damping=damping,
        shift=center,
        outputs=len(theta),
    )


def standardized_diagonal(problem: Problem, measured: Array) -> Array:
    """Turn what `diagonal_statistic` gives into a table for standardized features."""
    scale = np.append(problem.stored_units.inverse_spread[:-1], 1)
    return measured.reshape(problem.outputs, -1) * scale**2


def diagonal_seconds(problem: Problem) -> float:
    """Return the time that `measure_diagonal` adds to a round."""
    return problem.costs.pass_seconds(problem.outputs) * (1 + problem.costs.is_sparse)
