"""Taking absorbed effects out of the other features, as in the theorem of Frisch, Waugh and Lovell.

A feature's *residual* is what its weighted regression on the levels leaves of it. That is a
combination in the sense of `glm/absorbed.py`, so no row has to store it. The Gram matrix of the
residuals is the features' Hessian once the effects have adapted. All is for the stored features.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from wgc_mpi.glm.absorbed import AbsorbedRows, CombinationSums, LevelMoments, LevelProducts
from wgc_mpi.glm.partition_sum import PartitionSum
from wgc_mpi.glm.row_weights import RowWeights
from wgc_mpi.rows import Array
from wgc_mpi.solvers.conjugate_gradients import Solution, conjugate_gradients
from wgc_mpi.solvers.objective import Point

# Takes a round for a statistic and its argument.
Summer: TypeAlias = Callable[[PartitionSum, Array], Array]

# A solve is repeated if it leaves less of a variance, and its error as a share of that is larger.
_LEAST_LEFT, _LEAST_ERROR, _MOST_SOLVES = 0.02, 1e-8, 6


def logging(sum_: Summer, log: Callable[[Point, bool], None] | None, point: Point) -> Summer:
    """Return a function that sums alike, and logs each round as one for a curvature at a point."""

    def logged_sum(statistic: PartitionSum, argument: Array) -> Array:
        result = sum_(statistic, argument)
        if log:
            log(point, True)
        return result

    return logged_sum


class LevelSystem:
    """The matrix D'W D of the levels under some row weights. A product with it takes a round."""

    def __init__(self, sum_: Summer, rows: AbsorbedRows, weigh: RowWeights) -> None:
        self._sum = sum_
        self._sums, self._products = CombinationSums(rows, weigh), LevelProducts(rows, weigh)

    def moments(self, combinations: Array) -> LevelMoments:
        """Take a round for the weighted sums of these combinations."""
        result = self._sum(self._sums, combinations.ravel())
        return LevelMoments.in_result(result.copy(), len(combinations))

    def solve(
        self, diagonal: Array, b: Array, goals: Array, shares: Array, ridge: Array | None = None
    ) -> Solution:
        """Solve for each row of `b`, with any ridge added: see `conjugate_gradients`."""

        def multiply(vectors: Array) -> Array:
            products = self._sum(self._products, vectors.ravel()).reshape(vectors.shape)
            return products if ridge is None else products + ridge * vectors

        diagonal = np.append((diagonal if ridge is None else diagonal + ridge)[:-1], 0)
        return conjugate_gradients(multiply, diagonal, b, goals, shares)


class Slopes(NamedTuple):
    """A gradient by the levels, whose solve shares its rounds with a projection."""

    values: Array
    rounding: float  # the squared error that is all rounding
    share: float  # of the solution's square, that its squared error may have
    ridge: Array | None  # on the levels' diagonal


class Projection(NamedTuple):
    """The features' residuals under some row weights, and their Gram matrix."""

    residuals: Array
    gram: Array
    of_slopes: Array  # the solution for any `Slopes`
    has_converged: bool


@dataclass(frozen=True, eq=False)
class Absorption:
    """The absorbed columns of a problem, and its other features' residuals under the row weights.

    Under any other weights these residuals are the start. They are first mixed so as to be
    orthonormal, and then a loose solve is accurate for nearly collinear features too.
    """

    sum: Summer
    rows: AbsorbedRows
    columns: list[slice]  # the levels of each absorbed column
    shares: Array  # of the total weight, for each entry of a combination that is a level
    features: Array  # the others that may move
    residuals: Array  # of those features, standardized
    whitener: Array  # from the residuals to orthonormal ones, of which there may be fewer
    loadings: Array  # and back
    known_moments: LevelMoments | None  # for least squares, whose weights never change

    def moments(self, system: LevelSystem) -> LevelMoments:
        """Return those of the orthonormal residuals. Unless they are known, that takes a round."""
        return self.known_moments or system.moments(self._orthonormal())

    def _orthonormal(self) -> Array:
        return self.whitener @ self.residuals

    def project(
        self,
        system: LevelSystem,
        moments: LevelMoments,
        error: float,
        slopes: Slopes | None = None,
    ) -> Projection:
        """Return the residuals under the system's weights, given its `moments`.

        `error` is a share of their variance. Where the solve takes away nearly all of that, as for
        a feature that separates, the rest is made orthonormal and solved for again.
        """
        residuals, loadings, basis = self.residuals, self.loadings, None
        count, ridge, of_slopes = len(moments.gram), slopes and slopes.ridge, np.empty(0)
        for _ in range(_MOST_SOLVES):
            roots = np.sqrt(moments.gram.diagonal().clip(1e-300))
            b, goals, shares = moments.by_level.copy(), error * roots**2, np.zeros(count)
            if slopes:
                b, goals = np.vstack([b, slopes.values]), np.append(goals, slopes.rounding)
                shares = np.append(shares, slopes.share)
            x, errors, has_converged = system.solve(moments.diagonal, b, goals, shares, ridge)
            if slopes:
                of_slopes, slopes = x[-1], None
            gram = moments.gram - (moments.by_level + errors[:count]) @ (fits := x[:count]).T
            gram = (gram + gram.T) / 2
            residuals, found = residuals - loadings @ fits, loadings @ gram @ loadings.T
            if not np.isfinite(gram).all():
                break
            left, axes = np.linalg.eigh(gram / roots / roots[:, None])
            if left.min(initial=1) >= min(_LEAST_LEFT, error / _LEAST_ERROR) or not has_converged:
                break
            sizes = np.sqrt(left.clip(error))
            basis = (
                (axes / sizes).T
                / roots
                @ ((self._orthonormal() if basis is None else basis) - fits)
            )
            loadings, moments = loadings * roots @ (axes * sizes), system.moments(basis)
        return Projection(residuals, found, of_slopes, has_converged)


def centre_effects(vector: Array, columns: list[slice], shares: Array) -> float:
    """Give each column's effects a weighted mean of 0, in place. Return the sum of the means."""
    total = 0.0
    for levels in columns:
        total += (mean := float(shares[levels] @ vector[levels]))
        vector[levels] -= mean * (shares[levels] > 0)
    return total
