"""A user's arrays or table as input. Arrays are not copied, unless they are sparse but not CSR."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.errors import InputError, Problems
from wgc_mpi.readers.blocks import ParsedBlock
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.formats.matrices import MatrixReader
from wgc_mpi.readers.formula_columns import FormulaColumns
from wgc_mpi.readers.labels import Vector, with_vectors
from wgc_mpi.readers.opening import Inputs, for_training
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import InputSpec, Reader, Request
from wgc_mpi.readers.side_columns import SIDE_COLUMNS
from wgc_mpi.readers.sparse import CsrArrays
from wgc_mpi.rows import Array, Matrix, SparseRows

if TYPE_CHECKING:
    from wgc_mpi.readers.tables.table import Table

_CHECKED_ROWS = 16
NAME = Path("X")


class NamedMatrix(NamedTuple):
    """Numbers that need no reading as a table, with a distinct name for each column."""

    values: Array
    names: list[str]


class Arrays:
    """A reader of arrays that every rank has for itself.

    Only a checksum of a few rows is sent to other ranks, which compare it with their `own` arrays.
    """

    def __init__(
        self,
        own: OwnArrays,
        formula: FormulaColumns | None = None,
        expected_check: int | None = None,
    ) -> None:
        self._own, self._expected_check = own, expected_check
        own.formula = formula

    def __reduce__(self) -> tuple[Any, ...]:
        return Arrays, (self._own, self._own.formula, self._own.spot_check)

    def as_inputs(self, console: Console) -> Inputs:
        """Open the arrays as the only input of a fit, and print their notices."""
        spec, request = self.spec, self._own.request
        for notice in request.notices:
            console.say(notice)
        return Inputs([self], for_training(spec, request), request.options)

    @property
    def options(self) -> ReadOptions:
        """The options with which the arrays are read."""
        return self._own.options

    def read_with(self, options: ReadOptions) -> Reader:
        """Open the same arrays with other options."""
        return replace(self._own, options=options).reader

    @property
    def spec(self) -> InputSpec:
        """What the blocks hold."""
        return self._reader.spec

    @property
    def extent(self) -> Extent:
        """The number of rows, which must not be 0, and their mean size."""
        if not self._reader.extent.rows:
            raise InputError("X is empty")
        return self._reader.extent

    def blocks(self, span: Span) -> Iterator[ParsedBlock]:
        """Yield the rows of a span from this rank's own arrays."""
        return self._reader.blocks(span)

    @property
    def _reader(self) -> Reader:
        if self._expected_check is not None and self._expected_check != self._own.spot_check:
            raise InputError(
                "every rank must pass the same arrays, and a worker's differ from rank 0's"
            )
        return self._own.reader


@dataclass(eq=False)
class OwnArrays:
    """One rank's arrays. They are opened on first use, when an error can reach rank 0."""

    X: Any
    y: Any
    sides: Mapping[str, Any] = field(default_factory=dict)  # each an array, a column's name or None
    options: ReadOptions = field(default_factory=ReadOptions)
    formula: FormulaColumns | None = None  # which only rank 0 parses, and tells the others

    @cached_property
    def spot_check(self) -> int:
        """A checksum of the shape and a few rows, which tells most arrays apart without a pass."""
        reader = self.reader
        seen: list[Any] = [rows := reader.extent.rows, reader.spec]
        for row in np.linspace(0, rows - 1, _CHECKED_ROWS, dtype=int).tolist():
            with suppress(Problems):  # which reading will report
                for block in reader.blocks(Span(row, row + 1)):
                    seen += [zlib.crc32(_bytes_of(block.numbers)), block.labels, block.sides]
                    seen += [c.as_words() for c in (*block.words.values(), *block.keys.values())]
        return zlib.crc32(repr(seen).encode())

    @cached_property
    def request(self) -> Request:
        """The request to read X, in which a table's target and side columns may be named."""
        is_named = isinstance(self.y, str)
        sides = {side: name for side, name in self.sides.items() if isinstance(name, str)}
        options = replace(self.options, target=self.y if is_named else None, sides=sides)
        if is_named or self.y is None:
            options = options.for_formula(self.formula)
        options = replace(options, formula=self.formula)
        return Request(NAME, NAME, options, Path(), labels_in_memory=not options.target)

    @cached_property
    def reader(self) -> Reader:
        """The reader of X, as a table or as a matrix, with its targets and side columns."""
        return self.open(self.request)

    @cached_property
    def table(self) -> Table:
        """X as a table, which it must be. Its columns are converted once, when first used."""
        from wgc_mpi.readers.formats.frames import open_frame

        return open_frame(self.X, self.request)

    def open(self, request: Request) -> Reader:
        """Make the reader for a request, which may expect other kinds than X alone suggests."""
        options = request.options
        if self.y is None and not options.target:
            raise InputError("X has rows, but y is None: pass y, or name the target in a formula")
        try:
            labels = None if options.target else as_vector(self.y, "y")
            sides = {
                side: as_vector(_as_ids(values) if SIDE_COLUMNS[side].is_key else values, side)
                for side, values in self.sides.items()
                if not isinstance(values, str | None)
            }
            if is_table(self.X) and (options.flags_given() or not is_bare_matrix(self.X)):
                from wgc_mpi.readers.tables.planning import plan_reading

                return with_vectors(plan_reading(request, self.table), NAME, labels, sides)
            X, names = self.X if isinstance(self.X, NamedMatrix) else (_unmasked(self.X), None)
            features = CsrArrays.from_scipy(X) if hasattr(X, "tocsr") else np.asarray(X)
            if isinstance(features, np.ndarray) and features.dtype == object:
                features = features.astype(np.float64)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot use these arrays: {error}") from error
        is_sparse = isinstance(features, CsrArrays)
        options.allow_only(() if is_sparse else ("--missing",), NAME, "a matrix and not a table")
        return MatrixReader("X", features, labels, sides, names=names)


def is_table(X: Any) -> bool:
    """Tell whether X is a data frame or an Arrow table."""
    is_frame = hasattr(X, "iloc") or hasattr(X, "__arrow_c_stream__")
    return is_frame and hasattr(X, "columns")


def is_bare_matrix(frame: Any) -> bool:
    """Tell whether a pandas frame holds plain numbers, and has no column names to go by."""
    if not hasattr(frame, "iloc"):
        return False
    names = list(frame.columns)
    is_named = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return not is_named and all(isinstance(t, np.dtype) and t.kind in "biuf" for t in frame.dtypes)


def table_reader(frame: Any, request: Request) -> Reader:
    """Make the reader of a table in memory. This imports Arrow."""
    from wgc_mpi.readers.formats.frames import open_frame
    from wgc_mpi.readers.tables.planning import plan_reading

    return plan_reading(request, open_frame(frame, request))


def as_vector(values: Any, name: str) -> Vector:
    """Wrap a user's targets or side column. Strings in memory are always words."""
    return replace(Vector.of(np.asarray(_unmasked(values)), name), strings_are_words=True)


def _as_ids(values: Any) -> Any:
    """Spell out dates, which may mark clusters although they are neither numbers nor words."""
    array = np.asarray(_unmasked(values))
    return np.where(np.isnat(array), "", array.astype(str)) if array.dtype.kind in "mM" else array


def _unmasked(array: Any) -> Any:
    """Turn the masked values of an array into missing ones."""
    is_masked = hasattr(array, "filled") and np.ma.is_masked(array)
    return array.astype(object).filled(np.nan) if is_masked else array


def _bytes_of(rows: Matrix) -> bytes:
    if isinstance(rows, SparseRows):
        return rows.indices.tobytes() + rows.data.tobytes()
    return rows.tobytes()
