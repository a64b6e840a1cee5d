"""The reader of all tables: each column's cells become numbers or words, by its kind."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import starmap
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wgc_mpi.errors import Problems
from wgc_mpi.readers.blocks import Block, Categories, Numbers, Origin
from wgc_mpi.readers.cells import Cells, is_text, to_categories, to_labels, to_numbers
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.options import as_pattern
from wgc_mpi.readers.reader import Layout
from wgc_mpi.readers.tables import times, vectors
from wgc_mpi.readers.tables.guessing import LEADING_ZERO
from wgc_mpi.readers.tables.table import Content, Wanted
from wgc_mpi.schema import FIRST_RULES

_FEW_LEVELS = 30  # up to which a column with a stray word is better kept as a category than dropped


def _to_levels(cells: Cells, origin: Origin, name: str, kind: Kind, rules: int) -> Categories:
    if pa.types.is_nested(cells.type):
        raise origin.error(0, name, f"the type {cells.type} is no category")
    if times.kind_of_type(cells.type):
        cells = times.time_words(cells)
    return to_categories(cells, kind, rules=rules)


_CONVERTERS: dict[str, Callable[[Cells, Origin, str, Kind], Any]] = {
    "number": to_numbers,
    "date": times.to_times,
    "time": times.to_times,
    "duration": times.to_times,
    "vector": vectors.to_entries,
    "sparse vector": vectors.to_vectors,
}


@dataclass(frozen=True)
class TableReader:
    content: Content
    layout: Layout
    wanted: Wanted
    columns: Mapping[str, tuple[int, Kind]]  # where this file has each, and how it writes it
    predicting: bool

    @cached_property
    def extent(self) -> Extent:
        extent = self.content.extent
        return extent if extent.text else replace(extent, row_bytes=8 * (self.layout.width or 1))

    def blocks(self, span: Span) -> Iterator[Block]:
        return starmap(self._block, self.content.columns(self.wanted, span))

    def _block(self, cells: Mapping[int, Cells], origin: Origin) -> Block:
        layout, convert = self.layout, partial(self._convert, cells, origin)
        # Even whole numbers are floats here, to have room for NaN.
        dtype, first = np.result_type(layout.dtype, "f4"), 0
        numbers = np.empty((len(origin.numbers), len(layout.number_names)), dtype)
        words, sparse = {}, {}
        for name, kind in (layout.features or {}).items():
            values = convert(name)
            if kind.is_dense:
                numbers[:, slice(first, first + kind.length) if kind.length else first] = values
                first += kind.length or 1
            elif isinstance(values, Categories):
                words[name] = values
            else:
                sparse[name] = values
        labels = None if layout.target is None else convert(layout.target)
        if isinstance(labels, np.ndarray):
            labels = Numbers(labels)
        elif isinstance(labels, Categories):
            labels = labels.as_words()
        sides = {side: convert(name).astype(np.float64) for side, name in layout.side_names.items()}
        return Block(origin, numbers, labels, sides, words, sparse)

    def _convert(self, columns: Mapping[int, Cells], origin: Origin, name: str) -> Any:
        position, kind = self.columns[name]
        cells, rules = columns[position], self.layout.rules
        if rules == FIRST_RULES and times.kind_of_type(cells.type):
            cells = cells.cast(pa.string())
        if kind.may_be_code and is_text(cells):
            _refuse_leading_zeros(cells, origin, name)
        try:
            if kind.name == "category":
                return _to_levels(cells, origin, name, kind, rules)
            is_label = name == self.layout.target and kind.name == "number"
            return (to_labels if is_label else _CONVERTERS[kind.name])(cells, origin, name, kind)
        except Problems as problem:
            if self.predicting or name in self.layout.side_names.values():
                raise
            problem = self._with_remedy(problem, cells, name)
            problem.mend &= not origin.totals  # which may lie past the rows that are examined
            raise problem from None

    def _with_remedy(self, problem: Problems, cells: Cells, name: str) -> Problems:
        is_few = is_text(cells) and len(cells.unique()) <= min(_FEW_LEVELS, len(cells) / 2)
        if name == self.layout.target:
            return Problems(*problem.args, remedy={"categorical": (as_pattern(name),)}, mend=is_few)
        advice = "" if "--" in str(problem) else "; correct it, or see --drop and --categorical"
        remedy = {"categorical" if is_few else "drop": (as_pattern(name),)}
        return Problems(f"{problem}{advice}", remedy=remedy)


def _refuse_leading_zeros(cells: Cells, origin: Origin, name: str) -> None:
    if not pc.any(pc.starts_with(cells, "0")).as_py():
        return
    if (row := pc.index(pc.match_substring_regex(cells, LEADING_ZERO), True).as_py()) >= 0:
        problem = f"{cells[row].as_py()!r} has a leading zero, like a code"
        advice = f"say --categorical {name!r} or --numeric {name!r}"
        raise origin.error(row, name, f"{problem}; {advice}", categorical=(as_pattern(name),))
