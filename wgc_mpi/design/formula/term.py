"""One term of a formula: a product of variables, and the features that it becomes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product

import numpy as np

from wgc_mpi.design.formula.calls import formula_error
from wgc_mpi.design.formula.raw_columns import RawColumns
from wgc_mpi.design.formula.variable import Factor, KeyIndex, Numeric, Variable
from wgc_mpi.glm.histogram import Histogram
from wgc_mpi.rows import Array
from wgc_mpi.schema import Column

_MOST_DENSE_CELLS = 8  # for which slopes by cell are stored with their zeros


@dataclass(frozen=True, eq=False)
class Term:
    """A product of variables. A *cell* is a combination of its factors' levels.

    Each cell that training rows have gets a feature for each product of the numeric variables. The
    features of the `references` are set by no row, so their coefficients stay at 0.
    """

    variables: Sequence[Variable]
    cells: list[int] | None = None  # of several factors, as numbers with a digit for each
    references: Sequence[int] = ()  # places among the cells

    @property
    def name(self) -> str:
        """The name that its features start with."""
        return ":".join(variable.name for variable in self.variables)

    @property
    def text(self) -> str:
        """The term as the formula has it."""
        return ":".join(variable.text for variable in self.variables)

    @cached_property
    def factors(self) -> list[Factor]:
        """The variables that give levels."""
        return [variable for variable in self.variables if isinstance(variable, Factor)]

    @cached_property
    def numerics(self) -> list[Numeric]:
        """The variables that give numbers."""
        return [variable for variable in self.variables if isinstance(variable, Numeric)]

    @property
    def is_open(self) -> bool:
        """Whether the next pass over the training rows can find its cells."""
        has_levels = not any(factor.is_open for factor in self.factors)
        return len(self.factors) > 1 and self.cells is None and has_levels

    def tally(self, columns: RawColumns) -> list[Histogram]:
        """Count the cells of some training rows."""
        return [Histogram.of(self._cell_keys(columns))]

    def settled(self, tallies: Sequence[Histogram]) -> Term:
        """Return the term with the cells that a pass has found."""
        return replace(self, cells=tallies[0].cells.tolist())

    def digits(self) -> Array:
        """Return a row for each factor, with the place of its level in each cell."""
        cells = np.arange(self._sizes[0]) if self.cells is None else self.cells
        return np.array(np.unravel_index(cells, self._sizes))

    def cell_labels(self) -> list[str]:
        """Name each cell by its levels."""
        if self.cells is None:
            return self.factors[0].labels
        labels = (np.array(f.labels, object)[d] for f, d in zip(self.factors, self.digits()))  # noqa: B905
        return list(map(":".join, zip(*labels, strict=True)))

    def column(self) -> Column:
        """Describe the term's features for a design."""
        cells, named = self.cell_labels() if self.factors else [], self._entries
        column = Column(self.name, term=self.text)
        if not self.numerics:
            return replace(column, categories=cells, references=list(self.references) or None)
        width = math.prod(map(len, named))
        if not (entries := list(map(":".join, product(*filter(None, [cells, *named])))))[0]:
            return column
        references = [cell * width + j for cell in self.references for j in range(width)]
        return replace(
            column,
            kind="sparse vector" if len(cells) > _MOST_DENSE_CELLS else "vector",
            length=len(entries),
            entries=entries,
            references=references or None,
        )

    def cell_of_rows(self, columns: RawColumns) -> Array:
        """Return each row's place among the cells, or -1 for a cell that training never saw."""
        if self.cells is None:
            return self.factors[0].codes(columns)
        return self._index.find(self._cell_keys(columns))

    def set_cells(self, columns: RawColumns) -> Array:
        """Return the cell whose features each row sets, or -1 for none."""
        return self._unless_reference.take(self.cell_of_rows(columns), mode="wrap")

    def products(self, columns: RawColumns) -> Array:
        """Return the products of the numeric variables, with a column for each."""
        first, *others = (variable.values(columns) for variable in self.numerics)
        if not others:
            return first
        with np.errstate(over="ignore", invalid="ignore"):
            found = reduce(_outer_by_row, others, first.astype(np.float64))
        columns.require_finite(found, self.text)
        return found

    @property
    def _entries(self) -> list[list[str]]:
        return [variable.entries for variable in self.numerics if variable.entries]

    @cached_property
    def _sizes(self) -> list[int]:
        sizes = [len(factor.levels or ()) for factor in self.factors]
        if math.prod(sizes) >= 2**62:
            raise formula_error("its levels have too many combinations; see hash", self.text)
        return sizes

    @cached_property
    def _index(self) -> KeyIndex:
        return KeyIndex(self.cells or [])

    @cached_property
    def _unless_reference(self) -> Array:
        cells = np.arange(1 + (self._sizes[0] if self.cells is None else len(self.cells)))
        cells[[*self.references, -1]] = -1
        return cells.astype(np.int32)

    def _cell_keys(self, columns: RawColumns) -> Array:
        keys, is_unseen = np.zeros(len(columns), np.int64), np.zeros(len(columns), bool)
        for factor, size in zip(self.factors, self._sizes, strict=True):
            keys = keys * size + (codes := factor.codes(columns))
            is_unseen |= codes < 0
        return np.where(is_unseen, -1, keys)


def _outer_by_row(a: Array, b: Array) -> Array:
    return (a[:, :, None] * b[:, None, :]).reshape(len(a), a.shape[1] * b.shape[1])
