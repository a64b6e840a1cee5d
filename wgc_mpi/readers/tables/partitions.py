"""Columns that the names of a file's folders give, as in sales/region=east/part-0.parquet."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from wgc_mpi.readers.reader import Request
from wgc_mpi.readers.tables.table import Columns, Content, SeekableContent, Stretch, Table, Wanted
from wgc_mpi.schema import FIRST_RULES


@dataclass(frozen=True)
class _Widened:
    inner: Content
    constants: Mapping[int, str]

    def stretches(self, wanted: Wanted) -> Iterator[Stretch]:
        for read, progress in self.inner.stretches(self._own(wanted)):
            yield Stretch(partial(self._read, read, wanted), progress)

    def _own(self, wanted: Wanted) -> Wanted:
        """At least one column, which tells the number of rows."""
        positions = [p for p in wanted.positions if p not in self.constants] or [0]
        plain = frozenset(wanted.plain_numbers).difference(self.constants)
        return wanted._replace(positions=positions, plain_numbers=plain)

    def _read(self, read: Callable[[], Columns], wanted: Wanted) -> Columns:
        return self._widen(read(), wanted)

    def _widen(self, columns: Columns, wanted: Wanted) -> Columns:
        cells, origin = columns
        added = self.constants.keys() & set(wanted.positions)
        return cells | {p: pa.repeat(self.constants[p], len(origin.numbers)) for p in added}, origin


@dataclass(frozen=True)
class _SeekableWidened(_Widened):
    inner: SeekableContent

    @property
    def rows(self) -> int:
        return self.inner.rows

    @property
    def group_starts(self) -> Sequence[int] | None:
        return self.inner.group_starts

    def between(self, wanted: Wanted, start: int, stop: int) -> Iterator[Columns]:
        for columns in self.inner.between(self._own(wanted), start, stop):
            yield self._widen(columns, wanted)


def with_partition(table: Table, request: Request) -> Table:
    """A column that the file has itself is not added again."""
    own, width = {name.casefold() for name in table.header or ()}, table.width
    earlier, options = request.settled, request.options
    wanted = {*((earlier.header or ()) if earlier else request.partition_keys)}
    if request.rules != FIRST_RULES:
        wanted |= {options.target or "", *options.side_names, *options.categorical, *options.drop}
    added = [key for key in request.path_says if key in wanted and key.casefold() not in own]
    keys = dict(enumerate(added, width))
    if not keys:
        return table
    constants = {position: request.path_says[key] for position, key in keys.items()}
    widen = _SeekableWidened if isinstance(table.content, SeekableContent) else _Widened
    everywhere = [request.path_says, *(other.path_says for other in request.others)]
    samples = {
        p: list(dict.fromkeys(e.get(key, "") for e in everywhere)) for p, key in keys.items()
    }
    return replace(
        table,
        content=widen(table.content, constants),  # type: ignore[arg-type]
        header=[*(table.header or [""] * width), *keys.values()],
        width=width + len(keys),
        sample=lambda position: samples.get(position) or table.sample(position),
        type_of=lambda position: None if position in keys else table.type_of(position),
        added=table.added + len(keys),
    )
