"""Weighted means and variances of columns, gathered piece by piece."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.glm.gram_loops import measure_rows
from wgc_mpi.glm.partition import Partition
from wgc_mpi.native.columns import sum_columns
from wgc_mpi.native.one_hot import one_hot
from wgc_mpi.rows import Array, Batch, Rows, SparseRows
from wgc_mpi.threads import Steps


@dataclass(frozen=True)
class Moments:
    """The total weight, and each column's mean and variance. A constant has a variance of 0."""

    weight: float
    mean: Array
    variance: Array

    @classmethod
    def empty(cls, width: int) -> Moments:
        """Return the moments of no rows."""
        return cls(0.0, np.zeros(width), np.zeros(width))

    @classmethod
    def of(cls, batch: Batch) -> Moments:
        """Return the moments of one batch."""
        rows, weights = batch.rows, batch.weights_or_ones()
        total = float(weights.sum())
        if not total:
            return cls.empty(rows.shape[1])
        # Sums are taken about one of the rows, so that a large offset does not cancel.
        heaviest = int(weights.argmax())
        if isinstance(row := one_hot(rows[heaviest : heaviest + 1]), SparseRows):
            (origin := np.zeros(row.width))[row.indices] = row.data
        else:
            origin = row[0].astype(np.float64)
        # With a million features, each new array costs more than the arithmetic on it.
        with np.errstate(over="ignore", invalid="ignore"):  # `check` reports it
            mean, variance = sums = sum_columns(rows, weights, origin)
            sums /= total
            variance -= mean**2
            mean += origin
            return cls(total, mean, np.maximum(variance, 0, out=variance))

    def merge(self, other: Moments) -> Moments:
        """Return the moments of the rows of both."""
        if not (self.weight and other.weight):
            return self if self.weight else other
        total = self.weight + other.weight
        with np.errstate(over="ignore", invalid="ignore"):
            share, gap = other.weight / total, other.mean - self.mean
            variance = (share * gap**2 + self.variance) * (1 - share) + share * other.variance
            gap *= share
            return Moments(total, np.add(gap, self.mean, out=gap), variance)

    def check(self) -> None:
        """Refuse rows that cannot be trained on."""
        if not self.weight:
            raise InputError("every training row has a weight of zero")
        with np.errstate(over="ignore", invalid="ignore"):
            too_large = np.flatnonzero(~np.isfinite(self.variance + self.mean**2))
        if len(too_large):
            raise InputError(f"feature {too_large[0] + 1} is too large to square in float64")

    def squared_distances(self, rows: Rows) -> Array:
        """Return each row's mean square of standardized features. Their weighted mean is 1."""
        varies = self.variance > 0
        scale = np.divide(1 / varies.sum(), self.variance, np.zeros(len(varies)), where=varies)
        if isinstance(rows := one_hot(rows), SparseRows):
            mean = self.mean[rows.indices]
            terms = ((rows.data - mean) ** 2 - mean**2) * scale[rows.indices]
            return (np.bincount(rows.owners(), terms, len(rows)) + self.mean**2 @ scale).clip(0)
        return measure_rows(rows, self.mean, np.sqrt(scale))

    def divided(self, divisor: float) -> Moments:
        """Return the moments of the features divided by a number."""
        return Moments(self.weight, self.mean / divisor, self.variance / divisor**2)


def moments_of(partition: Partition, threads: int) -> Steps[Moments]:
    """Return the moments of a partition, and yield to the worker's loop after each batch."""
    total = Moments.empty(partition.batches[0].rows.shape[1])
    for batch in partition.batches:
        total = total.merge(Moments.of(batch))
        yield
    return total
