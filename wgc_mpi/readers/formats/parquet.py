"""Parquet tables."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from wgc_mpi.errors import InputError
from wgc_mpi.readers import limits
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.files import NoRows, reading, unpacked
from wgc_mpi.readers.formats.arrow import columns_of, data_fields, table_of
from wgc_mpi.readers.formats.int96 import Int96File, has_int96
from wgc_mpi.readers.reader import Request
from wgc_mpi.readers.tables.table import TABLE_FLAGS, Columns, ColumnSelection, Table
from wgc_mpi.schema import FIRST_RULES


@dataclass(frozen=True)
class _RowGroups:
    path: Path
    name: Path  # as the user gave it, before any unpacking
    stored_names: list[str]
    extent: Extent
    file_class: type[pq.ParquetFile]

    def columns(self, wanted: ColumnSelection, span: Span) -> Iterator[Columns]:
        """Yield a span's columns. A row group is decoded from its start, even before the span."""
        starts, (start, stop, *_) = self.extent.group_starts or [], span
        first = bisect_right(starts, start) - 1
        groups, at = range(first, bisect_left(starts, stop)), starts[first]
        names = list(dict.fromkeys(self.stored_names[position] for position in wanted.positions))
        with _parquet_file(self.path, self.name, self.file_class) as file:
            for batch in file.iter_batches(wanted.block_rows, groups, names, use_threads=False):
                begin, end = max(at, start), min(at + len(batch), stop)
                if begin < end:
                    rows = batch.slice(begin - at, end - begin)
                    with reading(self.name, KeyError):
                        columns = [self.column_in(rows, position) for position in wanted.positions]
                    yield columns_of(wanted, columns, self.name, begin)
                if (at := at + len(batch)) >= stop:
                    return
        raise InputError(f"{self.name} is truncated or corrupt (it ends at row {at})")

    def column_in(self, rows: Any, position: int) -> Any:
        """Pick a column from rows that were read by name, which brings all of that name."""
        name = self.stored_names[position]
        places = rows.schema.get_all_field_indices(name)
        return rows[places[self.stored_names[:position].count(name) if places[1:] else 0]]


@contextmanager
def _parquet_file(
    path: Path, name: Path, file_class: type[pq.ParquetFile], metadata: Any = None
) -> Iterator[pq.ParquetFile]:
    # Without a buffer size, Arrow loads a whole row group however large it is.
    options = {"buffer_size": 1 << 16, "pre_buffer": False, "page_checksum_verification": True}
    with (
        reading(name, pa.ArrowException),
        file_class(path, metadata=metadata, **options) as file,
    ):
        yield file


def open_parquet(request: Request) -> Table:
    """Open a Parquet file as a table that can be read from any row."""
    name = request.path
    request.options.allow_only(TABLE_FLAGS, name, "Parquet")
    path = unpacked(request.content, request.scratch, name)
    with _parquet_file(path, name, pq.ParquetFile) as file:
        schema, metadata = file.schema_arrow, file.metadata
    sizes = (metadata.row_group(group).num_rows for group in range(metadata.num_row_groups))
    *starts, rows = accumulate(sizes, initial=0)
    if not rows:
        raise NoRows(f"{name} has no rows")
    stored_names = [schema[number].name for number in data_fields(schema)]
    # Under the first rules a timestamp is a word, whose spelling depends on its unit.
    is_coarse = request.rules != FIRST_RULES and has_int96(metadata)
    file_class = Int96File if is_coarse else pq.ParquetFile
    content = _RowGroups(path, name, stored_names, Extent(rows, group_starts=starts), file_class)

    def head(position: int) -> Any:
        with _parquet_file(path, name, file_class, metadata) as file:
            batches = file.iter_batches(limits.SAMPLE_ROWS, columns=[stored_names[position]])
            return content.column_in(next(filter(len, batches)), position)

    return table_of(content, schema, name, head)
