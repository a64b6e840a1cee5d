"""Tables in memory: pandas, Polars, and whatever else gives an Arrow stream."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import pyarrow as pa

from wgc_mpi.errors import InputError
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.formats.arrow import (
    columns_of,
    data_fields,
    dictionary_of,
    sample_of,
    table_of,
    without_runs,
)
from wgc_mpi.readers.reader import Request
from wgc_mpi.readers.spelling import tidy
from wgc_mpi.readers.tables.table import Columns, ColumnSelection, Table


@dataclass(frozen=True)
class _Frame:
    column: Callable[[int], Any]
    extent: Extent

    def columns(self, wanted: ColumnSelection, span: Span) -> Iterator[Columns]:
        for start in range(span.start, span.stop, wanted.block_rows):
            rows = slice(start, min(start + wanted.block_rows, span.stop))
            yield columns_of(wanted, [self.column(p)[rows] for p in wanted.positions], "X", start)


def open_frame(frame: Any, request: Request) -> Table:
    """Open a data frame or an Arrow table in memory as a table."""
    if hasattr(frame, "iloc"):
        # A column is converted only if it is used, and the index never is.
        column = cache(lambda position: _from_pandas(frame.iloc[:, position]))
        names = [tidy(str(name)) for name in frame.columns]
        is_numbered = list(frame.columns) == list(range(len(names)))
        is_numbered &= request.predicting or not request.options.flags_given()
        return Table(
            _Frame(column, Extent(len(frame))),
            None if is_numbered else names,
            len(names),
            lambda position: sample_of(column(position)),
            lambda position: without_runs(column(position).type),
            order_of=lambda position: dictionary_of(column(position)),
        )
    if "Object" in map(str, getattr(frame, "dtypes", ())):  # Polars would give their addresses
        raise InputError(f"{request.path} has a column of Python objects; cast or drop it")
    try:
        table = pa.table(frame)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"cannot use {request.path} as a table: {error}") from error
    table = table.select(data_fields(table.schema))
    content = _Frame(table.column, Extent(len(table)))
    return table_of(content, table.schema, request.path, table.column)


def _from_pandas(series: Any) -> Any:
    dtype = str(series.dtype)
    if dtype.startswith("Sparse"):
        series = series.sparse.to_dense()
    elif dtype.startswith("period"):
        series = series.dt.to_timestamp()
    elif dtype == "category" and str(series.cat.categories.dtype).startswith(
        ("interval", "period")
    ):
        series = series.cat.rename_categories(str)
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):  # objects of several types
        texts = series.astype(object).map(str, na_action="ignore").astype(object)
        return pa.array(texts, pa.string(), from_pandas=True)
