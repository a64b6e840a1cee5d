"""The reader of all tables: each column's cells become numbers or words, by its kind."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import starmap
from typing import Any

import numpy as np
import pyarrow as pa

from wgc_mpi.errors import Problems
from wgc_mpi.readers.blocks import Categories, Origin, ParsedBlock
from wgc_mpi.readers.cells import Cells, is_text
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.kind import IDS, Kind
from wgc_mpi.readers.kinds import KINDS
from wgc_mpi.readers.kinds.times import has_time_type
from wgc_mpi.readers.options import as_pattern
from wgc_mpi.readers.reader import InputSpec
from wgc_mpi.readers.side_columns import key_sides, number_sides
from wgc_mpi.readers.tables.table import ColumnSelection, Content
from wgc_mpi.schema import FIRST_RULES

_FEW_LEVELS = 30  # up to which a column with a stray word is better kept as a category than dropped


@dataclass(frozen=True)
class TableReader:
    """Reads a table's content, and has each column's handler convert its cells."""

    content: Content
    spec: InputSpec
    wanted: ColumnSelection
    columns: Mapping[str, tuple[int, Kind]]  # where this file has each, and how it writes it
    predicting: bool

    @cached_property
    def extent(self) -> Extent:
        """The content's extent. Unless it is text, a row has the size of its values as floats."""
        extent = self.content.extent
        return extent if extent.text else replace(extent, row_bytes=8 * (self.spec.width or 1))

    def blocks(self, span: Span) -> Iterator[ParsedBlock]:
        """Yield the rows of a span as numbers and words."""
        return starmap(self.block_of, self.content.columns(self.wanted, span))

    def block_of(self, cells: Mapping[int, Cells], origin: Origin) -> ParsedBlock:
        """Convert the cells of some rows, which go by their positions."""
        spec, convert = self.spec, partial(self._convert, cells, origin)
        # Even whole numbers are floats here, to have room for NaN.
        dtype, first = np.result_type(spec.dtype, "f4"), 0
        numbers = np.empty((len(origin.numbers), len(spec.number_names)), dtype)
        words, sparse = {}, {}
        for name, kind in (spec.features or {}).items():
            values = convert(name)
            if kind.is_dense:
                numbers[:, slice(first, first + kind.length) if kind.length else first] = values
                first += kind.length or 1
            elif isinstance(values, Categories):
                words[name] = values
            else:
                sparse[name] = values
        labels = None if spec.target is None else convert(spec.target)
        names = spec.side_names
        sides = {s: convert(name).astype(np.float64) for s, name in number_sides(names).items()}
        keys = {
            # A formula may use a key column as numbers too.
            side: words.get(name) or convert(name, IDS if name in (spec.features or ()) else None)
            for side, name in key_sides(names).items()
        }
        return ParsedBlock(origin, numbers, labels, sides, words, sparse, keys=keys)

    def _convert(
        self, columns: Mapping[int, Cells], origin: Origin, name: str, kind: Kind | None = None
    ) -> Any:
        position, kind = self.columns[name][0], kind or self.columns[name][1]
        cells, rules = columns[position], self.spec.rules
        if rules == FIRST_RULES and has_time_type(cells):
            cells = cells.cast(pa.string())
        handler = KINDS[kind.name]
        convert = handler.convert_target if name == self.spec.target else handler.convert
        try:
            return convert(cells, origin, name, kind, rules)
        except Problems as problem:
            if problem.remedy or self.predicting or name in self.spec.side_names.values():
                raise
            problem = self._with_remedy(problem, cells, name)
            problem.offers_remedy &= (
                not origin.totals
            )  # which may lie past the rows that are examined
            raise problem from None

    def _with_remedy(self, problem: Problems, cells: Cells, name: str) -> Problems:
        is_few = is_text(cells) and len(cells.unique()) <= min(_FEW_LEVELS, len(cells) / 2)
        if name == self.spec.target:
            return Problems(
                *problem.args, remedy={"categorical": (as_pattern(name),)}, offers_remedy=is_few
            )
        advice = "" if "--" in str(problem) else "; correct it, or see --drop and --categorical"
        remedy = {"categorical" if is_few else "drop": (as_pattern(name),)}
        return Problems(f"{problem}{advice}", remedy=remedy)
