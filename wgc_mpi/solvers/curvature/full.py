"""The whole Hessian of some features, or of all, factored on rank 0."""

from functools import cached_property, partial

import numpy as np

from wgc_mpi.glm.gram import Gram, centred_diagonals, unpack
from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature.base import ROUGH_MARGIN, Curvature, without_common_move
from wgc_mpi.solvers.curvature.gram_estimator import GramEstimator
from wgc_mpi.solvers.inverse import Inverse, Remeasured, single_resolution
from wgc_mpi.solvers.lasso import solve_lasso
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

_LASSO_SHIFT = 1e-11  # on a unit diagonal, as the non-zeros may outnumber the rows
_RAISED_MARGIN = 30  # where rows count with more curvature than they have


class FullEstimator(GramEstimator):
    """Measures the whole matrix of its columns, with what couples the classes under softmax."""

    @property
    def name(self) -> str:
        """Either "exact" or "sketched"."""
        return "exact" if self.is_exact else "sketched"

    def measure(self, theta: Array, damping: float = 0.0) -> tuple[Point, Curvature]:
        """Take one round."""
        point, gram, packed = self._measure_gram(theta, damping)
        curvature = _FullCurvature(self._problem, theta, gram, packed)
        curvature.margin = (1 + 2 * self.error) ** 2
        curvature.margin *= _RAISED_MARGIN if gram.floor or damping else 1
        return point, curvature


class _FullCurvature(Curvature):
    """A dense H, whose variables are scaled to a unit diagonal.

    Under softmax with a smooth penalty, the classes' sum stays at zero. So the class with the most
    curvature is left out of the matrix, which is then called reduced.
    """

    def __init__(self, problem: Problem, theta: Array, gram: Gram, packed: Array) -> None:
        self._gram, self._packed = gram, packed
        units, outputs, columns = problem.units, problem.outputs, gram.columns
        self._contrasts = problem.family.contrasts(outputs)
        self._center = problem.stored_units.center[columns]
        diagonals = self._contrasts.T**2 @ centred_diagonals(gram, packed, self._center)
        self._levels = diagonals[:, -1]
        super().__init__(problem, theta, self._levels.mean())
        self._is_reduced = outputs > 1 and problem.penalty.is_smooth
        self._outputs = np.arange(outputs)
        if self._is_reduced:
            self._outputs = np.delete(self._outputs, self._levels.argmax())

        features = np.append(columns, problem.width)
        spread = np.append(units.spread[columns], 1)
        self._own_ridge = problem.ridge[features] / spread**2
        least = 1e-8 * np.maximum(self._levels[self._outputs, None], 1e-8 * self.level)
        self._roots = np.sqrt(np.maximum(diagonals[self._outputs] + self._own_ridge, least))
        self._is_kept = np.tile(units.movable[features], len(self._outputs))
        places = self._outputs[:, None] * (problem.width + 1) + features
        self._places = places.ravel()[self._is_kept]
        self._scale = (self._roots * spread).ravel()[self._is_kept]
        self._inverse: tuple[bytes, Inverse] | None = None
        self.covers = np.zeros(theta.shape, bool)
        self.covers.flat[self._places] = True

    def solve(self, gradient: Array, free: Array | None) -> Array:
        chosen = slice(None) if free is None else free.flat[self._places]
        places, scale, move = self._places[chosen], self._scale[chosen], np.zeros_like(gradient)
        if len(places):
            gradient = without_common_move(gradient) if self._is_reduced else gradient
            move.flat[places] = (
                self._inverse_of(chosen).solve(gradient.flat[places] / scale) / scale
            )
        return without_common_move(move) if self._is_reduced else move

    def proximal_move(self, theta: Array, gradient: Array) -> Array:
        matrix, places, scale = self._matrix, self._places, self._scale
        penalty, width = self._problem.penalty, self._problem.width
        features, here = places % (width + 1), theta.flat[places]
        start, l1 = (features < width) * here * scale, penalty.steepness(width)[features] / scale
        lower, upper = (bound[features] for bound in penalty.bounds(width))
        move, diagonal = np.zeros_like(theta), matrix.diagonal().copy()
        shift = single_resolution(len(matrix)) if self._gram.is_single else _LASSO_SHIFT
        np.fill_diagonal(matrix, diagonal + shift)
        slope, bounds = gradient.flat[places] / scale, (lower * scale, upper * scale)
        found = solve_lasso(matrix, l1, start, slope, self._problem.threads, bounds)
        np.fill_diagonal(matrix, diagonal)
        # A kink is met exactly, whatever scaling does to the last digit.
        is_at = [found == bounds[0], found == bounds[1], (found == 0) & (features < width)]
        moves = [lower - here, upper - here, -here]
        move.flat[places] = np.select(is_at, moves, (found - start) / scale)
        return move

    def flat_directions(self) -> Array | None:
        """Return those among the variables of the last `solve`."""
        if self._inverse is None:
            return None
        key, inverse = self._inverse
        chosen = np.frombuffer(key, bool) if key else slice(None)
        if not (inverse.flat.size and inverse.is_sure):
            return None
        # A trace of another feature would count for much, if its ridge is far stronger.
        is_involved = np.linalg.norm(inverse.flat, axis=1) > 1e-8
        return self._as_moves(inverse.flat * is_involved[:, None], chosen)

    @cached_property
    def _matrix(self) -> Array:
        count, order = self._roots.shape
        is_single = self._gram.is_single and self._problem.penalty.is_smooth
        blocks: Array = np.empty(
            (count, order, count, order), np.float32 if is_single else np.float64
        )
        if count == 1:
            unpack(self._gram, self._packed[0], self._center, 1 / self._roots[0], blocks[0, :, 0])
        else:
            self._unpack_classes(blocks)
        # With the sum held at zero, each class's coefficients count for all in the ridge.
        coupling = np.eye(count) - self._is_reduced / self._problem.outputs
        each, roots = np.arange(order), self._roots.T
        additions = self._own_ridge[:, None, None] * coupling
        if count > 1 and not self._is_reduced:  # a common intercept has no curvature of its own
            additions[-1] += self._levels.min()
        blocks[:, each, :, each] += additions / roots[:, None] / roots[:, :, None]
        matrix = blocks.reshape(count * order, -1)
        return matrix if self._is_kept.all() else matrix[np.ix_(self._is_kept, self._is_kept)]

    def _unpack_classes(self, blocks: Array) -> None:
        """Fill the blocks from the terms, each of which belongs to a pair of classes."""
        contrasts, scales = self._contrasts[:, self._outputs], 1 / self._roots
        term, ones = np.empty(blocks.shape[1::2]), np.ones(blocks.shape[1])
        for a, own in enumerate(contrasts.T**2 @ self._packed):
            unpack(self._gram, own, self._center, scales[a], blocks[a, :, a])
        for contrast, packed in zip(contrasts, self._packed, strict=True):
            if len(pair := np.flatnonzero(contrast)) == 2:
                a, b = pair.tolist()
                unpack(self._gram, packed, self._center, ones, term)
                blocks[a, :, b] = (
                    term * (contrast[a] * contrast[b] * scales[a, :, None]) * scales[b]
                )
                blocks[b, :, a] = blocks[a, :, b].T

    def _inverse_of(self, chosen: Array | slice) -> Inverse:
        key = b"" if isinstance(chosen, slice) else chosen.tobytes()
        if self._inverse is None or self._inverse[0] != key:
            self._inverse = None
            inverse = self._invert(chosen)
            self._inverse = key, inverse
            self.margin *= 1 if inverse.is_sure else ROUGH_MARGIN
            if not key:  # no other block will be asked for
                del self._matrix, self._packed
        return self._inverse[1]

    def _invert(self, chosen: Array | slice) -> Inverse:
        block = self._matrix if isinstance(chosen, slice) else self._matrix[np.ix_(chosen, chosen)]
        block = block.astype(np.float32, copy=False) if self._gram.is_single else block
        return Inverse(block, partial(self._remeasure, chosen), self._problem.threads)

    def _as_moves(self, directions: Array, chosen: Array | slice) -> Array:
        """Turn columns of the chosen variables into flattened tables of centred coefficients."""
        moves = np.zeros((self._theta.size, directions.shape[1]))
        moves[self._places[chosen]] = directions / self._scale[chosen, None]
        if self._is_reduced:
            moves = without_common_move(moves.reshape(len(self._theta), -1)).reshape(moves.shape)
        return moves

    def _remeasure(self, chosen: Array | slice, directions: Array) -> Remeasured | None:
        """Take one more round to tell near from exact collinearity, if rank 0 has room."""
        if 24 * self._theta.size * len(directions.T) > self._problem.costs.room_bytes:
            return None
        moves = self._as_moves(directions, chosen)
        return Remeasured.of(self._problem, moves, self.multiply(moves), self.level)
