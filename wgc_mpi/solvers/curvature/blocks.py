"""For many classes: each one's own block of the Hessian, without what couples them."""

from functools import cached_property

import numpy as np

from wgc_mpi.glm.gram import Gram, centred_diagonals, unpack
from wgc_mpi.rows import Array
from wgc_mpi.solvers.cholesky import Cholesky, shifted_cholesky
from wgc_mpi.solvers.curvature.base import ROUGH_ERROR, Curvature, Precision, without_common_move
from wgc_mpi.solvers.curvature.gram_estimator import GramEstimator
from wgc_mpi.solvers.inverse import single_resolution
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem


class BlockEstimator(GramEstimator):
    """Measures one matrix for each class. The result is rough, so a short sketch is enough."""

    name = "class-blocks"
    is_by_output, rows_per_variable = True, 15

    def __init__(self, problem: Problem, columns: Array, precision: Precision) -> None:
        super().__init__(problem, columns, precision)
        self.error = ROUGH_ERROR

    def measure(self, theta: Array, damping: float = 0.0) -> tuple[Point, Curvature]:
        """Take one round."""
        point, gram, packed = self._measure_gram(theta, damping)
        return point, _BlockCurvature(self._problem, theta, gram, packed)


class _BlockCurvature(Curvature):
    def __init__(self, problem: Problem, theta: Array, gram: Gram, packed: Array) -> None:
        super().__init__(problem, theta, packed[:, -1].mean())
        self._gram, self._packed = gram, packed
        features = np.append(gram.columns, problem.width)
        self._features = features[problem.units.movable[features]]

    def solve(self, gradient: Array, free: Array | None) -> Array:
        move, gradient = np.zeros_like(gradient), without_common_move(gradient)
        for output, (scale, factor) in enumerate(self._factors):
            own = gradient[output, self._features]
            move[output, self._features] = factor.solve(own / scale) / scale
        return without_common_move(move)

    @cached_property
    def _factors(self) -> list[tuple[Array, Cholesky]]:
        """For each class, the scale that gives its block a unit diagonal, and the factor then."""
        problem, gram, count = self._problem, self._gram, len(self._features)
        center = problem.stored_units.center[gram.columns]
        spread = np.append(problem.units.spread[gram.columns], 1)
        ridge = problem.ridge[np.append(gram.columns, -1)] / spread**2
        diagonals = centred_diagonals(gram, self._packed, center) + ridge
        shift = single_resolution(count) if gram.is_single else 1e-9
        factors, block = [], np.empty((len(spread), len(spread)))
        for packed, diagonal in zip(self._packed, diagonals, strict=True):
            roots = np.sqrt(np.maximum(diagonal, 1e-12 * self.level))
            unpack(gram, packed, center, 1 / roots, block)
            block.flat[:: len(block) + 1] += ridge / roots**2
            factor, _ = shifted_cholesky(block[:count, :count], problem.threads, shift)
            factors.append(((roots * spread)[:count], factor))
        del self._packed
        return factors
