"""A warm start and an approximate Hessian for L-BFGS, both from a weighted sample of rows.

Hessians are those of centred features. Softmax uses one for all classes.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from wgc_mpi.glm.families.squared import Squared
from wgc_mpi.glm.gram import Gram, unpack
from wgc_mpi.native.one_hot import as_matrix
from wgc_mpi.rows import Array, Batch, offsets, stored_values, to_dense
from wgc_mpi.solvers.inverse import Inverse, Remeasured, rounding_noise, single_resolution
from wgc_mpi.solvers.lbfgs import Lbfgs
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import WIDEST_FACTORED, Problem, SampleProblem
from wgc_mpi.solvers.units import Units
from wgc_mpi.threads import map_in_order

_GRAM_BYTES = 300 << 20
_SHARED_FLOPS = 1e8  # of a Gram matrix, from which threads pay
_ROUNDED_FLOPS, _COSTLY_FLOPS = 1e9, 4e9
_DRIFT, _JUMP = 0.15, 1.0  # changes in curvature, of all rows and of any one, as shares of the mean
# Each of these is multiplied by the features for each row of the sample: the more there are, the
# less it can be trusted. A factor of five either way changes the number of rounds by about a tenth.
_SHRINKAGE = 0.01  # of the warm start's predictions
_CURVATURE_FLOOR = 0.1  # as a share of the mean curvature
_RIDGE = 0.01  # on the covariance, below three rows for each feature


class _Curvature(NamedTuple):
    theta: Array
    rows: Array  # each one's, with its weight
    gram: Array | None  # None where it is a multiple of the covariance


class DiagonalPreconditioner:
    """For models too wide to factor: each feature's variance, times the mean curvature."""

    def __init__(self, sample: SampleProblem) -> None:
        self._sample = sample
        self._weights = sample.weights
        self.units = Units.of(sample.moments, sample.full.intercept)
        self._movable, self.total_weight = self.units.movable, float(sample.weights.sum())
        self._penalty = sample.full.penalty.curvature(len(self.units.center))
        self.objective_scale = abs(sample.objective(sample.zeros()).value)

    def warm_start(self) -> Array:
        """None: a sample with fewer rows than features says little about them."""
        return self._sample.zeros()

    def fit(self, theta: Array) -> Array:
        diagonal = self._row_curvatures(theta).sum() * self.units.spread**2 + self._penalty
        self._inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=self._movable)
        return theta

    def solve(self, gradient: Array, free: Array | None) -> Array:
        return gradient * self._inverse

    def _row_curvatures(self, theta: Array) -> Array:
        z = self._sample.predictions(theta)
        with np.errstate(over="ignore"):
            curvatures = self._weights * self._sample.family.curvature(z, self._sample.targets)
        return curvatures if 1e-200 < curvatures.sum() < np.inf else self._weights


class FactoredPreconditioner(DiagonalPreconditioner):
    """The Cholesky factor of the sample's Hessian. A warm start alone `may_round` its rows."""

    def __init__(self, sample: SampleProblem, *, may_round: bool = False) -> None:
        super().__init__(sample)
        self._rounds = may_round and len(self._weights) * len(self._movable) ** 2 > _ROUNDED_FLOPS
        self._spread = self.units.spread[self._movable]
        # Features for each row of the sample: the more, the less it can be trusted.
        self._thinness = len(self._spread) / len(sample.weights)
        self._covariance = self._gram(self._weights)
        thin = _RIDGE * max(0, self._thinness - 1 / 3) * self._weights.sum()
        self._covariance[np.diag_indices(len(self._spread))] += thin
        self._shrinkage = 0.0
        self._fitted: _Curvature | None = None
        self._is_factored = False

    def warm_start(self) -> Array:
        """Solve the sample, with a penalty on the spread of its predictions.

        A sample overfits where the full data does not, and is often separable. Unlike a larger l2,
        this penalty does not depend on the features' units or on how they are correlated.
        """
        start = self._sample.full.penalty.confine(self._sample.constant_model())
        level = self._row_curvatures(start).sum() / self._weights.sum()
        if self._sample.is_everything:
            optimizer, tol = Lbfgs(self._sample.objective, self), 1e-6
        else:
            self._shrinkage = _SHRINKAGE * self._thinness * level
            optimizer, tol = Lbfgs(self._shrunk_objective, self), 1e-5
        optimizer.start(start)
        while optimizer.iteration < 26 and not optimizer.meets(tol):
            optimizer.step()
        if self._shrinkage:
            self._shrinkage, self._is_factored = 0.0, False
        return optimizer.point.theta

    def fit(self, theta: Array) -> Array:
        curvatures = self._row_curvatures(theta)
        if self._fitted is None or self._is_stale(self._fitted.rows, curvatures):
            level = curvatures.sum() / self._weights.sum()
            is_even = (np.abs(curvatures - level * self._weights) <= 1e-9 * curvatures).all()
            self._fitted = _Curvature(
                theta, curvatures, None if is_even else self._gram(curvatures)
            )
            self._is_factored = False
        if not self._is_factored:
            self._factor(self._fitted.rows, self._fitted.gram)
        return self._fitted.theta

    def _is_stale(self, then: Array, now: Array) -> bool:
        """A costly Gram matrix is kept while the rows' curvatures stay about the same."""
        change = np.abs(now - then)
        if len(now) * len(self._movable) ** 2 < _COSTLY_FLOPS:
            return bool(change.any())
        usual = then.sum() / self._weights.sum() * self._weights
        # One row can be all that is known of a rare feature.
        return bool(change.sum() > _DRIFT * then.sum() or (change > _JUMP * usual).any())

    def _factor(self, curvatures: Array, gram: Array | None) -> None:
        level = curvatures.sum() / self._weights.sum()
        # Few rows of the sample may carry its curvature, so a little of the mean is mixed in.
        floor = level * min(_CURVATURE_FLOOR * self._thinness, 1)
        if gram is None:
            hessian = (level + self._shrinkage) * self._covariance
        else:
            hessian = gram + (floor + self._shrinkage) * self._covariance
        hessian[np.diag_indices_from(hessian)] += self._penalty[self._movable] / self._spread**2
        roots = np.sqrt(np.maximum(hessian.diagonal(), 1e-3 * curvatures.sum()))
        self._scale, self._is_factored = roots * self._spread, True
        self._hessian = hessian / roots / roots[:, None]
        self._curvatures = curvatures + floor * self._weights
        self._inverses: dict[int, tuple[bytes, Inverse]] = {}

    def solve(self, gradient: Array, free: Array | None) -> Array:
        result = np.zeros_like(gradient)
        for output, row in enumerate(gradient):
            moving = self._movable if free is None else self._movable & free[output]
            if moving.any():
                scale = self._scale[moving[self._movable]]
                inverse = self._inverse_of(moving, 0 if free is None else output)
                result[output, moving] = inverse.solve(row[moving] / scale) / scale
        return result

    def _inverse_of(self, moving: Array, slot: int) -> Inverse:
        if self._inverses.get(slot, (b"",))[0] != moving.tobytes():
            inner = moving[self._movable]
            block = self._hessian.copy() if inner.all() else self._hessian[np.ix_(inner, inner)]
            inverse = Inverse(block, partial(self._remeasure, moving), self._sample.threads)
            self._inverses[slot] = moving.tobytes(), inverse
        return self._inverses[slot][1]

    def _sum_over_tiles(self, weights: Array, function: Callable[[Array], Array]) -> Array:
        """A tile is centred rows with a column of ones, times the roots of their weights."""
        tiles, divisor = self._sample.tiles, self._sample.full.divide_by
        roots = np.split(np.sqrt(weights) / divisor, offsets([len(tile) for tile in tiles])[1:-1])

        def of_tile(number: int) -> Array:
            rows = tiles[number].rows
            features = rows if isinstance(rows, np.ndarray) else to_dense(as_matrix(rows))
            tile = np.empty((len(features), len(self._movable)))
            np.subtract(features, self.units.center * divisor, out=tile[:, :-1])
            tile[:, -1] = divisor
            tile *= roots[number][:, None]
            return function(tile)

        is_long = len(weights) * len(self._movable) ** 2 > _SHARED_FLOPS
        # Each thread holds a whole matrix.
        threads = min(self._sample.threads, _GRAM_BYTES // (16 * len(self._movable) ** 2))
        return reduce(operator.iadd, map_in_order(of_tile, range(len(tiles)), threads * is_long))

    def _gram(self, weights: Array) -> Array:
        """Of the movable features, centred and scaled to unit variance."""
        if self._rounds:
            return self._rounded_gram(weights)
        gram = self._sum_over_tiles(weights, lambda tile: tile.T @ tile)
        return gram[np.ix_(self._movable, self._movable)] / self._spread / self._spread[:, None]

    def _rounded_gram(self, weights: Array) -> Array:
        sample, columns = self._sample, np.flatnonzero(self._movable[:-1])
        center, spread = (
            a[columns] * sample.full.divide_by for a in (self.units.center, self.units.spread)
        )
        shares = np.split(weights, offsets([len(tile) for tile in sample.tiles])[1:-1])
        tiles = [
            Batch(tile.rows, tile.targets, w) for tile, w in zip(sample.tiles, shares, strict=True)
        ]
        gram = Gram(
            family=Squared(),
            columns=columns,
            shift=center,
            scale=1 / spread,
            thresholds=weights.mean()[None],
            is_single=True,
        )
        packed = gram.on_batches(tiles, sample.zeros()[0], sample.threads)[-gram.size :]
        matrix = np.empty((len(columns) + 1,) * 2)
        unpack(gram, packed, center, np.ones(len(matrix)), matrix)
        matrix.flat[:: len(matrix) + 1] *= 1 + single_resolution(len(matrix))
        return matrix[: len(self._spread), : len(self._spread)]

    def _remeasure(self, moving: Array, directions: Array) -> Remeasured | None:
        """Tell near from exact collinearity by the rows, which keep digits that a Gram loses."""
        if self._shrinkage:  # the warm start's penalty is a Gram matrix itself
            return None
        coefs = np.zeros((len(moving), directions.shape[1]))
        coefs[moving] = directions / self._scale[moving[self._movable], None]
        gram = self._sum_over_tiles(self._curvatures, lambda tile: (z := tile @ coefs).T @ z)
        is_single = stored_values(self._sample.tiles[0].rows).dtype == np.float32
        noise = rounding_noise(self.units.sizes, self._curvatures.sum(), is_single)
        return Remeasured(coefs, gram, coefs.T * self._penalty @ coefs, noise)

    def _shrunk_objective(self, theta: Array) -> Point:
        point, units = self._sample.objective(theta), self._spread.copy()
        if self._movable[-1]:
            units[-1] = 0  # the intercept is not shrunk
        scaled = theta[:, self._movable] * units
        pull = self._shrinkage * scaled @ self._covariance
        point.gradient[:, self._movable] += pull * units
        return replace(point, value=point.value + float(np.vdot(pull, scaled)) / 2)


def preconditioned_lbfgs(problem: Problem) -> Lbfgs:
    sample = problem.large_sample()
    if len(sample.moments.mean) > WIDEST_FACTORED or not sample.moments.variance.any():
        return Lbfgs(problem.evaluate, DiagonalPreconditioner(sample))
    return Lbfgs(problem.evaluate, FactoredPreconditioner(sample))
