"""For many parameters: the Hessian of the features that matter, and a diagonal for the rest.

Under softmax each class has a block of its own, without what couples the classes.
"""

from copy import copy
from functools import cached_property

import numpy as np

from wgc_mpi.glm.block_hessian import GramAndDiagonal
from wgc_mpi.glm.gram import Gram, centred_diagonals, unpack
from wgc_mpi.rows import Array
from wgc_mpi.solvers.cholesky import shifted_cholesky
from wgc_mpi.solvers.curvature.base import ROUGH_ERROR, Curvature, Precision
from wgc_mpi.solvers.curvature.block_features import BlockFeatures
from wgc_mpi.solvers.curvature.diagonal import (
    DiagonalCurvature,
    diagonal_seconds,
    diagonal_statistic,
    standardized_diagonal,
)
from wgc_mpi.solvers.curvature.gram_estimator import GramEstimator, is_scattered
from wgc_mpi.solvers.inverse import single_resolution
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

_LARGEST_DOUBLE = 1000  # variables of a block that is factored in float64 in any case
_FACTORINGS_WITH_KINKS = 4  # that the cost counts, although every step has one


class BlockEstimator(GramEstimator):
    """Measures the diagonal, and a block of up to `count` of these columns.

    The result is rough, so a short sketch or a sample of the rows is enough for the block. With
    `probes`, its first measurement takes one more round to find rare features that go together.
    """

    is_by_output, may_sample, rows_per_variable = True, True, 15

    def __init__(
        self,
        problem: Problem,
        columns: Array,
        precision: Precision,
        count: int,
        *,
        probes: bool = False,
    ) -> None:
        self.sampled_passes = 3 * probes  # rare features need more of the rows
        super().__init__(problem, columns[:count], precision)
        self.error, self._candidates = ROUGH_ERROR, columns
        self._probes = probes and is_scattered(problem)
        self._chosen = columns if count >= len(columns) else None
        self._is_single |= precision == Precision.SINGLE and count > _LARGEST_DOUBLE
        self.sum_bytes += 8 * problem.outputs * (problem.width + 1)
        self.seconds += diagonal_seconds(problem)
        if not problem.penalty.is_smooth:
            flops = _FACTORINGS_WITH_KINKS * problem.outputs * count**3 / 3
            self.seconds += problem.costs.flop_seconds(flops) / 2

    @property
    def name(self) -> str:
        """Either "class-blocks", which have all features, or "block-and-diagonal"."""
        has_all = len(self._columns) == np.count_nonzero(self._problem.units.movable[:-1])
        return "class-blocks" if has_all and self._problem.outputs > 1 else "block-and-diagonal"

    def measure(self, theta: Array, damping: float = 0.0) -> tuple[Point, Curvature]:
        """Take one round, once the block's features are known."""
        problem = self._problem
        gram = self._gram(self._choose_columns(theta), theta, damping)
        diagonal = diagonal_statistic(problem, theta, damping)
        both = GramAndDiagonal(family=problem.family, gram=gram, diagonal=diagonal)
        point, own = problem.measure(both, theta)
        packed = own[: gram.size].reshape(len(theta), -1)
        doubt = np.zeros(gram.panels.order)
        if gram.is_scattered and not self.is_exact:
            rows = self._rows / len(theta) * np.append(self._features.shares[gram.columns], 1)
            doubt = 1 / np.maximum(rows, 1)
        diagonals = standardized_diagonal(problem, own[gram.size :])
        return point, _BlockCurvature(problem, theta, diagonals, gram, packed, doubt)

    @cached_property
    def _features(self) -> BlockFeatures:
        return BlockFeatures(self._problem, self._candidates)

    def _choose_columns(self, theta: Array) -> Array:
        count = len(self._columns)
        if self._chosen is None and self._probes:
            self._chosen = self._features.most_coupled(count, theta)
        return self._features.commonest(count) if self._chosen is None else self._chosen


class _Block:
    """One class's block, as a `matrix` with a unit diagonal and each variable's `scale`."""

    def __init__(self, matrix: Array, scale: Array, threads: int, ridge: Array | None = None):
        self._matrix, self._scale, self._threads, self._ridge = matrix, scale, threads, ridge
        self._factored = np.zeros(len(matrix), bool)  # the variables that the factor has
        self._held = np.empty(0, np.intp)  # those of them that the last solve left out
        self._columns = np.empty((0, 0))  # of the inverse, for the held ones

    def with_ridge(self, ridge: Array) -> "_Block":
        """Return the block with more curvature on its diagonal, which at most doubles it."""
        return _Block(self._matrix, self._scale, self._threads, np.fmin(ridge / self._scale**2, 1))

    def solve(self, gradient: Array, chosen: Array) -> Array:
        """Solve for the chosen variables, and return zero for the others.

        Leaving out some of those that are factored takes a Schur complement, and no new factor.
        """
        if (chosen & ~self._factored).any():
            self._factor_for(chosen)
        known, move = self._factored, np.zeros(len(gradient))
        found = self._factor.solve((gradient * chosen / self._scale)[known])
        if len(held := np.flatnonzero(~chosen[known])):
            if not np.array_equal(held, self._held):
                units = held[:, None] == np.arange(len(found))
                self._held, self._columns = held, self._factor.solve(units * 1.0)
            found -= np.linalg.solve(self._columns[:, held], found[held]) @ self._columns
        move[known] = found
        return move * chosen / self._scale

    def _factor_for(self, chosen: Array) -> None:
        matrix = self._matrix
        if self._ridge is not None or not chosen.all():
            matrix = matrix[chosen].compress(chosen, axis=1)
        if self._ridge is not None:
            np.fill_diagonal(matrix, 1 + self._ridge[chosen])
        shift = single_resolution(len(matrix)) if matrix.dtype == np.float32 else 1e-9
        self._factor, _ = shifted_cholesky(matrix, self._threads, shift)
        self._factored, self._held = chosen, np.empty(0, np.intp)


class _BlockCurvature(DiagonalCurvature):
    """A diagonal H, but for one block of each class.

    `doubt` is the share by which each entry on a block's diagonal is raised. It stands for one
    row of the sample, which may have missed the few rows that tell two features apart.
    """

    def __init__(
        self,
        problem: Problem,
        theta: Array,
        diagonal: Array,
        gram: Gram,
        packed: Array,
        doubt: Array,
    ) -> None:
        super().__init__(problem, theta, diagonal)
        self._gram, self._packed, self._doubt = gram, packed, doubt
        self._features = np.append(gram.columns, problem.width)

    def with_ridge(self, ridge: Array) -> Curvature:
        """Add the ridge to the blocks. The diagonal has no flat directions to curb."""
        blocks, _, damped = self._blocks, self._inverse, copy(self)  # which shares both
        damped._blocks = [
            block.with_ridge(own[self._features]) for block, own in zip(blocks, ridge, strict=True)
        ]
        return damped

    def _divide(self, gradient: Array, free: Array | None) -> Array:
        move, features = super()._divide(gradient, free), self._features
        movable = self._problem.units.movable[features]
        for output, block in enumerate(self._blocks):
            if (chosen := movable if free is None else movable & free[output, features]).any():
                move[output, features] = block.solve(gradient[output, features], chosen)
        return move

    @cached_property
    def _blocks(self) -> list[_Block]:
        problem, gram, features = self._problem, self._gram, self._features
        center = problem.stored_units.center[gram.columns]
        spread = np.append(problem.units.spread[gram.columns], 1)
        measured = centred_diagonals(gram, self._packed, center)
        # A sample may miss the few rows that give a feature most of its curvature.
        least = np.maximum(self._diagonal[:, features] / 2, 1e-12 * self.level)
        diagonals = np.maximum(measured, least) * (1 + self._doubt)
        diagonals += problem.ridge[features] / spread**2
        blocks, dtype = [], np.float32 if gram.is_single else np.float64
        for packed, roots in zip(self._packed, np.sqrt(diagonals), strict=True):
            unpack(gram, packed, center, 1 / roots, matrix := np.empty((len(roots),) * 2, dtype))
            np.fill_diagonal(matrix, 1)
            blocks.append(_Block(matrix, roots * spread, problem.threads))
        del self._packed
        return blocks
