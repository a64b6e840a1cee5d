"""The whole Hessian of some features, or of all, factored on rank 0."""

from functools import cached_property, partial

import numpy as np

from wgc_mpi.glm.gram import Gram, centred_diagonals, unpack
from wgc_mpi.glm.products import HessianProducts
from wgc_mpi.rows import Array
from wgc_mpi.solvers.costs import REPLY_BYTES
from wgc_mpi.solvers.curvature.gauge import ROUGH, Care, Curvature, usable, without_common_move
from wgc_mpi.solvers.curvature.gram_gauge import GramGauge
from wgc_mpi.solvers.inverse import (
    Inverse,
    Remeasured,
    rounding_noise,
    single_resolution,
)
from wgc_mpi.solvers.lasso import solve_lasso
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

_DAMPING = 1e-11  # of a step under L1, where the non-zeros may outnumber the rows


class FullGauge(GramGauge):
    def __init__(self, problem: Problem, columns: Array, care: Care) -> None:
        order = problem.outputs * (len(columns) + 1)
        super().__init__(problem, columns, [order], is_by_output=False, care=care)

    def measure(self, theta: Array, damping: float = 0.0) -> tuple[Point, "FullCurvature"]:
        point, gram, packed = self._measure_gram(theta, damping)
        curvature = FullCurvature(self._problem, theta, gram, packed)
        curvature.error = self.error + damping / 2
        curvature.distrust = (1 + 2 * self.error) ** 2 * (30 if gram.floor or damping else 1)
        return point, curvature


class FullCurvature(Curvature):
    """Its variables are scaled to a unit diagonal.

    Without kinks, the class with the most curvature has none: the classes' sum stays at zero.
    """

    def __init__(self, problem: Problem, theta: Array, gram: Gram, packed: Array) -> None:
        self._problem, self._theta, self._gram, self._packed = problem, theta, gram, packed
        units, outputs, columns = problem.units, problem.outputs, gram.columns
        self._contrasts = problem.family.contrasts(outputs)
        self._center = units.center[columns] * problem.objective.divide_by
        diagonals = self._contrasts.T**2 @ centred_diagonals(gram, packed, self._center)
        self._levels, self.level = diagonals[:, -1], usable(diagonals[:, -1].mean())
        self._is_reduced = outputs > 1 and problem.penalty.is_smooth
        self._outputs = np.arange(outputs)
        if self._is_reduced:
            self._outputs = np.delete(self._outputs, self._levels.argmax())

        features = np.append(columns, problem.width)
        self._ridge = problem.penalty.curvature(problem.width)
        spread = np.append(units.spread[columns], 1)
        self._own_ridge = self._ridge[features] / spread**2
        least = 1e-8 * np.maximum(self._levels[self._outputs, None], 1e-8 * self.level)
        self._roots = np.sqrt(np.maximum(diagonals[self._outputs] + self._own_ridge, least))
        self._is_kept = np.tile(units.movable[features], len(self._outputs))
        places = self._outputs[:, None] * (problem.width + 1) + features
        self._places = places.ravel()[self._is_kept]
        self._scale = (self._roots * spread).ravel()[self._is_kept]
        self._inverse: tuple[bytes, Inverse] | None = None

    @cached_property
    def covers(self) -> Array:
        """A table that says which coefficients are its variables."""
        covered = np.zeros(self._theta.shape, bool)
        covered.flat[self._places] = True
        return covered

    def solve(self, gradient: Array, free: Array | None) -> Array:
        chosen = slice(None) if free is None else free.flat[self._places]
        places, scale, move = self._places[chosen], self._scale[chosen], np.zeros_like(gradient)
        if len(places):
            gradient = without_common_move(gradient) if self._is_reduced else gradient
            move.flat[places] = (
                self._inverse_of(chosen).solve(gradient.flat[places] / scale) / scale
            )
        return without_common_move(move) if self._is_reduced else move

    def lasso_step(self, theta: Array, gradient: Array) -> Array:
        """To the minimum of its quadratic with the penalty's kinks, given the centred gradient."""
        matrix, places, scale = self._matrix, self._places, self._scale
        penalty, width = self._problem.penalty, self._problem.width
        features, here = places % (width + 1), theta.flat[places]
        start, l1 = (features < width) * here * scale, penalty.steepness(width)[features] / scale
        lower, upper = (bound[features] for bound in penalty.bounds(width))
        move, diagonal = np.zeros_like(theta), matrix.diagonal().copy()
        damping = single_resolution(len(matrix)) if self._gram.is_single else _DAMPING
        np.fill_diagonal(matrix, diagonal + damping)
        slope, bounds = gradient.flat[places] / scale, (lower * scale, upper * scale)
        found = solve_lasso(matrix, l1, start, slope, self._problem.threads, bounds)
        np.fill_diagonal(matrix, diagonal)
        # A kink is met exactly, whatever scaling does to the last digit.
        is_at = [found == bounds[0], found == bounds[1], (found == 0) & (features < width)]
        moves = [lower - here, upper - here, -here]
        move.flat[places] = np.select(is_at, moves, (found - start) / scale)
        return move

    def flat_directions(self) -> Array | None:
        """Among the variables of the last `solve`."""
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
        """Each term belongs to a pair of classes."""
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
            self.distrust *= 1 if inverse.is_sure else ROUGH
            if not key:  # no other block will be asked for
                del self._matrix, self._packed
        return self._inverse[1]

    def _invert(self, chosen: Array | slice) -> Inverse:
        block = self._matrix if isinstance(chosen, slice) else self._matrix[np.ix_(chosen, chosen)]
        block = block.astype(np.float32, copy=False) if self._gram.is_single else block
        return Inverse(block, partial(self._remeasure, chosen), self._problem.threads)

    def _as_moves(self, directions: Array, chosen: Array | slice) -> Array:
        moves = np.zeros((self._theta.size, directions.shape[1]))
        moves[self._places[chosen]] = directions / self._scale[chosen, None]
        if self._is_reduced:
            moves = without_common_move(moves.reshape(len(self._theta), -1)).reshape(moves.shape)
        return moves

    def _remeasure(self, chosen: Array | slice, directions: Array) -> Remeasured | None:
        """One more round, to tell near from exact collinearity."""
        problem, (outputs, size) = self._problem, self._theta.shape
        if 24.0 * problem.costs.replies * self._theta.size * directions.shape[1] > REPLY_BYTES:
            return None
        moves, divisor = self._as_moves(directions, chosen), problem.objective.divide_by
        tables = moves.reshape(outputs, size, -1).swapaxes(0, 1).copy()
        tables[:-1] /= divisor
        products = HessianProducts(
            family=problem.family,
            floor=self._gram.floor,
            shift=problem.units.center * divisor,
            directions=tables,
        )
        bent = problem.measure(products, self._theta)[1].reshape(moves.shape)
        noise = rounding_noise(problem.units.sizes, self.level, problem.costs.dtype == np.float32)
        ridge = moves.T * np.tile(self._ridge, outputs) @ moves
        return Remeasured(
            moves, tables.reshape(moves.shape).T @ bent, ridge, np.tile(noise, outputs)
        )
