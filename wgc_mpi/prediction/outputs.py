"""What `predict` writes: CSV or Parquet, in parts that any rank can make and rank 0 appends."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import IO, Any, Protocol

import pyarrow as pa

from wgc_mpi.errors import InputError
from wgc_mpi.readers import limits
from wgc_mpi.readers.cells import Cells, as_arrow, as_strings, value_type
from wgc_mpi.rows import Array
from wgc_mpi.runs.csv_columns import column_text, joined_lines
from wgc_mpi.runs.csv_text import csv_lines, text_cell


class OutputFormat(Protocol):
    """A kind of file for predictions."""

    cell_bytes: int  # about the size of one number in a part

    def class_cells(self, classes: Array, labels: Sequence[str]) -> Cells:
        """Return what stands for each class, given the model's classes and how they were typed."""

    def make_part(self, columns: Sequence[Cells]) -> Any:
        """Turn the columns of some rows into a part of the file."""

    def writer(
        self, file: IO[bytes], names: Sequence[str]
    ) -> AbstractContextManager[Callable[[Any], object]]:
        """Give a function that appends a part, and complete the file at the end."""


class Csv:
    """Text with a header, in which numbers have all their digits."""

    cell_bytes = 20

    def class_cells(self, classes: Array, labels: Sequence[str]) -> Cells:
        """Return the labels as they were typed."""
        return _strings(labels)

    def make_part(self, columns: Sequence[Cells]) -> bytes:
        """Return the lines of these rows."""
        return joined_lines([column_text(column) for column in columns])

    @contextmanager
    def writer(self, file: IO[bytes], names: Sequence[str]) -> Iterator[Callable[[bytes], None]]:
        """Give a function that appends lines. The header waits for the first of them."""
        header = [csv_lines([list(map(text_cell, names))])]

        def append(lines: bytes) -> None:
            if header:
                file.write(header.pop())
            file.write(lines)

        yield append


class Parquet:
    """Typed columns, in row groups of some megabytes."""

    cell_bytes = 8

    def class_cells(self, classes: Array, labels: Sequence[str]) -> Cells:
        """Return the classes as words, numbers or flags, as the model has them."""
        return (
            _strings(labels).cast(pa.string()) if classes.dtype.kind == "U" else as_arrow(classes)
        )

    def make_part(self, columns: Sequence[Cells]) -> Sequence[Cells]:
        """Return the columns as they are."""
        return columns

    @contextmanager
    def writer(self, file: IO[bytes], names: Sequence[str]) -> Iterator[Callable[[Any], None]]:
        """Give a function that appends columns. The first part settles their types."""
        with ExitStack() as stack:
            groups = _ParquetWriter(file, _strings(names).to_pylist(), stack)
            yield groups.append
            groups.flush()


class _ParquetWriter:
    def __init__(self, file: IO[bytes], names: list[str], stack: ExitStack) -> None:
        self._file, self._names, self._stack = file, names, stack
        self._writer: Any = None
        self._waiting: list[pa.RecordBatch] = []
        self._bytes = 0

    def append(self, columns: Sequence[Cells]) -> None:
        if self._writer is None:
            self._start(pa.RecordBatch.from_arrays(columns, self._names).schema)
        schema = self._writer.schema
        batch = pa.RecordBatch.from_arrays(list(map(_as_field, columns, schema)), schema=schema)
        self._waiting.append(batch)
        self._bytes += batch.nbytes
        if self._bytes >= limits.PIECE_BYTES // 4:
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            self._writer.write_table(pa.Table.from_batches(self._waiting))
        self._waiting, self._bytes = [], 0

    def _start(self, schema: pa.Schema) -> None:
        import pyarrow.parquet as pq

        # Floats rarely repeat, so a dictionary of them would only cost time.
        coded = [field.name for field in schema if not pa.types.is_floating(field.type)]
        try:
            writer = pq.ParquetWriter(self._file, schema, use_dictionary=coded)
        except pa.ArrowNotImplementedError as error:
            raise InputError(f"Parquet cannot hold a column of --keep: {error}") from error
        self._writer = self._stack.enter_context(writer)


def _as_field(cells: Cells, field: pa.Field) -> Cells:
    """Give a later file's kept column the first one's type, if that changes no value."""
    if cells.type == field.type:
        return cells
    types = {value_type(cells.type), value_type(field.type)}
    are_alike = len(types) == 1 or types <= {pa.string(), pa.large_string()}
    try:
        if are_alike or all(map(pa.types.is_integer, types)) or pa.types.is_null(cells.type):
            return cells.cast(field.type)
    except pa.ArrowException:
        pass
    raise InputError(
        f"the kept column {field.name!r} has the type {field.type} in the first input and "
        f"{cells.type} in a later one; write CSV, or predict for each input apart"
    )


def _strings(texts: Sequence[str]) -> Cells:
    return as_strings([text.encode(errors="backslashreplace").decode() for text in texts])


def format_for(name: str) -> OutputFormat:
    """Return Parquet for a name that ends in .parquet in any letter case, and otherwise CSV."""
    return Parquet() if name.lower().endswith(".parquet") else Csv()
