"""For wide data: the Hessian's diagonal, and its strongest directions by Nystrom's method.

Products with random directions Z give H Z (Z' H Z)^+ Z' H, which never exceeds H and equals it once
there are more directions than rows. What it leaves of the diagonal is kept as a diagonal.
"""

from functools import cached_property

import numpy as np

from wgc_mpi.glm.products import HessianProducts
from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature.base import Curvature, HessianEstimator, curvature_floor
from wgc_mpi.solvers.curvature.diagonal import DiagonalCurvature, diagonal_seconds, measure_diagonal
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

_HIGHEST_RANK, _SPARE_RANK = 2500, 10
# These are shares of the diagonal. The Woodbury identity cancels below the first, and the second
# stands in for a ridge where the user gives none.
_LEAST_RIDGE, _NO_RIDGE = 1e-11, 1e-6


class LowRankEstimator(HessianEstimator):
    """Measures the diagonal, and the Hessian's products with `rank` random directions."""

    def __init__(self, problem: Problem, rank: int) -> None:
        super().__init__(problem)
        costs, size = problem.costs, problem.outputs * (problem.width + 1)
        self._rank, self.sum_bytes, self.seconds = rank, 8 * size * rank, np.inf
        if rank >= whole_rank(problem):
            self.error = 0.0
        if rank <= highest_rank(problem):
            self.seconds = diagonal_seconds(problem) + costs.pass_seconds(rank * problem.outputs)
            self.seconds += costs.send_seconds(self.sum_bytes)
            self.seconds += costs.flop_seconds(16.0 * size * rank**2 + 60.0 * rank**3)

    @property
    def name(self) -> str:
        """Either "low-rank", or "whole-rank" if the directions outnumber the Hessian's rank."""
        return "low-rank" if self.is_rough else "whole-rank"

    def measure(self, theta: Array, damping: float = 0.0) -> tuple[Point, Curvature]:
        """Take a round for the diagonal and one for the products, which cannot be damped."""
        problem = self._problem
        point, diagonal = measure_diagonal(problem, theta)
        if not point.is_finite:
            return point, DiagonalCurvature(problem, theta, diagonal)
        scale = problem.stored_units.inverse_spread
        shape = (*theta.shape[::-1], self._rank)
        directions = np.random.default_rng(0).integers(-127, 128, shape, np.int8)
        statistic = HessianProducts(
            family=problem.family,
            floor=curvature_floor(problem, theta),
            shift=problem.stored_units.center,
            directions=directions,
            scale=scale,
        )
        products = problem.measure(statistic, theta)[1].reshape(shape) * scale[:, None, None]
        columns = [a.swapaxes(0, 1).reshape(theta.size, -1) for a in (directions, products)]
        return point, _LowRankCurvature(problem, theta, diagonal, columns, not self.is_rough)


def whole_rank(problem: Problem) -> int:
    """Return a number of directions that exceeds the rank of the data's Hessian."""
    return problem.costs.rows * max(problem.outputs - 1, 1) + _SPARE_RANK


def highest_rank(problem: Problem) -> int:
    """Return the most directions that rank 0 has room for, and that are fewer than a matrix's."""
    size = problem.outputs * (problem.width + 1)
    return min(problem.costs.room_bytes // (16 * size), size // 2, _HIGHEST_RANK)


class _LowRankCurvature(DiagonalCurvature):
    """H = D + R R' for standardized features, which is solved by the Woodbury identity."""

    def __init__(
        self, problem: Problem, theta: Array, diagonal: Array, columns: list[Array], is_whole: bool
    ) -> None:
        super().__init__(problem, theta, diagonal)
        (self._directions, self._products), self._is_whole = columns, is_whole
        is_faint = ((self._ridge > 0) & (self._ridge < _LEAST_RIDGE * diagonal)).any()
        if is_whole and not is_faint:
            self.margin = 2.0

    def _divide(self, gradient: Array, free: Array | None) -> Array:
        scale, basis, strengths = self._parts
        rest, along = (gradient * scale).ravel(), np.zeros(len(strengths))
        # Twice, as what rounding leaves of the strong directions would swamp their solution.
        for _ in range(2):
            along += (found := rest @ basis)
            rest = rest - basis @ found
        return (rest + basis @ (along / (1 + strengths))).reshape(gradient.shape) * scale

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """A scale that makes D the identity, and the eigenvectors and eigenvalues of R R' then."""
        diagonal, root = self._positive_diagonal, self._nystrom_root()
        if self._is_whole:
            least = _LEAST_RIDGE if self._ridge.any() else _NO_RIDGE
            rest = np.maximum(self._ridge, least * diagonal)
            typical = np.minimum(rest[:, :-1].mean(), 1e-3 * diagonal[:, -1])
            rest[:, -1] = np.maximum(rest[:, -1], typical)  # an intercept has no ridge
        else:
            left = diagonal - np.einsum("ij,ij->i", root, root).reshape(diagonal.shape)
            rest = self._ridge + np.maximum(left, _NO_RIDGE * diagonal)
        root /= np.sqrt(rest).reshape(-1, 1)
        strengths, turn = np.linalg.eigh(root.T @ root)
        counts = strengths > max(1e-14 * strengths.max(initial=0), 1e-3)
        basis = root @ (turn[:, counts] / np.sqrt(strengths[counts]))
        return self._problem.units.inverse_spread / np.sqrt(rest), basis, strengths[counts]

    def _nystrom_root(self) -> Array:
        core = self._directions.T.astype(np.float64) @ self._products
        values, turn = np.linalg.eigh((core + core.T) / 2)
        is_real = values > 1e-13 * values.max(initial=0)
        root = self._products @ (turn[:, is_real] / np.sqrt(values[is_real]))
        del self._directions, self._products
        return root
