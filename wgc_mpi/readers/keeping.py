"""The columns of --keep, which travel with a block as they were written."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from wgc_mpi.errors import InputError
from wgc_mpi.readers.blocks import Kept, ParsedBlock
from wgc_mpi.readers.cells import Cells, as_arrow, as_strings
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.labels import Vector
from wgc_mpi.readers.reader import InputSpec, Reader, Request
from wgc_mpi.readers.tables.names import Names
from wgc_mpi.readers.tables.reading import TableReader
from wgc_mpi.readers.tables.table import Table, plain_cells


def select_kept(request: Request, names: list[str]) -> dict[str, int]:
    """Return the positions that --keep selects among these names, by name and as ordered there."""
    finder, chosen = Names(request.path, names, may_choose=False), dict[str, int]()
    for typed in request.keep:
        positions = finder.several(typed) if (one := finder.find(typed)) is None else [one]
        if not positions:
            raise finder.absent(typed, "--keep")
        for position in positions:
            if (other := chosen.setdefault(names[position], position)) != position:
                raise InputError(
                    f"{request.path}: columns {other + 1} and {position + 1} are both named "
                    f"{names[other]!r}; --keep takes one of them, by its number"
                )
    return chosen


def with_kept_columns(reader: TableReader, table: Table, request: Request) -> Reader:
    """Return a reader of the table whose blocks also carry the columns of --keep."""
    positions, wanted = select_kept(request, table.names), reader.wanted
    for name, position in positions.items():
        if reason := table.unreadable.get(position):
            raise InputError(f"{request.path}, column {name!r} of --keep: {reason}")
    kept = frozenset(positions.values())
    wanted = wanted._replace(
        positions=list(dict.fromkeys([*wanted.positions, *sorted(kept)])),
        values=wanted.values + len(kept),
        plain_numbers=frozenset(wanted.plain_numbers) - kept,
        as_stored=kept,
    )
    return _KeptColumns(replace(reader, wanted=wanted), positions)


@dataclass(frozen=True)
class _KeptColumns:
    table: TableReader
    positions: Mapping[str, int]

    @cached_property
    def spec(self) -> InputSpec:
        return replace(self.table.spec, kept=tuple(self.positions))

    @property
    def extent(self) -> Extent:
        return self.table.extent

    def blocks(self, span: Span) -> Iterator[ParsedBlock]:
        for cells, origin in self.table.content.columns(self.table.wanted, span):
            kept = {n: Kept(_own(cells.get(~p, cells[p]))) for n, p in self.positions.items()}
            yield replace(self.table.block_of(cells, origin), kept=kept)


def _own(cells: Cells) -> Cells:
    """Copy cells out of a larger batch, in a type that can be filtered and written."""
    if pa.types.is_run_end_encoded(cells.type) or pa.types.is_string_view(cells.type):
        return plain_cells(cells)
    if pa.types.is_binary_view(cells.type):
        return pa.array(cells.to_pylist(), pa.binary())
    return pa.concat_arrays([cells])


@dataclass(frozen=True)
class KeptArrays:
    """A reader of named arrays, whose blocks also carry the vectors of --keep."""

    matrix: Reader
    vectors: Mapping[str, Vector]

    @cached_property
    def spec(self) -> InputSpec:
        """The spec of the matrix, with the names of the vectors."""
        return replace(self.matrix.spec, kept=tuple(self.vectors))

    @property
    def extent(self) -> Extent:
        """The extent of the matrix."""
        return self.matrix.extent

    def blocks(self, span: Span) -> Iterator[ParsedBlock]:
        """Read the rows of a span, a few megabytes at a time."""
        start = span.start
        for block in self.matrix.blocks(span):
            rows = slice(start, start := start + len(block))
            kept = {name: Kept(_cells_of(v.array[rows])) for name, v in self.vectors.items()}
            yield replace(block, kept=kept)


def _cells_of(values: Any) -> Cells:
    values = np.ravel(values)
    if values.dtype.kind in "biuf":
        return as_arrow(values.astype(values.dtype.newbyteorder("=")))
    items = values.tolist()
    return as_strings(
        [i.decode(errors="backslashreplace") if isinstance(i, bytes) else str(i) for i in items]
    )
