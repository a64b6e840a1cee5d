"""The sums behind standard errors, and behind an estimate of the dispersion."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wgc_mpi.glm.families.negative_binomial import NegativeBinomial
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.gram import Gram
from wgc_mpi.glm.products import HessianProducts
from wgc_mpi.glm.row_statistic import RowStatistic
from wgc_mpi.glm.row_weights import is_unseparated
from wgc_mpi.rows import Array, Batch, Rows

SCORE_STEP = 1e-4  # of log A
TOTALS = 4  # the sums that follow the matrices


@dataclass(frozen=True, kw_only=True, eq=False)
class _GramAndTotals(Gram):
    """A `Gram`, followed by four sums over the rows.

    They are Pearson's chi-square, the number of rows that count, the weight, and the concavity,
    which is the weighted size of all curvatures below 0. The `Gram` cannot be trusted with those.

    A row counts if it has weight, unless it is separated: its loss could fall for ever, and its
    curvature is below `least_curvature`.
    """

    least_curvature: float = 0.0

    @property
    def size(self) -> int:
        return super().size + TOTALS

    def _of_tile(self, tile: Batch, z: Array) -> Any:
        family, y, weights, pearson = self.family, tile.targets, tile.weights_or_ones(), 0.0
        if family.has_scale:
            variances = family.curvature(z, family.expected_target(z))
            pearson = weights @ (family.value_and_slope(z, y)[1] ** 2 / variances.clip(1e-300))
        counts = weights > 0
        if self.least_curvature:
            counts &= is_unseparated(family, z, y, self.least_curvature)
        concavity = -np.minimum(self._weighted(family.curvature(z, y)[None], tile), 0).sum()
        totals = np.array([pearson, counts.sum(), weights.sum(), concavity])
        return super()._of_tile(tile, z), totals

    def _fullness(self, result: Any) -> float:
        return super()._fullness(result[0])

    def _add(self, results: Sequence[Any], factors: Array, out: Array, threads: int) -> None:
        super()._add([result[0] for result in results], factors, out[:, :-TOTALS], threads)
        out[:, -TOTALS:] += np.outer(factors, sum(result[1] for result in results))


@dataclass(frozen=True, kw_only=True, eq=False)
class ExpectedInformation(_GramAndTotals):
    """The terms of Fisher's information, the Hessian's mean over y, for classical errors."""

    def _term_weights(self, tile: Batch, z: Array) -> Array:
        return super()._term_weights(_as_expected(self.family, tile, z), z)


@dataclass(frozen=True, kw_only=True, eq=False)
class Sandwich(_GramAndTotals):
    """The terms of the observed Hessian, and then those of the rows' squared gradients.

    With several outputs, the second are the difference of two sets of terms.
    """

    def _term_weights(self, tile: Batch, z: Array) -> Array:
        slopes = self.family.value_and_slope(z, tile.targets)[1]
        products = self.family.slope_products(slopes) * tile.weights_or_ones() ** 2
        signed = [products] if z.ndim == 1 else [products.clip(0), (-products).clip(0)]
        return np.vstack([super()._term_weights(tile, z), *signed])


@dataclass(frozen=True, kw_only=True, eq=False)
class InformationProducts(HessianProducts):
    """Products with the expected information, in place of the observed Hessian."""

    def _of_tile(self, tile: Batch, z: Array) -> tuple[Rows, Array]:
        return super()._of_tile(_as_expected(self.family, tile, z), z)


def _as_expected(family: Family, tile: Batch, z: Array) -> Batch:
    """Put each target's mean in its place, which gives the mean of a curvature linear in y."""
    return Batch(tile.rows, family.expected_target(z), **tile.sides)


@dataclass(frozen=True, kw_only=True, eq=False)
class DispersionScore(RowStatistic):
    """The log-likelihood's derivative by log A: at this A, and a `SCORE_STEP` above it."""

    dispersion: float
    size = 2

    def _of_tile(self, tile: Batch, z: Array) -> Array:
        tried = (NegativeBinomial(self.dispersion * np.exp(step)) for step in (0, SCORE_STEP))
        scores = [family.dispersion_score(z, tile.targets) for family in tried]
        return np.array(scores) @ tile.weights_or_ones()
