"""Parquet tables."""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from wgc_mpi.errors import InputError
from wgc_mpi.readers import cells, limits
from wgc_mpi.readers.blocks import Block, Origin, storage_type
from wgc_mpi.readers.files import reading, unpacked
from wgc_mpi.readers.formats.columns import TABLE_FLAGS, Roles, assign_roles
from wgc_mpi.readers.labels import with_label_file
from wgc_mpi.readers.reader import Layout, Part, Reader, Request
from wgc_mpi.readers.spelling import mostly_numbers

_NUMPY_NAMES = {"halffloat": "float16", "float": "float32"}  # Arrow's own way imports pandas
_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


@dataclass(frozen=True)
class ParquetReader:
    path: Path
    name: Path  # as the user gave it, before any unpacking
    stored_names: dict[int, str]  # of the columns in use, by position
    roles: Roles
    group_starts: list[int]
    rows: int

    @property
    def layout(self) -> Layout:
        return self.roles.layout

    def parts(self) -> Iterator[Part]:
        """Row groups are read whole if they are small, and streamed if not."""
        # Converting takes several copies of the rows, so a part is a quarter of a piece.
        most_rows = max(1, limits.PIECE_BYTES // 4 // (8 * len(self.stored_names)))
        names, start = list(self.stored_names.values()), 0
        with _parquet_file(self.path, self.name) as file:
            total = file.metadata.num_rows
            for groups, rows in _runs_of_groups(file.metadata, most_rows):
                if rows <= most_rows:
                    yield Part(partial(self._read, file, groups, start), (start + rows) / total)
                    start += rows
                    continue
                for batch in file.iter_batches(most_rows, groups, names, use_threads=False):
                    table = pa.Table.from_batches([batch])
                    yield Part(partial(self._block, table, start), (start + len(table)) / total)
                    start += len(table)

    def blocks(self, start: int, stop: int) -> Iterator[Block]:
        """A row group can be decoded only from its start, but rows before `start` are not kept."""
        first = bisect_right(self.group_starts, start) - 1
        groups, at = range(first, bisect_left(self.group_starts, stop)), self.group_starts[first]
        size = max(1024, limits.BLOCK_BYTES // (8 * len(self.stored_names)))
        names = list(self.stored_names.values())
        with _parquet_file(self.path, self.name) as file:
            for batch in file.iter_batches(size, groups, names, use_threads=False):
                begin, end = max(at, start), min(at + len(batch), stop)
                if begin < end:
                    table = pa.Table.from_batches([batch.slice(begin - at, end - begin)])
                    yield self._block(table, begin)
                if (at := at + len(batch)) >= stop:
                    return
        raise InputError(f"{self.name} is truncated or corrupt (it ends at row {at})")

    def _read(self, file: pq.ParquetFile, groups: list[int], start: int) -> Block:
        with reading(self.name, pa.ArrowException):
            table = file.read_row_groups(groups, self.stored_names.values(), use_threads=False)
        return self._block(table, start)

    def _block(self, table: pa.Table, start: int) -> Block:
        with reading(self.name, pa.ArrowException):
            columns = {p: _plain(table[name]) for p, name in self.stored_names.items()}
            origin = Origin.of_rows(self.name, start, start + len(table))
            return self.roles.block(columns, origin, cells.PLAIN)


def _runs_of_groups(metadata: pq.FileMetaData, most_rows: int) -> Iterator[tuple[list[int], int]]:
    groups: list[int] = []
    rows = 0
    for group in range(metadata.num_row_groups):
        size = metadata.row_group(group).num_rows
        if rows and rows + size > most_rows:
            yield groups, rows
            groups, rows = [], 0
        groups.append(group)
        rows += size
    if rows:
        yield groups, rows


@contextmanager
def _parquet_file(path: Path, name: Path) -> Iterator[pq.ParquetFile]:
    # Without a buffer size, Arrow loads a whole row group however large it is.
    options = {"buffer_size": 1 << 16, "pre_buffer": False, "page_checksum_verification": True}
    with reading(name, pa.ArrowException), pq.ParquetFile(path, **options) as file:
        yield file


def _value_type(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _is_numeric(kind: pa.DataType) -> bool:
    checks = ("is_integer", "is_floating", "is_boolean", "is_decimal", "is_null")
    return any(getattr(pa.types, check)(kind) for check in checks)


def _plain(column: pa.ChunkedArray) -> cells.Cells:
    """One array of numbers or of strings."""
    kind = _value_type(column.type)
    if column.num_chunks == 1 and pa.types.is_floating(column.type):
        return column.chunk(0)
    # Decimals go through text, because Arrow's own cast does not give the nearest float.
    as_text = not _is_numeric(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind)
    return column.cast(kind).cast(pa.string() if as_text else kind).combine_chunks()


def _storage_type(kind: pa.DataType) -> str:
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return storage_type(np.dtype(_NUMPY_NAMES.get(str(kind), str(kind))))
    return "float64"


def open_parquet(request: Request) -> Reader:
    request.options.allow_only(TABLE_FLAGS, request.path, "Parquet")
    path = unpacked(request.path, request.scratch)
    with _parquet_file(path, request.path) as file:
        fields = [field for field in file.schema_arrow if not _PANDAS_INDEX.fullmatch(field.name)]
        if not fields:
            raise InputError(f"{request.path} has no columns")
        if len(fields) > limits.MAX_COLUMNS:
            raise InputError(
                f"{request.path} has {len(fields):,} columns; the limit is {limits.MAX_COLUMNS:,}"
            )
        kinds = [_value_type(field.type) for field in fields]

        def holds_text(position: int) -> bool:
            if _is_numeric(kinds[position]) or pa.types.is_nested(kinds[position]):
                return False
            for batch in file.iter_batches(limits.SAMPLE_ROWS, columns=[fields[position].name]):
                sample = _plain(pa.chunked_array([batch[0]])).to_pylist()
                return not mostly_numbers([(cell or "").strip() for cell in sample])
            return True

        header = [cells.tidy(field.name) for field in fields]
        roles = assign_roles(request, header, len(fields), holds_text)
        sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]

    for name, position in roles.positions.items():
        if pa.types.is_nested(kinds[position]):
            raise InputError(
                f"{request.path}: column {name!r} has the type {kinds[position]}, not numbers or "
                "text; spread it over several columns, or leave it out with --drop"
            )
    numbers = [kinds[roles.positions[name]] for name in roles.layout.number_names or []]
    dtype = np.result_type("uint8", *set(map(_storage_type, numbers))).name
    roles = replace(roles, layout=replace(roles.layout, dtype=dtype))
    stored_names = {position: fields[position].name for position in roles.positions.values()}
    *starts, rows = accumulate(sizes, initial=0)
    reader = ParquetReader(path, request.path, stored_names, roles, starts, rows)
    return with_label_file(reader, request)
