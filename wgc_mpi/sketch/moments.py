"""Weighted means and variances of columns, gathered piece by piece."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgc_mpi.rows import Array, Batch, SparseRows, tiles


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
        if isinstance(rows, SparseRows):
            origin = rows[heaviest : heaviest + 1].to_scipy().toarray()[0].astype(np.float64)
            first, second = _sparse_sums(rows, weights, origin)
        else:
            origin = rows[heaviest].astype(np.float64)
            first, second = np.zeros((2, len(origin)))
            for tile in tiles(rows, 1 << 16):
                offset = rows[tile] - origin
                first += weights[tile] @ offset
                second += weights[tile] @ np.square(offset, out=offset)
        shift = first / total
        return cls(total, origin + shift, np.maximum(second / total - shift**2, 0))

    def merge(self, other: Moments) -> Moments:
        if not self.weight:
            return other
        total = self.weight + other.weight
        share, gap = other.weight / total, other.mean - self.mean
        variance = (1 - share) * (self.variance + share * gap**2) + share * other.variance
        return Moments(total, self.mean + share * gap, variance)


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
