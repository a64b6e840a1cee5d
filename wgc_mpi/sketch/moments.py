"""Weighted means and variances of columns, gathered piece by piece."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.native import compiled
from wgc_mpi.rows import Array, Batch, Rows, SparseRows, as_matrix, tiles, to_dense


@dataclass(frozen=True)
class Moments:
    """A constant column has a variance of exactly zero."""

    weight: float
    mean: Array
    variance: Array

    @classmethod
    def empty(cls, width: int) -> Moments:
        return cls(0.0, np.zeros(width), np.zeros(width))

    @classmethod
    def of(cls, batch: Batch) -> Moments:
        rows, weights = batch.rows, batch.weights_or_ones()
        total = float(weights.sum())
        if not total:
            return cls.empty(rows.shape[1])
        # Sums are taken about one of the rows, so that a large offset does not cancel.
        heaviest = int(weights.argmax())
        origin = to_dense(as_matrix(rows[heaviest : heaviest + 1]))[0]
        with np.errstate(over="ignore", invalid="ignore"):  # `check` reports it
            if isinstance(rows, SparseRows):
                first, second = _sparse_sums(rows, weights, origin)
            else:
                first, second = _dense_sums(rows, weights, origin)
            shift = first / total
            return cls(total, origin + shift, np.maximum(second / total - shift**2, 0))

    def merge(self, other: Moments) -> Moments:
        if not (self.weight and other.weight):
            return self if self.weight else other
        total = self.weight + other.weight
        with np.errstate(over="ignore", invalid="ignore"):
            share, gap = other.weight / total, other.mean - self.mean
            variance = (1 - share) * (self.variance + share * gap**2) + share * other.variance
            return Moments(total, self.mean + share * gap, variance)

    def check(self) -> None:
        """Refuse rows that cannot be trained on."""
        if not self.weight:
            raise InputError("every training row has a weight of zero")
        with np.errstate(over="ignore", invalid="ignore"):
            too_large = np.flatnonzero(~np.isfinite(self.variance + self.mean**2))
        if len(too_large):
            raise InputError(f"feature {too_large[0] + 1} is too large to square in float64")

    def squared_distances(self, rows: Rows) -> Array:
        """Of each row from the mean, in standard deviations. Their weighted mean is 1."""
        varies = self.variance > 0
        scale = np.divide(1 / varies.sum(), self.variance, np.zeros(len(varies)), where=varies)
        if isinstance(rows, SparseRows):
            mean = self.mean[rows.indices]
            terms = ((rows.data - mean) ** 2 - mean**2) * scale[rows.indices]
            owners = np.repeat(np.arange(len(rows)), np.diff(rows.indptr))
            return (np.bincount(owners, terms, len(rows)) + self.mean**2 @ scale).clip(0)
        return np.concatenate([(rows[t] - self.mean) ** 2 @ scale for t in tiles(rows, 1 << 15)])

    def divided(self, divisor: float) -> Moments:
        return Moments(self.weight, self.mean / divisor, self.variance / divisor**2)


def _dense_sums(rows: Array, weights: Array, origin: Array) -> Array:
    sums = np.zeros((2, len(origin)))
    if compiled:
        compiled.sum_columns(
            np.ascontiguousarray(rows), np.ascontiguousarray(weights), origin, sums
        )
        return sums
    for tile in tiles(rows, 1 << 16):
        offset = rows[tile] - origin
        sums[0] += weights[tile] @ offset
        sums[1] += weights[tile] @ np.square(offset, out=offset)
    return sums


def _sparse_sums(rows: SparseRows, weights: Array, origin: Array) -> tuple[Array, Array]:
    def by_column(values: Array) -> Array:
        return np.bincount(rows.indices, values, rows.width)

    entry_weights = np.repeat(weights, np.diff(rows.indptr))
    offset = rows.data - origin[rows.indices]
    # cumsum adds in the same order as bincount, so a full column has no zeros' weight at all.
    zeros_weight = weights.cumsum()[-1] - by_column(entry_weights)
    return (
        by_column(entry_weights * offset) - zeros_weight * origin,
        by_column(entry_weights * offset**2) + zeros_weight * origin**2,
    )
