"""Arrow's own files and streams, among them Feather, and what all tables with a schema share."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from wgc_mpi.errors import InputError
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import Origin
from wgc_mpi.readers.cells import Cells
from wgc_mpi.readers.files import NoRows, first_bytes, reading, unpacked
from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.reader import Request
from wgc_mpi.readers.spelling import tidy
from wgc_mpi.readers.tables.table import (
    TABLE_FLAGS,
    Columns,
    Content,
    Stretch,
    Table,
    Wanted,
    plain_cells,
)

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def data_fields(schema: pa.Schema) -> list[int]:
    return [i for i, name in enumerate(schema.names) if not _UNNAMED_INDEX.fullmatch(name)]


def table_of(content: Content, schema: pa.Schema, name: Path, head: Callable[[int], Any]) -> Table:
    """`head` gives a column's first cells."""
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
    )


def without_runs(kind: pa.DataType) -> pa.DataType:
    """Run-end encoding only saves space, unlike a dictionary in it, which declares a category."""
    return kind.value_type if pa.types.is_run_end_encoded(kind) else kind


def sample_of(column: Any) -> list[Any]:
    cells = plain_cells(column[: limits.SAMPLE_ROWS])
    is_nested = pa.types.is_nested(cells.type)
    return (cells.drop_null()[: limits.SAMPLE_VECTORS] if is_nested else cells).to_pylist()


def columns_of(wanted: Wanted, columns: Sequence[Any], name: object, start: int) -> Columns:
    cells: dict[int, Cells] = dict(zip(wanted.positions, map(plain_cells, columns), strict=True))
    return cells, Origin.of_rows(name, start, start + len(columns[0]))


@dataclass(frozen=True)
class _RecordBatches:
    path: Path
    name: Path
    fields: list[int]

    def stretches(self, wanted: Wanted) -> Iterator[Stretch]:
        start, size = 0, self.path.stat().st_size
        with self.opened() as (_, batches, file):
            for batch in batches:
                for first in range(0, len(batch), wanted.part_rows):
                    rows = batch.slice(first, wanted.part_rows)
                    yield Stretch(partial(self._read, rows, wanted, start), file.tell() / size)
                    start += len(rows)

    def _read(self, batch: pa.RecordBatch, wanted: Wanted, start: int) -> Columns:
        with reading(self.name, pa.ArrowException):
            return columns_of(
                wanted, [batch[self.fields[p]] for p in wanted.positions], self.name, start
            )

    @contextmanager
    def opened(self) -> Iterator[tuple[pa.Schema, Iterator[pa.RecordBatch], Any]]:
        def checked(batch: pa.RecordBatch) -> pa.RecordBatch:
            batch.validate(full=True)  # Arrow trusts the offsets in a file
            return batch

        with reading(self.name, pa.ArrowException), pa.OSFile(str(self.path)) as file:
            if first_bytes(self.path, 6) == b"ARROW1":
                reader = pa.ipc.open_file(file)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            else:
                batches = reader = pa.ipc.open_stream(file)
            yield reader.schema, map(checked, filter(len, batches)), file


def open_arrow(request: Request) -> Table:
    name = request.path
    request.options.allow_only(TABLE_FLAGS, name, "an Arrow file")
    path = unpacked(request.content, request.scratch, name)
    with _RecordBatches(path, name, []).opened() as (schema, batches, _):
        if (first := next(batches, None)) is None:
            raise NoRows(f"{name} has no rows")
    content = _RecordBatches(path, name, data_fields(schema))
    return table_of(content, schema, name, lambda position: first[content.fields[position]])
