"""A user's arrays or table as input. Arrays are not copied, unless they are sparse but not CSR."""

from __future__ import annotations

import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.errors import InputError, Problems
from wgc_mpi.keywords import in_keywords
from wgc_mpi.readers.blocks import Block, Origin
from wgc_mpi.readers.diagnosis import Findings, listing_problems, rehearse_training
from wgc_mpi.readers.formats.matrices import MatrixReader
from wgc_mpi.readers.labels import Vector, with_vectors
from wgc_mpi.readers.offsets import check_terms, lacking_term, total_offsets
from wgc_mpi.readers.opening import Inputs, for_training
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.prediction import encoded_batches
from wgc_mpi.readers.reader import Layout, Part, Reader, Request
from wgc_mpi.readers.sparse import CsrArrays
from wgc_mpi.rows import Array, Batch, Matrix, SparseRows
from wgc_mpi.schema import Column, Schema

_GLANCED_ROWS = 16
_NAME = Path("X")


class NamedMatrix(NamedTuple):
    """Numbers that need no reading as a table, with a distinct name for each column."""

    values: Array
    names: list[str]


class Arrays:
    """A reader. Only a glance at its arrays travels, for each rank to compare with its `own`."""

    group_starts = None

    def __init__(self, own: OwnArrays, expected_glance: int | None = None) -> None:
        self._own, self._expected_glance = own, expected_glance

    def __reduce__(self) -> tuple[Any, ...]:
        return Arrays, (self._own, self._own.glance)

    def as_inputs(self, console: Console) -> Inputs:
        layout, request = self.layout, self._own.request
        for notice in request.notices:
            console.say(notice)
        return Inputs([self], for_training(layout, request), request.options, [0])

    def listing_problems(self) -> AbstractContextManager[None]:
        def rehearse(options: ReadOptions) -> Findings:
            return rehearse_training([replace(self._own, options=options).reader], options)

        return listing_problems(rehearse, self._own.options)

    @property
    def layout(self) -> Layout:
        return self._reader.layout

    @property
    def rows(self) -> int:
        if not (rows := self._reader.rows):
            raise InputError("X is empty")
        return rows

    @property
    def row_bytes(self) -> float:
        features = getattr(self._reader, "features", None)
        if isinstance(features, CsrArrays):
            return 8 + 12 * features.data.shape[0] / self.rows
        dtype = self.layout.dtype if features is None else features.dtype
        return (self.layout.width or 1) * np.dtype(dtype).itemsize

    def parts(self) -> Iterator[Part]:
        return self._reader.parts()

    def blocks(self, start: int, stop: int) -> Iterator[Block]:
        return self._reader.blocks(start, stop)

    @property
    def _reader(self) -> Any:
        if self._expected_glance is not None and self._expected_glance != self._own.glance:
            raise InputError(
                "every rank must pass the same arrays, and a worker's differ from rank 0's"
            )
        return self._own.reader


@dataclass(eq=False)
class OwnArrays:
    """They are looked at only on first use, when an error can reach rank 0."""

    X: Any
    y: Any
    weights: Any = None
    options: ReadOptions = field(default_factory=ReadOptions)
    offset: Any = None
    exposure: Any = None

    @cached_property
    def glance(self) -> int:
        """At the shape and a few rows, which tells most arrays apart without a pass over them."""
        reader = self.reader
        seen: list[Any] = [reader.rows, reader.layout]
        for row in np.linspace(0, reader.rows - 1, _GLANCED_ROWS, dtype=int).tolist():
            with suppress(Problems):  # which reading will report
                for block in reader.blocks(row, row + 1):
                    seen += [zlib.crc32(_bytes_of(block.numbers)), block.labels, block.weights]
                    seen += [*block.words.values(), *block.offset_terms.values()]
        return zlib.crc32(repr(seen).encode())

    @cached_property
    def request(self) -> Request:
        """A table's target, weights and offsets may be named."""
        named = {"target": self.y, "weights": self.weights, **self._offset_terms}
        columns: dict[str, Any] = {k: name for k, name in named.items() if isinstance(name, str)}
        options = replace(self.options, **columns)
        return Request(_NAME, _NAME, options, Path(), labels_in_memory="target" not in columns)

    @property
    def _offset_terms(self) -> dict[str, Any]:
        return {"offset": self.offset, "exposure": self.exposure}

    @cached_property
    def reader(self) -> Any:
        options = self.request.options
        try:
            labels = None if options.target else _vector(self.y, "y")
            is_apart = self.weights is not None and not options.weights
            weights = _vector(self.weights, "weights") if is_apart else None
            terms = {
                role: _vector(values, role)
                for role, values in self._offset_terms.items()
                if not isinstance(values, str | None)
            }
            if is_table(self.X) and (options.flags_given() or not _is_bare_matrix(self.X)):
                return with_vectors(
                    _table_reader(self.X, self.request), _NAME, labels, weights, terms
                )
            X, names = self.X if isinstance(self.X, NamedMatrix) else (_unmasked(self.X), None)
            features = CsrArrays.from_scipy(X) if hasattr(X, "tocsr") else np.asarray(X)
            if isinstance(features, np.ndarray) and features.dtype == object:
                features = features.astype(np.float64)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot use these arrays: {error}") from error
        is_sparse = isinstance(features, CsrArrays)
        options.allow_only(() if is_sparse else ("--missing",), _NAME, "a matrix and not a table")
        return MatrixReader("X", features, labels, weights, offset_terms=terms, names=names)


def is_table(X: Any) -> bool:
    is_frame = hasattr(X, "iloc") or hasattr(X, "__arrow_c_stream__")
    return is_frame and hasattr(X, "columns")


def _is_bare_matrix(frame: Any) -> bool:
    """A pandas frame of plain numbers, whose columns have no names to go by."""
    if not hasattr(frame, "iloc"):
        return False
    names = list(frame.columns)
    is_named = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return not is_named and all(isinstance(t, np.dtype) and t.kind in "biuf" for t in frame.dtypes)


def _table_reader(frame: Any, request: Request) -> Reader:
    from wgc_mpi.readers.formats.frames import open_frame
    from wgc_mpi.readers.tables.planning import plan_reading

    return plan_reading(request, open_frame(frame, request))


def table_batches(
    frame: Any, schema: Schema, options: ReadOptions, terms_apart: Collection[str]
) -> Iterator[Batch] | None:
    """A table's rows for a model. None for a mere matrix, whose columns count in order.

    The offset terms whose values the caller has are not looked for in the table.
    """
    sources = {
        role: None if role in terms_apart else c for role, c in schema.offset_columns.items()
    }
    schema = replace(schema, offset_columns=sources)
    names = list(getattr(frame, "column_names", None) or getattr(frame, "columns", ()))
    features, columns = schema.feature_names() or [], schema.columns or []
    are_plain = not any(column.kind or column.unit or column.convention for column in columns)
    are_numbered = are_plain and all(map(str.isdecimal, features))
    if columns:
        is_matrix = len(names) == schema.width and (are_numbered or _is_bare_matrix(frame))
    else:
        is_matrix = not any(column and column.name in names for column in sources.values())
    if is_matrix and not options.offset_names:
        return None
    if set(features) <= set(names) and features != [column.name for column in columns]:
        schema = replace(schema, columns=list(map(Column, features)), header=features)  # as encoded
    request = Request(_NAME, _NAME, options, Path(), expected=Layout.of(schema))
    request = replace(request, predicting=True, labels_in_memory=True)
    advice = "the value is missing (empty or NaN); fill it in, or train with --missing"
    reader, console = _table_reader(frame, request), Console(reword=in_keywords)
    require_terms(schema, {*terms_apart, *reader.layout.offset_columns})
    while request.notices:  # each tells of a difference from training
        console.warn(request.notices.pop(0))
    return encoded_batches(reader, request, schema, console, advice)


def require_terms(schema: Schema, found: Collection[str]) -> None:
    if lack := lacking_term(schema, found):
        role, problem = lack
        raise InputError(
            f"{problem}; pass `{role}`: a value for each row, a column's name, or one number, "
            f"such as {role}={int(role == 'exposure')} for none"
        )


def offsets_from(terms: Mapping[str, Any], rows: int) -> Array | None:
    """Each term has a value for each row of a prediction, or one for all."""
    arrays = {}
    for role, values in terms.items():
        try:
            vector = _vector(np.full(rows, values) if np.ndim(values) == 0 else values, role)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot use `{role}`: {error}") from error
        vector.check_length(rows, _NAME)
        arrays[role] = vector.as_numbers(slice(None), f"{role}s")
    check_terms(arrays, Origin.of_rows(_NAME, 0, rows))
    return total_offsets(arrays)


def _vector(values: Any, name: str) -> Vector:
    return replace(Vector.of(np.asarray(_unmasked(values)), name), strings_are_words=True)


def _unmasked(array: Any) -> Any:
    """A masked value is a missing one."""
    is_masked = hasattr(array, "filled") and np.ma.is_masked(array)
    return array.astype(object).filled(np.nan) if is_masked else array


def _bytes_of(rows: Matrix) -> bytes:
    if isinstance(rows, SparseRows):
        return rows.indices.tobytes() + rows.data.tobytes()
    return rows.tobytes()
