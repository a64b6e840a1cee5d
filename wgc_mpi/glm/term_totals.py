"""Observed and expected targets, summed over groups of rows for each term of a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import predictions_with_offsets
from wgc_mpi.glm.partition import Partition
from wgc_mpi.rows import Array, Batch, Rows, SparseRows, TableRows

TOTALS = ("rows", "base", "place", "observed", "expected")


@dataclass(frozen=True, eq=False)
class Grouping:
    """How a term groups the rows: by a row's *place*, which is linear in the term's features.

    For a term of levels, the place is the number of the row's group. The others have `edges`.
    """

    first: int  # of the term's features
    direction: Array  # an entry for each of them
    origin: float = 0.0
    edges: Array | None = None
    position: int | None = None  # of a term of levels, among the codes of `TableRows`

    @property
    def size(self) -> int:
        """The number of groups."""
        return int(self.direction.max()) + 1 if self.edges is None else len(self.edges) + 1

    def places(self, rows: Rows) -> Array:
        """Return each row's place."""
        first, end = self.first, self.first + len(self.direction)
        if isinstance(rows, SparseRows):
            is_own = (first <= rows.indices) & (rows.indices < end)
            terms = rows.data[is_own] * self.direction[rows.indices[is_own] - first]
            return self.origin + np.bincount(rows.owners()[is_own], terms, len(rows))
        if isinstance(rows, TableRows):
            if self.position is not None:
                codes = rows.codes[:, self.position]
                return np.where(codes < 0, 0, self.direction.take(codes - first, mode="clip"))
            (first, end), rows = rows.places.searchsorted([first, end]), rows.numbers
        return self.origin + rows[:, first:end] @ self.direction


@dataclass(frozen=True)
class TermTotals:
    """A function of a partition and theta, whose result has a row for each of `TOTALS`.

    The base is the weight, times the exposure under a log link. The place is weighted by it.
    """

    family: Family
    groupings: Sequence[Grouping]
    of_test_rows: bool
    step: int  # one row in so many is taken

    @property
    def starts(self) -> list[int]:
        """Where each term's groups start among the result's columns, and where the last ends."""
        return list(accumulate((grouping.size for grouping in self.groupings), initial=0))

    def __call__(self, partition: Partition, theta: Array) -> Array:
        totals, skipped = np.zeros((len(TOTALS), self.starts[-1])), 0
        for batch in partition.test_batches() if self.of_test_rows else partition.batches:
            rows = np.flatnonzero(batch.weights_or_ones())
            chosen, skipped = rows[skipped :: self.step], (skipped - len(rows)) % self.step
            if len(chosen):
                self._add(batch if len(chosen) == len(batch) else batch[chosen], theta, totals)
        return totals.ravel()

    def _add(self, batch: Batch, theta: Array, totals: Array) -> None:
        weights = base = batch.weights_or_ones()
        if self.family.has_log_link and batch.offsets is not None:
            base = weights * np.exp(batch.offsets)
        means = self.family.expected_target(predictions_with_offsets(batch, theta))
        amounts = weights * batch.targets, weights * means.clip(-1e100, 1e100)
        for grouping, start in zip(self.groupings, self.starts, strict=False):
            places, edges = grouping.places(batch.rows), grouping.edges
            groups = places.astype(np.intp) if edges is None else edges.searchsorted(places)
            for total, values in zip(totals, (None, base, base * places, *amounts), strict=True):
                total[start : start + grouping.size] += np.bincount(groups, values, grouping.size)
