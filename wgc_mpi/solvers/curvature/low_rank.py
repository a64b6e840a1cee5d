"""For wide data: the Hessian's diagonal, and its strongest directions by Nystrom's method.

Products with random directions Z give H Z (Z' H Z)^+ Z' H, which never exceeds H and equals it once
there are more directions than rows. What it leaves of the diagonal is kept as a diagonal.
"""

from functools import cached_property

import numpy as np

from wgc_mpi.glm.products import HessianDiagonal, HessianProducts
from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature.gauge import (
    ROUGH,
    ROUGH_ERROR,
    Curvature,
    Gauge,
    usable,
    without_common_move,
)
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

_LEAST_RIDGE = 1e-11  # as a share of the diagonal: the Woodbury identity cancels below it
_FLAT_ENTRIES, _CACHED_ENTRIES = 1 << 22, 1 << 18
# A rare feature's few rows may all be sure of their class, until other features' steps upset them.
_SATURATED = 0.03
_NO_RIDGE = 1e-6  # stands in where the user gives none


class LowRankGauge(Gauge):
    def __init__(self, problem: Problem, rank: int, *, is_whole: bool = False) -> None:
        super().__init__(problem)
        costs, size = problem.costs, problem.outputs * (problem.width + 1)
        self._rank, self._is_whole, self.error = rank, is_whole, 0.0 if is_whole else ROUGH_ERROR
        # Out of the cache, a diagonal costs many rounds. A classifier's curvature is bounded, so
        # each feature's variance times its mean is nearly as good.
        self._is_guessed = not rank and problem.family.classifies and size > _CACHED_ENTRIES
        self.seconds = (
            0.0 if self._is_guessed else costs.passing(problem.outputs) * (1 + costs.is_sparse)
        )
        if rank:
            self.seconds += costs.passing(rank * problem.outputs)
            self.seconds += costs.sending(8.0 * costs.replies * size * rank)
            self.seconds += costs.multiplying(16.0 * size * rank**2 + 60.0 * rank**3)

    def measure(self, theta: Array, damping: float = 0.0) -> tuple[Point, Curvature]:
        problem, divisor = self._problem, self._problem.objective.divide_by
        damping = 0.0 if self._rank else damping  # products have none
        family, floor, shift = problem.family, self._floor(theta), problem.units.center * divisor
        scale = problem.units.inverse_spread / np.append(np.full(problem.width, divisor), 1)
        if self._is_guessed or not (self._rank or theta[:, :-1].any()):  # a constant has that one
            sample, point = problem.small_sample(), problem.evaluate(theta)
            levels = sample.mean_curvatures(theta) * sample.weights.sum()
            diagonal = levels[:, None] * np.append((problem.units.spread[:-1] * divisor) ** 2, 1)
        else:
            statistic = HessianDiagonal(
                family=family, floor=floor, damping=damping, shift=shift, outputs=len(theta)
            )
            point, diagonal = problem.measure(statistic, theta)
            diagonal = diagonal.reshape(theta.shape)
        level = usable(diagonal[:, -1].mean())
        signs = products = np.empty((theta.size, 0))
        if self._rank and point.is_finite:
            shape = (*theta.shape[::-1], self._rank)
            signs = np.random.default_rng(0).integers(-127, 128, shape, np.int8)
            asked = HessianProducts(
                family=family, floor=floor, shift=shift, directions=signs, scale=scale
            )
            products = problem.measure(asked, theta)[1].reshape(shape) * scale[:, None, None]
            signs, products = (a.swapaxes(0, 1).reshape(theta.size, -1) for a in (signs, products))
        return point, _LowRank(problem, level, diagonal * scale**2, signs, products, self._is_whole)


class _LowRank(Curvature):
    """It works on standardized features."""

    def __init__(
        self,
        problem: Problem,
        level: float,
        diagonal: Array,
        directions: Array,
        products: Array,
        is_whole: bool,
    ) -> None:
        self._problem, self._diagonal, self.level = problem, diagonal, level
        self._directions, self._products, self._is_whole = directions, products, is_whole
        self._scale = problem.units.inverse_spread
        self._ridge = problem.penalty.curvature(problem.width) * self._scale**2
        is_faint = ((self._ridge > 0) & (self._ridge < _LEAST_RIDGE * diagonal)).any()
        self.error, self.distrust = (
            (0.0, 2.0) if is_whole and not is_faint else (ROUGH_ERROR, ROUGH)
        )

    def flat_directions(self) -> Array | None:
        """Those that are known beforehand: all levels of a text column, against the intercept."""
        problem, groups = (
            self._problem,
            self._problem.full_text_columns * self._problem.objective.intercept,
        )
        if not groups or problem.outputs**2 * problem.width * len(groups) > _FLAT_ENTRIES:
            return None
        levels = np.zeros((problem.width + 1, len(groups)))
        for number, group in enumerate(groups):
            levels[group, number] = problem.units.movable[group]
        return np.kron(np.eye(problem.outputs), levels) if problem.penalty.is_smooth else None

    def solve(self, gradient: Array, free: Array | None) -> Array:
        scale, basis, strengths = self._parts
        is_smooth = self._problem.penalty.is_smooth
        vector = (without_common_move(gradient) if is_smooth else gradient) * scale
        if len(strengths):
            # Twice, as what rounding leaves of the strong directions would swamp their solution.
            rest, along = vector.ravel(), np.zeros(len(strengths))
            for _ in range(2):
                along += (found := rest @ basis)
                rest = rest - basis @ found
            vector = (rest + basis @ (along / (1 + strengths))).reshape(gradient.shape)
        return without_common_move(vector * scale) if is_smooth else vector * scale

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """A scale that makes the diagonal part 1, and the eigenpairs of the other part then."""
        diagonal, root = self._diagonal, self._nystrom_root()
        least = np.maximum(diagonal, 1e-8 * self.level)
        if self._is_whole:
            rest = np.maximum(
                self._ridge, (_LEAST_RIDGE if self._ridge.any() else _NO_RIDGE) * least
            )
            rest[:, -1] = np.maximum(
                rest[:, -1], np.minimum(rest[:, :-1].mean(), 1e-3 * least[:, -1])
            )
        else:
            left = diagonal - np.einsum("ij,ij->i", root, root).reshape(diagonal.shape)
            floor = _NO_RIDGE * least
            if self._problem.family.classifies and not root.size:
                floor = _SATURATED * diagonal[:, -1:] + floor
            rest = self._ridge + np.maximum(left, floor)
        root /= np.sqrt(rest).reshape(-1, 1)
        strengths, turn = np.linalg.eigh(root.T @ root)
        counts = strengths > max(1e-14 * strengths.max(initial=0), 1e-3)
        basis = root @ (turn[:, counts] / np.sqrt(strengths[counts]))
        return self._scale / np.sqrt(rest), basis, strengths[counts]

    def _nystrom_root(self) -> Array:
        core = self._directions.T.astype(np.float64) @ self._products
        values, turn = np.linalg.eigh((core + core.T) / 2)
        is_real = values > 1e-13 * values.max(initial=0)
        root = self._products @ (turn[:, is_real] / np.sqrt(values[is_real]))
        del self._directions, self._products
        return root
