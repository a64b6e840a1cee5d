"""What a format has to give for its files to be read as tables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pyarrow as pa

from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import Origin
from wgc_mpi.readers.cells import Cells, as_numpy
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.kind import Kind

TABLE_FLAGS = (
    *("--target", "--labels", "--missing", "--drop", "--absorb"),
    *("--categorical", "--numeric", "--dates", "--decimal", "--min-count", "--formula"),
)

Columns: TypeAlias = tuple[dict[int, Cells], Origin]  # by position


class ColumnSelection(NamedTuple):
    """The columns that a reader asks of a table's content."""

    positions: Sequence[int]  # counted from 0
    values: int  # the number of values in a row, where each entry of a vector counts
    # Columns of text that may be parsed as they are cut, and their decimal mark.
    plain_numbers: Collection[int] = ()
    decimal: str = "."
    # A typed format also gives these columns in their stored type, each under the key ~position.
    as_stored: Collection[int] = ()

    @property
    def block_rows(self) -> int:
        """The rows of a block. Each column costs a call, so a wide table gets larger blocks."""
        fitting, most = (
            size // (8 * self.values) for size in (limits.BLOCK_BYTES, 2 * limits.PIECE_BYTES)
        )
        return max(fitting, min(1024, most), 1)


class Content(Protocol):
    """The cells of a table.

    It is pickled and sent to other ranks, so it holds no open handle. Several threads may read
    from it at once, and a span may be read more than once.
    """

    @property
    def extent(self) -> Extent:
        """The table's size. `Extent(rows)` suits a format that can start at any row."""

    def columns(self, wanted: ColumnSelection, span: Span) -> Iterator[Columns]:
        """Yield exactly the rows from `span.start` to `span.stop`, in order.

        Each item holds about `wanted.block_rows` rows: an Arrow array for each of
        `wanted.positions`, and `Origin.of_rows(path, first, stop)`. Cells of text may be passed on
        as they are written, and typed ones go through `plain_cells`. A gap is null or empty.
        `formats.arrow.columns_of` makes such an item of typed Arrow arrays, and `cells.as_arrow`
        and `cells.as_strings` make those of NumPy's numbers and of Python's strings.
        """


@dataclass(frozen=True)
class Table:
    """An opened file of columns, which is what a table format's opener returns.

    Only `content` leaves the process, so the functions may be closures. The first four fields are
    enough for cells of text. With an Arrow schema, `formats.arrow.table_of` fills in all of them.
    The opener refuses other flags with `request.options.allow_only(TABLE_FLAGS, ...)`, and raises
    `files.NoRows` for a file without rows. `formats/arrow.py` is a short example.
    """

    content: Content
    header: list[str] | None  # None if the columns have no names
    width: int  # the number of columns
    sample: Callable[[int], list[Any]]  # a column's first `limits.SAMPLE_ROWS` cells, as in Python
    type_of: Callable[[int], pa.DataType | None] = lambda position: None  # None for untyped text
    declared: Mapping[int, Kind] = field(default_factory=dict)  # beyond what the types say
    row_labels: Collection[int] = ()  # columns that only label the rows, such as pandas's index
    added: int = 0  # columns at the end that its header lacks, such as those from its path
    weights: int | None = None  # the added column of the weights that the file gives its rows
    unreadable: Mapping[int, str] = field(default_factory=dict)  # why a column cannot be used
    delimiter: str | None = None  # which hints at the decimal mark
    # The levels of a column in the order that the file declares, or None.
    order_of: Callable[[int], Cells | None] = lambda position: None
    place_of: Callable[[int], str] = lambda row: f"row {row + 1}"  # of a sampled row

    @property
    def names(self) -> list[str]:
        """The name of each column. One that has none goes by its number from 1."""
        return [name or str(n) for n, name in enumerate(self.header or [""] * self.width, 1)]

    def all_columns(self, wanted: ColumnSelection) -> Iterator[Columns]:
        """Read the wanted columns from the first row to the last."""
        return self.content.columns(wanted, self.content.extent.whole)

    @property
    def places(self) -> dict[tuple[str, int], int]:
        """Each column's position, by its name and its rank among the columns of that name."""
        ranks = defaultdict[str, Iterator[int]](count)
        return {(name, next(ranks[name])): position for position, name in enumerate(self.names)}

    def positions_in(self, other: Table) -> dict[int, int]:
        """Map the positions of this table's columns to those that another table has for them."""
        theirs = other.places
        return {own: theirs[key] for key, own in self.places.items() if key in theirs}


def plain_cells(column: Any) -> Cells:
    """Decode a column into one array. Numbers, times and vectors stay, and the rest become text."""
    if isinstance(column, pa.ChunkedArray):
        if column.num_chunks > 1 and pa.types.is_run_end_encoded(column.type):
            return pa.concat_arrays(list(map(plain_cells, column.chunks)))  # ends may overflow
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column, pa.RunEndEncodedArray):  # Arrow itself decodes only some types
        first, count = column.find_physical_offset(), column.find_physical_length()
        ends = as_numpy(column.run_ends)[first : first + count]
        runs = ends.searchsorted(np.arange(len(column)) + column.offset, "right")
        return plain_cells(column.values[first : first + count]).take(runs)
    if isinstance(column, pa.ExtensionArray):
        return plain_cells(column.storage)
    if isinstance(column, pa.DictionaryArray):
        return plain_cells(column.dictionary).take(column.indices)
    kind = column.type
    # Decimals go through text, because Arrow's own cast does not give the nearest float.
    is_kept = pa.types.is_primitive(kind) or pa.types.is_nested(kind)
    if is_kept and not pa.types.is_null(kind):
        return column
    try:
        return column.cast(pa.string())
    except pa.ArrowNotImplementedError:  # older releases have no cast for Polars's strings
        return pa.array(column.to_pylist(), pa.string())
    except pa.ArrowInvalid:  # bytes that are no text, such as a UUID's
        return pa.array([cell and cell.hex() for cell in column.to_pylist()], pa.string())
