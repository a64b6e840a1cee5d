"""The variables that give numbers: arithmetic on columns, and cubic splines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from wgc_mpi.design.formula.calls import formula_error
from wgc_mpi.design.formula.quantiles import QuantileSearch
from wgc_mpi.design.formula.raw_columns import RawColumns
from wgc_mpi.design.formula.variable import Numeric
from wgc_mpi.glm.histogram import Histogram
from wgc_mpi.rows import Array

DEGREE = 3


@dataclass(frozen=True, eq=False)
class Number(Numeric):
    """A column of numbers or of vectors, or arithmetic on columns of numbers."""

    kind = "number"

    length: int | None = None  # of a vector

    @property
    def entries(self) -> list[str] | None:
        return None if self.length is None else list(map(str, range(self.length)))

    def values(self, columns: RawColumns) -> Array:
        return columns.evaluate(self).reshape(len(columns), self.length or 1)


@dataclass(frozen=True, eq=False)
class Spline(Numeric):
    """`bs`: the cubic B-splines but the first, as in R and patsy. They are flat beyond the ends.

    The ends are the extremes of the training rows. With `df`, the knots are their quantiles.
    """

    kind = "spline"

    knots: Sequence[float] = ()  # with the ends, once those are known
    search: QuantileSearch | None = None

    @staticmethod
    def search_for(df: int) -> QuantileSearch:
        """Return the search for the ends and for the knots that give so many features."""
        return QuantileSearch(np.linspace(0, 1, df - DEGREE + 2).tolist())

    @property
    def is_open(self) -> bool:
        return self.search is not None

    def tally(self, columns: RawColumns) -> list[Histogram]:
        assert self.search
        return self.search.tally(columns.evaluate(self))

    def settled(self, tallies: Sequence[Histogram]) -> Self:
        assert self.search
        if (search := self.search.narrowed(tallies)).is_open:
            return replace(self, search=search)
        low, *quantiles, high = search.quantiles()
        if low == high or not np.isfinite(high - low):
            raise formula_error(f"the training rows go from {low:g} to {high:g}", self.text)
        for knot in (knot for knot in self.knots if not low <= knot <= high):
            problem = f"the knot {knot:g} lies outside the training rows' {low:g} to {high:g}"
            raise formula_error(problem, self.text)
        # A knot at an end, as where most rows have the least value, adds nothing.
        inner = [knot for knot in self.knots or quantiles if low < knot < high]
        return replace(self, knots=[low, *inner, high], search=None)

    @property
    def entries(self) -> list[str]:
        return list(map(str, range(len(self.knots) + DEGREE - 2)))

    def values(self, columns: RawColumns) -> Array:
        x = columns.evaluate(self)  # in pieces, whose many intermediate arrays stay in the cache
        return np.concatenate(
            [self.basis(piece) for piece in np.array_split(x, len(x) // 8192 + 1)]
        )

    def basis(self, x: Array) -> Array:
        """Return the features at these points, by the recurrence of Cox and de Boor."""
        x, padded = np.clip(x, self.knots[0], self.knots[-1], dtype=np.float64), self._padded()
        piece = np.searchsorted(self.knots[1:-1], x, "right")
        left = [x - padded[DEGREE - j :].take(piece) for j in range(DEGREE)]
        right = [padded[DEGREE + 1 + j :].take(piece) - x for j in range(DEGREE)]
        splines: list[Array] = [np.ones(len(x))]
        for degree in range(1, DEGREE + 1):
            lower, splines = splines, [np.zeros(len(x))]
            for j, own in enumerate(lower):
                share = own / (right[j] + left[degree - 1 - j])
                splines[-1] += right[j] * share
                splines.append(left[degree - 1 - j] * share)
        whole = np.zeros((len(x), width := len(self.entries) + 1))
        firsts = np.arange(len(x)) * width + piece
        for j, own in enumerate(splines):
            whole.reshape(-1)[j:][firsts] = own
        return whole[:, 1:]

    def inverse(self) -> tuple[Array, float]:
        """Return a and b such that x = features @ a + b, from Greville's abscissae."""
        means = np.convolve(self._padded()[1:-1], np.ones(DEGREE) / DEGREE, "valid")
        return means[1:] - means[0], float(means[0])

    def _padded(self) -> Array:
        return np.pad(np.array(self.knots, np.float64), DEGREE, "edge")
