"""Columns with a vector in each cell: lists of one length, and Spark ML's vectors."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import Origin, Vectors
from wgc_mpi.readers.cells import (
    Cells,
    as_numpy,
    is_numeric,
    is_text,
    refuse,
    value_type,
    without_gaps,
)
from wgc_mpi.readers.kind import WORDS, Kind
from wgc_mpi.readers.kinds.handler import Handler, Sample
from wgc_mpi.readers.kinds.number import NumberHandler
from wgc_mpi.readers.sparse import is_ascending
from wgc_mpi.readers.spelling import NUMBER
from wgc_mpi.rows import Array, SparseRows, run_starts

_ENTRY = f"(?:{NUMBER}|nan|NaN)"
# As pandas, NumPy and Spark write them into text: [1.5, 2], [1.5 2] and (9,[0,4],[1.5,2]).
_WRITTEN = (
    r"^(?:\((?P<size>\d{1,9}), ?\[(?P<indices>(?:\d{1,9}(?:, ?\d{1,9})*)?)\], ?)?"
    rf"\[\s*(?P<values>(?:{_ENTRY}(?:[,\s]+{_ENTRY})*)?)\s*\]\)?$"
)
_SPARK_FIELDS = {"type", "size", "indices", "values"}


class VectorHandler(Handler):
    """Takes lists of numbers, Spark's vectors and their forms in text, if they have one length."""

    def of_text(self, sample: Sample) -> Kind | None:
        if not all(map(_is_written_vector, set(sample.cells))):
            return None
        return self.of_size(*size) if (size := _common_size(sample.cells)) else WORDS

    def of_rest(self, sample: Sample) -> Kind | None:
        if sample.is_text or not sample.cells or not _entry_type(value_type(sample.type)):
            return None
        return self.of_size(*size) if (size := _common_size(sample.cells)) else None

    def of_size(self, length: int, stored: int, cells: int) -> Kind | None:
        """Recognise vectors of this length, of which so many cells store so many entries."""
        return Kind("vector", length)

    def convert(self, cells: Cells, origin: Origin, name: str, kind: Kind, rules: int) -> Any:
        if hasattr(cells.type, "value_type") and _entry_type(cells.type) and not cells.null_count:
            _check_sizes(pc.list_value_length(cells), origin, name, kind)
            return _entries(cells).reshape(len(cells), kind.length or 1)
        vectors = to_vectors(cells, origin, name, kind, allow_nan=True)
        dense = np.zeros(vectors.rows.shape)
        dense[vectors.rows.owners(), vectors.rows.indices] = vectors.rows.data
        dense[vectors.gaps] = np.nan
        return dense

    def stored_type(self, declared: pa.DataType) -> str:
        return NumberHandler().stored_type(_entry_type(declared) or declared)


def _entry_type(kind: pa.DataType) -> pa.DataType | None:
    """Return the type of a vector's entries, or None if this is no type of vectors."""
    if pa.types.is_struct(kind) and {field.name for field in kind} == _SPARK_FIELDS:
        kind = kind["values"].type
    is_list = pa.types.is_nested(kind) and hasattr(kind, "value_type")
    return kind.value_type if is_list and is_numeric(kind.value_type) else None


def _is_written_vector(text: str) -> bool:
    return text.startswith(("[", "(")) and re.match(_WRITTEN, text) is not None


def _common_size(cells: list[Any]) -> tuple[int, int, int] | None:
    """Return the arguments of `of_size`, or None unless the vectors have one usable length."""
    sizes, stored = zip(*map(_size_and_entries, cells), strict=True)
    is_usable = len(set(sizes)) == 1 and 0 < sizes[0] <= limits.MAX_FEATURES
    return (sizes[0], sum(stored), len(cells)) if is_usable else None


def _size_and_entries(cell: Any) -> tuple[int, int]:
    size = None
    if isinstance(cell, dict):
        size, cell = cell["size"] if cell["type"] == 0 else None, cell["values"] or ()
    elif isinstance(cell, str) and (written := re.match(_WRITTEN, cell)):
        size, cell = written["size"], written["values"].replace(",", " ").split()
    return len(cell) if size is None else int(size), len(cell)


def to_vectors(
    cells: Cells, origin: Origin, name: str, kind: Kind, *, allow_nan: bool = False
) -> Vectors:
    """Read vectors in any of their forms as sparse rows."""
    cells = without_gaps(cells) if is_text(cells) else cells
    sizes, indices, values = _parts(cells, origin, name)
    counts = pc.list_value_length(values)
    _check_sizes(pc.coalesce(sizes.cast(pa.int64()), counts.cast(pa.int64())), origin, name, kind)
    counts, is_sparse = as_numpy(counts.fill_null(0)), as_numpy(sizes.is_valid())
    index_counts = as_numpy(pc.list_value_length(indices).fill_null(0))
    if (is_odd := is_sparse & (index_counts != counts)).any():
        raise origin.error(is_odd.argmax(), name, "the vector has not one index for each value")
    indptr, data = run_starts(counts), _entries(values).astype(np.float64, copy=False)
    places = np.arange(len(data), dtype=np.float64) - np.repeat(indptr[:-1], counts)
    places[np.repeat(is_sparse, counts)] = _entries(indices.filter(is_sparse))
    is_bad = ~((places >= 0) & (places < kind.length)) | ~(np.isfinite(data) | allow_nan)
    if is_bad.any():
        row = np.searchsorted(indptr, is_bad.argmax(), side="right") - 1
        raise origin.error(row, name, "the vector has an index past its size, or is not finite")
    rows = SparseRows(indptr, places.astype(np.int32), data, kind.length or 1)
    if not is_ascending(rows):
        row = next(row for row in range(len(rows)) if not is_ascending(rows[row : row + 1]))
        raise origin.error(row, name, "the vector's indices do not rise")
    return Vectors(rows, as_numpy(values.is_null()))


def _parts(cells: Cells, origin: Origin, name: str) -> tuple[Cells, Cells, Cells]:
    """Return the sizes, which are null for dense vectors, the indices and the values."""
    if is_text(cells):
        written = pc.extract_regex(cells, _WRITTEN)
        refuse(pc.and_(written.is_null(), cells.is_valid()), cells, origin, name, "is not a vector")
        size, indices, values = written.flatten()
        return pc.if_else(pc.equal(size, ""), None, size), _split(indices), _split(values)
    if _entry_type(cells.type) is None:
        refuse(pc.invert(cells.is_null(nan_is_null=True)), cells, origin, name, "is not a vector")
        cells = pa.nulls(len(cells), pa.list_(pa.float64()))
    if not pa.types.is_struct(cells.type):
        return pa.nulls(len(cells), pa.int64()), pa.nulls(len(cells), cells.type), cells
    parts = dict(zip((field.name for field in cells.type), cells.flatten(), strict=True))
    size = pc.if_else(pc.equal(parts["type"], 0), parts["size"], None)
    return size, parts["indices"], parts["values"]


def _split(texts: Cells) -> Cells:
    lists = pc.ascii_split_whitespace(pc.replace_substring(texts, ",", " "))
    return pc.if_else(pc.equal(texts, ""), pa.scalar([], lists.type), lists)


def _entries(lists: Cells) -> Array:
    entries = lists.flatten()
    if pa.types.is_decimal(entries.type):
        entries = entries.cast(pa.string())
    is_float = pa.types.is_floating(entries.type)
    return as_numpy(entries if is_float else entries.cast(pa.float64(), safe=False))


def _check_sizes(sizes: Cells, origin: Origin, name: str, kind: Kind) -> None:
    found = as_numpy(sizes)
    if (is_other := (found != kind.length) & ~np.isnan(found)).any():
        row = is_other.argmax()
        raise origin.error(row, name, f"the vector has {found[row]:.0f} entries, not {kind.length}")
