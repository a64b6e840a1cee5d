"""Arrow's own files and streams, among them Feather, and what all tables with a schema share."""

from __future__ import annotations

import json
import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

import pyarrow as pa

from wgc_mpi.errors import InputError
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import Origin
from wgc_mpi.readers.cells import Cells
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.files import NoRows, first_bytes, reading, scratch_file, unpacked
from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.reader import Request
from wgc_mpi.readers.spelling import tidy
from wgc_mpi.readers.tables.table import (
    TABLE_FLAGS,
    Columns,
    ColumnSelection,
    Content,
    Table,
    plain_cells,
)

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def data_fields(schema: pa.Schema) -> list[int]:
    """List the positions of a schema's fields, without an unnamed index that pandas saved."""
    return [i for i, name in enumerate(schema.names) if not _UNNAMED_INDEX.fullmatch(name)]


def table_of(content: Content, schema: pa.Schema, name: Path, head: Callable[[int], Any]) -> Table:
    """Make the table of a file with an Arrow schema.

    `head(position)` returns an Arrow array that starts with that column's first cells, of which
    `limits.SAMPLE_ROWS` are used.
    """
    if not (fields := [schema[number] for number in data_fields(schema)]):
        raise InputError(f"{name} has no columns")
    index, categories = [], []
    with suppress(KeyError, TypeError, ValueError):
        pandas = json.loads(schema.metadata[b"pandas"])
        index = pandas["index_columns"]
        # Parquet itself forgets that numbers were categories.
        categories = [
            c["field_name"] for c in pandas["columns"] if c["pandas_type"] == "categorical"
        ]
    return Table(
        content,
        [tidy(field.name) for field in fields],
        len(fields),
        lambda position: sample_of(head(position)),
        lambda position: without_runs(fields[position].type),
        {p: Kind("category", basis="file") for p, f in enumerate(fields) if f.name in categories},
        [position for position, field in enumerate(fields) if field.name in index],
        order_of=lambda p: dictionary_of(head(p)) if _declares_order(fields[p]) else None,
    )


def _declares_order(field: pa.Field) -> bool:
    """A Categorical of Polars, unlike an Enum, only lists its levels as they first appeared."""
    is_by_appearance = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    return pa.types.is_dictionary(without_runs(field.type)) and not is_by_appearance


def dictionary_of(column: Any) -> Cells | None:
    """Return the levels of an Arrow column in their stored order, if it has a dictionary."""
    if isinstance(column, pa.ChunkedArray) and column.num_chunks:
        column = column.chunk(0)
    if isinstance(column, pa.RunEndEncodedArray):
        column = column.values
    return column.dictionary if isinstance(column, pa.DictionaryArray) else None


def without_runs(kind: pa.DataType) -> pa.DataType:
    """Take run-end encoding off a type. A dictionary stays, since it declares a category."""
    return kind.value_type if pa.types.is_run_end_encoded(kind) else kind


def sample_of(column: Any) -> list[Any]:
    """Return an Arrow column's first cells as Python values, for `Table.sample`."""
    cells = plain_cells(column[: limits.SAMPLE_ROWS])
    is_nested = pa.types.is_nested(cells.type)
    return (cells.drop_null()[: limits.SAMPLE_VECTORS] if is_nested else cells).to_pylist()


def columns_of(
    wanted: ColumnSelection, columns: Sequence[Any], name: object, start: int
) -> Columns:
    """Make what `Content.columns` yields of Arrow columns whose first row is `start`."""
    cells: dict[int, Cells] = dict(zip(wanted.positions, map(plain_cells, columns), strict=True))
    cells |= {
        ~p: c for p, c in zip(wanted.positions, columns, strict=True) if p in wanted.as_stored
    }
    return cells, Origin.of_rows(name, start, start + len(columns[0]))


@dataclass(frozen=True)
class _RecordBatches:
    path: Path
    name: Path
    fields: list[int]
    extent: Extent
    stream_starts: list[int] | None  # where each batch lies, in the spool of a stream

    def columns(self, wanted: ColumnSelection, span: Span) -> Iterator[Columns]:
        starts = self.extent.group_starts or []
        for number in range(bisect_right(starts, span.start) - 1, bisect_left(starts, span.stop)):
            batch, at = self.batch(number), starts[number]
            stop = min(at + len(batch), span.stop)
            for first in range(max(at, span.start), stop, wanted.block_rows):
                rows = batch.slice(first - at, min(wanted.block_rows, stop - first))
                with reading(self.name, pa.ArrowException):
                    columns = [rows[self.fields[position]] for position in wanted.positions]
                    yield columns_of(wanted, columns, self.name, first)

    def batch(self, number: int) -> pa.RecordBatch:
        with reading(self.name, pa.ArrowException), pa.OSFile(str(self.path)) as file:
            if self.stream_starts is None:
                batch = pa.ipc.open_file(file).get_batch(number)
            else:
                file.seek(self.stream_starts[number])
                batch = pa.ipc.open_stream(file).read_next_batch()
            batch.validate(full=True)  # Arrow trusts the offsets in a file
            return batch


def open_arrow(request: Request) -> Table:
    """Open an Arrow file, or spool an Arrow stream, as a table whose row groups are its batches."""
    name, stream_starts = request.path, None
    request.options.allow_only(TABLE_FLAGS, name, "an Arrow file")
    path = unpacked(request.content, request.scratch, name)
    with reading(name, pa.ArrowException), pa.OSFile(str(path)) as file:
        if first_bytes(path, 6) == b"ARROW1":
            schema = pa.ipc.open_file(file).schema
            # One column is enough to count the rows.
            reader = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(included_fields=[0]))
            sizes = [len(reader.get_batch(number)) for number in range(reader.num_record_batches)]
        else:
            stream, path = pa.ipc.open_stream(file), scratch_file(request.scratch)
            schema, (stream_starts, sizes) = stream.schema, _spool(stream, path)
    *starts, rows = accumulate(sizes, initial=0)
    if not rows:
        raise NoRows(f"{name} has no rows")
    extent = Extent(rows, group_starts=starts)
    content = _RecordBatches(path, name, data_fields(schema), extent, stream_starts)
    first = content.batch(bisect_right(starts, 0) - 1)
    return table_of(content, schema, name, lambda position: first[content.fields[position]])


def _spool(stream: Any, path: Path) -> tuple[list[int], list[int]]:
    """Write each batch as a stream of its own, and return where each starts and its rows."""
    starts, sizes = [], []
    with pa.OSFile(str(path), "wb") as file:
        for batch in filter(len, stream):
            batch.validate(full=True)
            starts.append(file.tell())
            sizes.append(len(batch))
            with pa.ipc.new_stream(file, batch.schema) as writer:
                writer.write_batch(batch)
    return starts, sizes
