"""Text tables: CSV, TSV and columns set apart by spaces."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from wgc_mpi.errors import InputError
from wgc_mpi.native.text import find_quoting
from wgc_mpi.readers.cells import Cells, as_arrow, as_numpy, filled_lines, is_text
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.formats import dialect
from wgc_mpi.readers.formats.heading import find_heading
from wgc_mpi.readers.reader import Request
from wgc_mpi.readers.spelling import MISSING_NUMBERS
from wgc_mpi.readers.tables.table import TABLE_FLAGS, Columns, ColumnSelection, Table, plain_cells
from wgc_mpi.readers.text import TEXT_FLAGS, Chunk, TextFile, open_text
from wgc_mpi.readers.totals import TOTAL_CELL, lines_with_stems
from wgc_mpi.rows import Array
from wgc_mpi.schema import FIRST_RULES

_FLAGS = (*TABLE_FLAGS, *TEXT_FLAGS, "--delimiter", "--header")

_Columns = dict[int, Cells]


@dataclass(frozen=True)
class Delimited:
    """The content of a text table. Each chunk takes the fastest of three ways that can read it.

    Arrow parses the numbers itself; or Arrow cuts the cells, which are cleaned before they are
    parsed; or Python's csv module cuts them, and knows the line of each row however odd it is.
    """

    file: TextFile  # from the first row of data
    delimiter: str
    width: int
    fields: int
    rewrite: Callable[[str], str] | None = None  # another dialect into CSV, line for line
    unit: str = "line"
    lines_a_record: float = 1.0  # among the first

    @cached_property
    def extent(self) -> Extent:
        """The bytes of the rows, and an estimate of their number."""
        return self.file.extent(self.lines_a_record)

    def columns(self, wanted: ColumnSelection, span: Span) -> Iterator[Columns]:
        """Cut the records of a span into cells, a chunk at a time."""
        window = max(1024, int(8 * self.extent.row_bytes))
        for chunk in self.file.chunks(span, None, self._find_record_ends, window):
            yield self._parse(chunk, wanted)

    def as_table(self, header: list[str] | None, sample: list[dialect.TextRow]) -> Table:
        """Make the table of which this is the content, given its first records."""
        rows = [row for row in sample if row.used <= self.width <= len(row.cells)]
        lines = sample[-1].line - sample[0].line + 1 if sample else 1
        return Table(
            replace(self, lines_a_record=lines / max(len(sample), 1)),
            header,
            self.width,
            lambda position: [row.cells[position] for row in rows],
            delimiter=self.delimiter,
            place_of=lambda row: f"{self.unit} {rows[row].line}",
        )

    def _find_record_ends(self, data: bytes) -> Array:
        if self.rewrite:
            data = self.rewrite(data.replace(b"\r\n", b"\n").decode(errors="replace")).encode()
        return find_quoting(data, self.delimiter).ends_record

    def _parse(self, chunk: Chunk, wanted: ColumnSelection) -> Columns:
        if self.rewrite:
            chunk = replace(chunk, data=self.rewrite(chunk.data.decode()).encode())
        if self.fields == 1:  # where pandas quotes a gap, so that it is no empty row
            chunk = replace(chunk, data=re.sub(rb'(?m)^""$', b"NA", chunk.data))
        columns, lines = self._cut_with_arrow(chunk, wanted) or self._cut_with_python(chunk, wanted)
        # Python's way trims every cell, and a kept one must not depend on the way.
        columns |= {p: pc.utf8_trim_whitespace(columns[p]) for p in wanted.as_stored}
        return columns, chunk.origin(self.file.name, self.unit, lines, self._totals(chunk))

    def _totals(self, chunk: Chunk) -> dict[int, str]:
        """Find the lines with a label such as Total, also in columns that are left out."""
        if not len(suspects := lines_with_stems(chunk.data)):
            return {}
        texts, lines = filled_lines(chunk.data, 0)
        texts = texts.take(as_arrow(lines.searchsorted(suspects)))
        mark = f"\\x{ord(self.delimiter):02x}" + "\t" * (self.delimiter == " ")
        cell = rf'(?:^|[{mark}])[\s"]*(?P<label>{TOTAL_CELL})[\s"]*(?:[{mark}]|$)'
        rows = np.flatnonzero(as_numpy(pc.match_substring_regex(texts, cell)))
        labels = pc.extract_regex(texts.take(as_arrow(rows)), cell).field("label").to_pylist()
        return dict(zip((chunk.first_line + suspects[rows]).tolist(), labels, strict=True))

    def _cut_with_arrow(
        self, chunk: Chunk, wanted: ColumnSelection
    ) -> tuple[_Columns, Array] | None:
        if chunk.data.startswith(codecs.BOM_UTF8):  # which Arrow would drop, but only here
            return None
        data = _single_spaced(chunk.data) if self.delimiter == " " else chunk.data
        lines = chunk.first_line + np.arange(chunk.lines)
        if b'"' in data:
            # Arrow takes a quote after a space for text, and spaces within quotes must stay.
            ends_record, is_padded = find_quoting(data, self.delimiter)
            if is_padded or not ends_record[-1] or len(data) != len(chunk.data):
                return None
            lines = lines[np.roll(ends_record, 1)]

        types = dict.fromkeys(wanted.positions, pa.string())
        types |= dict.fromkeys(wanted.plain_numbers, pa.float64())
        columns = self._read_csv(data, types, len(lines), wanted.decimal)
        if columns is not None and not _blank_rows(columns).any():
            return columns, lines

        columns = self._read_csv(data, dict.fromkeys(range(self.width), pa.string()), len(lines))
        if columns is None:
            return None
        filled = ~_blank_rows(columns)
        return {p: cells.filter(filled) for p, cells in columns.items()}, lines[filled]

    def _read_csv(
        self, data: bytes, types: dict[int, pa.DataType], rows: int, decimal: str = "."
    ) -> _Columns | None:
        """Return None unless every record is one row, whose cells have these types."""
        must_be_empty = dict.fromkeys(range(self.width, self.fields), pa.null())
        named = {str(position): kind for position, kind in (types | must_be_empty).items()}
        names = [str(position) for position in range(self.fields)]
        try:
            table = csv.read_csv(
                pa.py_buffer(data),
                # Splits are the parallelism, so Arrow gets one thread and one block.
                csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
                csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                csv.ConvertOptions(
                    check_utf8=False,  # The chunk has been checked.
                    column_types=named,
                    include_columns=list(named),
                    null_values=MISSING_NUMBERS,
                    decimal_point=decimal,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != rows:
            return None
        return {p: plain_cells(cells) for p, cells in zip(types, table.columns, strict=False)}

    def _cut_with_python(self, chunk: Chunk, wanted: ColumnSelection) -> tuple[_Columns, Array]:
        columns: dict[int, list[str]] = {position: [] for position in wanted.positions}
        lines, text = [], chunk.data.decode().split("\n")
        for record in dialect.split_records(text, chunk.first_line, self.delimiter, self.file.name):
            if record.used <= self.width <= len(record.cells):
                lines.append(record.line)
                for position, column in columns.items():
                    column.append(record.cells[position])
            elif not record.is_comment:
                delimiter = "spaces" if self.delimiter == " " else repr(self.delimiter)
                raise InputError(
                    f"{self.file.name}, line {record.line}: {len(record.cells)} cells, where the "
                    f"table has {self.width} (split at {delimiter}; see --delimiter, --skip-lines)"
                )
        arrays = {position: pa.array(cells, pa.string()) for position, cells in columns.items()}
        return arrays, np.array(lines, np.int64)


def _blank_rows(columns: _Columns) -> Array:
    blank = np.ones(len(next(iter(columns.values()))), bool)
    for cells in sorted(columns.values(), key=is_text):
        if is_text(cells):
            blank &= as_numpy(pc.binary_length(pc.utf8_trim_whitespace(cells))) == 0
        else:
            blank &= as_numpy(cells.is_null())
        if not blank.any():
            break
    return blank


def _single_spaced(data: bytes) -> bytes:
    """Leave one space between cells, and none at the ends of a line."""
    text = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    space, line_feed = ord(" "), ord("\n")
    following = np.roll(text, -1)
    text = text[(text != space) | ((following != space) & (following != line_feed))]
    return text[(text != space) | (np.roll(text, 1) != line_feed)].tobytes()


def open_delimited(request: Request) -> Table:
    """Open a CSV file, or any other text table."""
    request.options.allow_only(_FLAGS, request.path, "a text table")
    return table_in(open_text(request), request, request.options.delimiter)


def table_in(file: TextFile, request: Request, delimiter: str | None, unit: str = "line") -> Table:
    """Work out the delimiter, the quotes and the header of a text table from its first lines."""
    sample = file.sample()
    declared = dialect.declared_delimiter(sample[0][1])
    first_line = sample[0][0] + (declared is not None)
    lines, rewrite = [line for number, line in sample if number >= first_line], None
    is_requoted = request.rules != FIRST_RULES and dialect.has_single_quotes(lines)
    delimiter = delimiter or declared
    if delimiter is None:
        plain = [dialect.with_double_quotes(line, None) for line in lines] if is_requoted else lines
        delimiter = dialect.find_delimiter(plain, request.options.decimal)
    if is_requoted:
        rewrite = partial(dialect.with_double_quotes, delimiter=delimiter)
        lines = list(map(rewrite, lines))
    records = list(dialect.split_records(lines, first_line, delimiter))
    heading = find_heading(request, records, delimiter)
    file = replace(file, skip_lines=heading.rows[0].line - 1)
    content = Delimited(file, delimiter, heading.width, heading.fields, rewrite, unit)
    return content.as_table(heading.names, heading.rows)
