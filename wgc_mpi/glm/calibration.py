"""Calibration, which compares predictions with targets in groups of rows with like predictions.

Rows are counted in cells whose width is a power of two: the narrowest with which they fill at most
`_MOST_CELLS`. Such cells nest, so the result does not depend on how the rows were split, and no
range has to be known beforehand. An outlier takes one cell, and does not widen the others.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.rows import Array

_MOST_CELLS = 256
_FINEST = -300  # the exponent of the narrowest width
_LARGEST = 1e140  # so that sums of squares, and numbers of cells, stay finite
_MOST_BINS, _LEAST_ROWS_IN_BIN = 10, 20


@dataclass(frozen=True, eq=False)
class Calibration:
    """The sums behind a calibration chart, in which each row counts with its weight."""

    kind: str = ""  # "mean", "chance" of the second class, or that of the "likeliest" of many
    exponent: int = _FINEST
    cells: Array = field(default_factory=lambda: np.empty(0))  # ascending, in units of the width
    # A column for each cell: its rows, and their weighted sums of 1, the weight, the prediction,
    # the target and the squared residual.
    sums: Array = field(default_factory=lambda: np.empty((6, 0)))

    @classmethod
    def of(cls, family: Family, z: Array, y: Array, weights: Array | None = None) -> Calibration:
        """Add up these rows, but for those of an unknown class or whose prediction overflows."""
        kind, place, predicted, observed = _compared(family, z, y)
        kept = np.abs(place) + np.abs(predicted) + np.abs(observed) < _LARGEST
        kept &= (weights := np.ones(len(y)) if weights is None else weights) > 0
        if family.classifies:
            kept &= y >= 0
        if not kept.any():
            return cls()
        place, predicted, observed = place[kept], predicted[kept], observed[kept]
        # Some of the rows never need wider cells than all of them do.
        some = np.sort(place[:: 1 + len(place) // (16 * _MOST_CELLS)])
        exponent = _FINEST + _doublings_needed(_scaled(some, -_FINEST))
        weights = weights[kept]
        values = 1, weights, predicted, observed, np.square(observed - predicted)
        sums = [np.ones(len(place)), *(weights * value for value in values)]
        return cls(kind, exponent, *_by_cell(_scaled(place, -exponent), sums))._narrowest()

    def __add__(self, other: Calibration) -> Calibration:
        if not (self.kind and other.kind):
            return self if self.kind else other
        exponent = max(self.exponent, other.exponent)
        cells = np.concatenate([_scaled(c.cells, c.exponent - exponent) for c in (self, other)])
        sums = list(np.hstack([self.sums, other.sums]))
        return Calibration(self.kind, exponent, *_by_cell(cells, sums))._narrowest()

    def to_json(self) -> dict[str, Any] | None:
        """Merge the cells into bins of about equally many rows, by ascending prediction."""
        if not self.kind:
            return None
        counts = self.sums[0]
        wanted = np.clip(counts.sum() // _LEAST_ROWS_IN_BIN, 1, _MOST_BINS)
        bins = (counts.cumsum() - counts / 2) * wanted // counts.sum()
        rows, weight, *totals = _by_cell(bins, list(self.sums))[1]
        mean_weight, predicted, observed, squares = totals / weight
        spread = np.sqrt(np.maximum(squares - np.square(observed - predicted), 0))
        columns = {"rows": rows.astype(int), "predicted": predicted, "observed": observed}
        # Kish's effective size: so many rows of equal weight would give as precise a mean.
        columns |= {"spread": spread, "weight": weight, "effective_rows": weight / mean_weight}
        cells = zip(*(column.tolist() for column in columns.values()), strict=True)
        return {"kind": self.kind, "bins": [dict(zip(columns, own, strict=True)) for own in cells]}

    def _narrowest(self) -> Calibration:
        more = _doublings_needed(self.cells)
        merged = _by_cell(_scaled(self.cells, -more), list(self.sums))
        return Calibration(self.kind, self.exponent + more, *merged)


def _compared(family: Family, z: Array, y: Array) -> tuple[str, Array, Array, Array]:
    """Return the kind, and each row's place among the cells, prediction and outcome."""
    z, y = np.asarray(z, np.float64), np.asarray(y, np.float64)
    if not family.classifies:
        return "mean", z, family.predict(z), y
    chances = family.probabilities(z)
    if chances.shape[1] == 2:
        return "chance", z if z.ndim == 1 else z[:, 1] - z[:, 0], chances[:, 1], y
    highest = chances.max(axis=1)
    return "likeliest", highest, highest, (family.predict(z) == y).astype(np.float64)


def _scaled(cells: Array, exponent: int) -> Array:
    return np.floor(cells * 2.0**exponent)


def _doublings_needed(ascending: Array) -> int:
    """Return how often the width must double for these cells to become few enough."""
    low, high = 0, 800 if len(ascending) > _MOST_CELLS else 0
    while low < high:
        middle = (low + high) // 2
        if np.count_nonzero(np.diff(_scaled(ascending, -middle))) < _MOST_CELLS:
            high = middle
        else:
            low = middle + 1
    return low


def _by_cell(cells: Array, values: list[Array]) -> tuple[Array, Array]:
    """Return the distinct cells, ascending, and the sum of each of `values` in each.

    The first of `values` must be positive, as it shows which cells have rows.
    """
    least = cells.min()
    if (span := cells.max() - least) < len(cells):  # which saves a sort
        distinct, index = least + np.arange(span + 1), (cells - least).astype(np.intp)
    else:
        distinct, index = np.unique(cells, return_inverse=True)
    sums = np.array([np.bincount(index, value, len(distinct)) for value in values])
    return distinct[sums[0] > 0], sums[:, sums[0] > 0]
