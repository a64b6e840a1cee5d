"""Arrow columns into numbers and words, with no Python loop over the cells."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wgc_mpi.readers import limits, spelling
from wgc_mpi.readers.blocks import Numbers, Origin, Words
from wgc_mpi.rows import Array

Cells: TypeAlias = Any  # a pyarrow.Array

_SPACING = "[ '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}]"


@dataclass(frozen=True)
class Notation:
    """How a file writes its numbers."""

    decimal: str = "."
    # The other mark groups thousands only if the user or a number such as 1,234.5 says so.
    grouped: bool = False
    advice: str = ""


PLAIN = Notation()


def filled_lines(data: bytes, first_line: int) -> tuple[Cells, Array]:
    """The trimmed lines that are not blank, and their numbers."""
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
    bounds = np.concatenate([[0], ends]).astype(np.int32)
    lines = pa.StringArray.from_buffers(len(ends), pa.py_buffer(bounds), pa.py_buffer(data))
    lines = pc.utf8_trim_whitespace(lines)
    filled = pc.not_equal(lines, "")
    return lines.filter(filled), first_line + np.flatnonzero(as_numpy(filled))


def unquote(cells: Cells) -> Cells:
    return pc.utf8_trim(cells, '"')


def as_numpy(cells: Cells) -> Array:
    """Arrow's own way imports pandas, which takes longer than reading most files."""
    kind = cells.type
    is_plain = pa.types.is_floating(kind) or pa.types.is_signed_integer(kind)
    if is_plain and isinstance(cells, pa.Array) and len(cells) and not cells.null_count:
        dtype = np.dtype(f"{'f' if pa.types.is_floating(kind) else 'i'}{kind.bit_width // 8}")
        values = np.frombuffer(cells.buffers()[1], dtype, len(cells), cells.offset * dtype.itemsize)
        values.flags.writeable = False
        return values
    return cells.to_numpy(zero_copy_only=False)


def is_text(cells: Cells) -> bool:
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


def to_numbers(cells: Cells, origin: Origin, name: str | None, notation: Notation = PLAIN) -> Array:
    """Floats, with NaN for what is missing."""
    if pa.types.is_floating(cells.type):
        return as_numpy(cells)
    if not is_text(cells):
        try:
            return as_numpy(cells.cast(pa.float64()))
        except pa.ArrowInvalid:
            row = int(np.nanargmax(np.abs(as_numpy(cells.cast(pa.float64(), safe=False)))))
            raise origin.error(row, name, f"{cells[row]} is too large to store exactly") from None
    cells = pc.utf8_trim_whitespace(cells)
    missing = pc.is_in(cells, pa.array(spelling.MISSING_NUMBERS, cells.type))
    plain = pc.if_else(missing, None, cells)
    if notation.decimal == ".":
        try:
            return as_numpy(plain.cast(pa.float64()))
        except pa.ArrowInvalid:
            pass
    if pc.all(pc.match_substring_regex(plain, "(?i)^(true|false)$")).as_py():
        return as_numpy(plain.cast(pa.bool_()).cast(pa.float64()))  # a Parquet column, as text
    plain = _respelled(plain, notation)
    valid = pc.match_substring_regex(plain, f"^(?:{spelling.NUMBER}|{spelling.INFINITY})$")
    if (row := pc.index(valid, False).as_py()) >= 0:
        raise origin.error(row, name, _not_a_number(cells[row].as_py(), notation))
    return as_numpy(pc.utf8_ltrim(plain, "+").cast(pa.float64()))


def _respelled(cells: Cells, notation: Notation) -> Cells:
    """Numbers as spreadsheets and Fortran write them, in the form that Arrow parses."""
    decimal, other = (r"\.", ",") if notation.decimal == "." else (",", r"\.")
    gap = f"(?:{_SPACING}|{other})" if notation.grouped else _SPACING
    cells = pc.replace_substring(cells, "\N{MINUS SIGN}", "-")
    grouped = pc.match_substring_regex(cells, rf"^[+-]?[1-9]\d?\d?({gap}\d\d\d)+({decimal}\d*)?$")
    if pc.any(grouped).as_py():
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, gap, ""), cells)
    if notation.decimal == ",":
        # A point that is left over must not pass for a decimal point.
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
    return pc.replace_substring_regex(cells, r"(\.\d*)[dD]([+-]\d)", r"\1e\2")


def _not_a_number(text: str, notation: Notation) -> str:
    problem = f"{text[:60]!r} is not a number"
    other_mark = "," if notation.decimal == "." else "."
    if notation.advice and other_mark in text and spelling.is_number(_digits(text)):
        return f"{problem}; name the decimal mark with --decimal . or --decimal ,"
    return problem + notation.advice


def _digits(text: str) -> str:
    return text.replace(",", "").replace(".", "")


def to_labels(
    cells: Cells, origin: Origin, name: str | None, notation: Notation = PLAIN
) -> Numbers:
    values = to_numbers(cells, origin, name, notation).astype(np.float64, copy=False)
    if pa.types.is_boolean(cells.type):
        return Numbers(values, {"False": 0, "True": 1})
    # Twice the limit leaves room for classes that are filtered out later.
    if not is_text(cells) or len(np.unique(values)) > 2 * limits.MAX_NUMERIC_CLASSES:
        return Numbers(values)
    typed = pc.utf8_trim_whitespace(cells.filter(~np.isnan(values))).unique()
    meanings = to_numbers(typed, origin, name, notation).tolist()
    return Numbers(values, dict(zip(typed.to_pylist(), meanings, strict=True)))


def to_words(cells: Cells, *, marks_are_words: bool = False) -> Words:
    """With `marks_are_words`, only an empty cell is missing, and NA is a word like any other."""
    if pa.types.is_floating(cells.type):
        return Numbers(as_numpy(cells)).as_words()
    encoded = cells.dictionary_encode()
    texts = [tidy(str(text)) for text in encoded.dictionary.to_pylist()]
    gaps = ("",) if marks_are_words else spelling.MISSING_WORDS
    codes = np.array([*(-1 if text in gaps else code for code, text in enumerate(texts)), -1])
    indices = encoded.indices.fill_null(-1) if encoded.null_count else encoded.indices
    return Words(codes.astype(np.int32)[as_numpy(indices)], texts)


def tidy(text: str) -> str:
    """Names and words are equal if they look equal: macOS stores accents as separate marks."""
    return unicodedata.normalize("NFC", text).strip()
