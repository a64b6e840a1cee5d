"""Columns that the names of a file's folders give, as in sales/region=east/part-0.parquet."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import pyarrow as pa

from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.reader import Request
from wgc_mpi.readers.tables.table import Columns, ColumnSelection, Content, Table
from wgc_mpi.schema import FIRST_RULES


@dataclass(frozen=True)
class _Widened:
    inner: Content
    constants: Mapping[int, str]

    @property
    def extent(self) -> Extent:
        return self.inner.extent

    def columns(self, wanted: ColumnSelection, span: Span) -> Iterator[Columns]:
        # At least one of the file's own columns is read, which tells the number of rows.
        positions = [p for p in wanted.positions if p not in self.constants] or [0]
        plain = frozenset(wanted.plain_numbers).difference(self.constants)
        own = wanted._replace(positions=positions, plain_numbers=plain)
        added = {p: self.constants[p] for p in wanted.positions if p in self.constants}
        for cells, origin in self.inner.columns(own, span):
            rows = len(origin.numbers)
            yield cells | {p: pa.repeat(text, rows) for p, text in added.items()}, origin


def with_folder_columns(table: Table, request: Request) -> Table:
    """Add the columns that a file's folders give it, unless it has them itself."""
    own, width = {name.casefold() for name in table.header or ()}, table.width
    earlier, options = request.settled, request.options
    wanted = {*((earlier.header or ()) if earlier else request.folder_keys)}
    if request.rules != FIRST_RULES:
        wanted |= {options.target or "", *options.sides.values()}
        wanted |= {*options.categorical, *options.drop, *options.absorb}
    wanted |= set(request.keep)
    added = [key for key in request.folder_values if key in wanted and key.casefold() not in own]
    keys = dict(enumerate(added, width))
    if not keys:
        return table
    constants = {position: request.folder_values[key] for position, key in keys.items()}
    everywhere = [request.folder_values, *(other.folder_values for other in request.others)]
    samples = {
        p: list(dict.fromkeys(e.get(key, "") for e in everywhere)) for p, key in keys.items()
    }
    return replace(
        table,
        content=_Widened(table.content, constants),
        header=[*(table.header or [""] * width), *keys.values()],
        width=width + len(keys),
        sample=lambda position: samples.get(position) or table.sample(position),
        type_of=lambda position: None if position in keys else table.type_of(position),
        order_of=lambda position: None if position in keys else table.order_of(position),
        added=table.added + len(keys),
    )
