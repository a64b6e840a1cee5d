"""Whole columns as CSV text. Arrow does the bulk, and Python only the cells that need more."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wgc_mpi.readers.cells import Cells, as_arrow, as_numpy, as_strings, string_parts
from wgc_mpi.readers.tables.table import plain_cells
from wgc_mpi.rows import Array
from wgc_mpi.runs.csv_text import text_cell

_MAY_NEED_CARE = r'^[=@\t\r]|^[+-]\d*\.?\d*[^\d.]|^[+-].*\..*\.|[",\r\n]'


def column_text(cells: Cells) -> Cells:
    """Return finished CSV cells, as large strings. Nulls stay nulls."""
    cells = plain_cells(cells)
    if pa.types.is_float64(cells.type):
        return _float_text(cells)
    if pa.types.is_float16(cells.type):
        cells = cells.cast(pa.float32())
    if pa.types.is_nested(cells.type):
        lists = cells.to_pylist()
        cells = as_strings(["" if x is None else json.dumps(x, default=str) for x in lists])
    text = cells.cast(pa.large_string())
    if pa.types.is_integer(cells.type):
        return text
    return _rewritten(text, pc.match_substring_regex(text, _MAY_NEED_CARE), text, text_cell)


def joined_lines(columns: Sequence[Cells]) -> bytes:
    """Join columns of finished cells into lines. A null leaves its cell empty."""
    comma, line_feed, nothing = as_strings([",", "\n", ""])
    lines = pc.binary_join_element_wise(*columns, comma, null_handling="replace")
    return string_parts(pc.binary_join_element_wise(lines, nothing, line_feed))[1].tobytes()


def table_lines(columns: Sequence[list[str] | Array]) -> bytes:
    """Write columns of words or floats as lines. NaN leaves its cell empty."""
    cells = [as_strings(own) if isinstance(own, list) else as_arrow(own) for own in columns]
    known = [pc.if_else(own.is_null(nan_is_null=True), pa.nulls(1)[0], own) for own in cells]
    return joined_lines(list(map(column_text, known)))


def _float_text(cells: Cells) -> Cells:
    """Write floats as Python does: with the fewest digits that give the same number again."""
    size = np.abs(as_numpy(cells))
    # Arrow finds the same digits, but has other rules for the exponent and for whole numbers.
    is_odd = (size == np.floor(size)) | (size >= 1e9) | ((size < 1e-4) & (size >= 1e-10))
    return _rewritten(cells.cast(pa.large_string()), as_arrow(is_odd), cells, repr)


def _rewritten(text: Cells, marked: Cells, source: Cells, write: Callable[[Any], str]) -> Cells:
    if not len(chosen := source.filter(marked)):
        return text
    return pc.replace_with_mask(text, marked, as_strings(list(map(write, chosen.to_pylist()))))
