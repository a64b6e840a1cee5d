"""Arrow columns into numbers and words, with no Python loop over the cells."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wgc_mpi.readers import limits, spelling
from wgc_mpi.readers.blocks import Categories, Numbers, Origin
from wgc_mpi.readers.kind import NUMBER, WORDS, Kind
from wgc_mpi.rows import Array, run_starts
from wgc_mpi.schema import FIRST_RULES, RULES, SECOND_RULES

Cells: TypeAlias = Any  # a pyarrow.Array

# Arrow's own allocator is quicker for passing buffers, but keeps the memory of lasting ones.
_LASTING = pa.system_memory_pool()
_SPACE = "[ \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}]"
_GAP = _SPACE + "|['\N{RIGHT SINGLE QUOTATION MARK}]"
_DASH = "[-\N{EN DASH}]"
# Latin, Cyrillic and Chinese letters that have no other Unicode form, with single spaces between.
_LETTERS = r"[!-~\x{A1}-\x{AC}\x{AE}-\x{2FF}\x{400}-\x{482}\x{4E00}-\x{9FFF}]+"
_TIDY = rf"^{_LETTERS}(?: {_LETTERS})*$"
_RESPELLINGS = (
    (rf"(\d)[.,]{_DASH}+$", r"\1"),  # 12,- has no cents
    (r"^\(([^-+]*)\)$", r"-\1"),  # accountants' negatives
    (r"^(\d[^-]*)-$", r"-\1"),
    (r"([.,]\d*)[dD]([+-]\d)", r"\1e\2"),  # Fortran's exponents
)


def filled_lines(data: bytes, first_line: int) -> tuple[Cells, Array]:
    """Return the trimmed lines that are not blank, and their line numbers."""
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
    bounds = np.concatenate([[0], ends]).astype(np.int32)
    lines = pa.StringArray.from_buffers(len(ends), pa.py_buffer(bounds), pa.py_buffer(data))
    lines = pc.utf8_trim_whitespace(lines)
    filled = pc.binary_length(lines).cast(pa.bool_())
    return lines.filter(filled), first_line + np.flatnonzero(as_numpy(filled))


def unquote(cells: Cells) -> Cells:
    """Remove double quotes from both ends of each cell."""
    return pc.utf8_trim(cells, '"')


def as_numpy(cells: Cells) -> Array:
    """View or copy an Arrow array. Arrow's own way imports pandas, which takes half a second."""
    kind = cells.type
    if not isinstance(cells, pa.Array) or not len(cells):
        return cells.to_numpy(zero_copy_only=False)
    if pa.types.is_boolean(kind) and not cells.null_count:
        return as_numpy(cells.cast(pa.int8())).astype(bool)
    if pa.types.is_floating(kind) or (pa.types.is_signed_integer(kind) and not cells.null_count):
        dtype = np.dtype(f"{'f' if pa.types.is_floating(kind) else 'i'}{kind.bit_width // 8}")
        values = np.frombuffer(cells.buffers()[1], dtype, len(cells), cells.offset * dtype.itemsize)
        values.flags.writeable = False
        return np.where(as_numpy(cells.is_null()), np.nan, values) if cells.null_count else values
    return cells.to_numpy(zero_copy_only=False)


def as_arrow(values: Array) -> Cells:
    """View a vector of numbers, or copy one of flags, without importing pandas."""
    if values.dtype == bool:
        return as_arrow(values.view(np.int8)).cast(pa.bool_())
    buffers = [None, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def as_strings(texts: Sequence[str]) -> Cells:
    """Make an Arrow array of large strings, without importing pandas."""
    data = "".join(texts).encode(errors="replace")
    lengths = map(len, texts if data.isascii() else (t.encode(errors="replace") for t in texts))
    ends = run_starts(np.fromiter(lengths, np.int64, len(texts)))
    return pa.LargeStringArray.from_buffers(len(texts), pa.py_buffer(ends), pa.py_buffer(data))


def string_parts(strings: Cells) -> tuple[Array, Array]:
    """Return where each of these large strings starts, followed by the end, and their bytes."""
    _, starts, data = strings.buffers()
    if not (len(strings) and data):
        return np.zeros(len(strings) + 1, np.int64), np.empty(0, np.uint8)
    ends = np.frombuffer(starts, np.int64, len(strings) + 1, 8 * strings.offset)
    return ends, np.frombuffer(data, np.uint8, ends[-1])


def is_text(cells: Cells) -> bool:
    """Tell whether the cells are strings."""
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


def value_type(declared: pa.DataType) -> pa.DataType:
    """Return the type of the values behind a dictionary, run-end or extension type."""
    if isinstance(declared, pa.BaseExtensionType):
        return value_type(declared.storage_type)
    is_encoded = pa.types.is_dictionary(declared) or pa.types.is_run_end_encoded(declared)
    return value_type(declared.value_type) if is_encoded else declared


def is_numeric(kind: pa.DataType) -> bool:
    """Tell whether a type holds floats, integers, flags or decimals."""
    checks = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    return any(check(kind) for check in checks)


def without_gaps(cells: Cells) -> Cells:
    """Trim cells of text, and turn the marks of missing values into nulls."""
    cells = pc.utf8_trim_whitespace(cells)
    is_gap = pc.is_in(cells, as_strings(spelling.MISSING_NUMBERS).cast(cells.type))
    return pc.if_else(is_gap, pa.nulls(1, cells.type)[0], cells)


def refuse(marked: Cells, cells: Cells, origin: Origin, name: str | None, problem: str) -> None:
    """Raise an error for the first marked cell, if there is one. `problem` follows its value."""
    if pc.any(marked).as_py():
        row = pc.index(marked, True).as_py()
        raise origin.error(row, name, f"{str(cells[row])[:60]!r} {problem}")


def to_numbers(cells: Cells, origin: Origin, name: str | None, kind: Kind = NUMBER) -> Array:
    """Convert cells of any type to floats, with NaN for gaps. The kind says how text is written."""
    if pa.types.is_floating(cells.type):
        return as_numpy(cells)
    if not is_text(cells):
        if not is_numeric(cells.type):
            refuse(cells.is_valid(), cells, origin, name, "is not a number")
            return np.full(len(cells), np.nan)
        try:
            return as_numpy(cells.cast(pa.float64()))
        except pa.ArrowInvalid:
            row = int(np.nanargmax(np.abs(as_numpy(cells.cast(pa.float64(), safe=False)))))
            raise origin.error(row, name, f"{cells[row]} is too large to store exactly") from None
    if kind.unit != "%" and kind.convention != ",":
        with suppress(pa.ArrowInvalid):
            return as_numpy(cells.cast(pa.float64()))
    cells = without_gaps(cells)
    if kind.has_flags:
        cells = pc.replace_substring_regex(cells, f"^{spelling.TRUE}$", "1")
        cells = pc.replace_substring_regex(cells, f"^{spelling.FALSE}$", "0")
    if kind.unit == "%":
        cells = pc.replace_substring(cells, spelling.WIDE_PERCENT, "%")
    elif kind.convention != ",":
        try:
            return as_numpy(cells.cast(pa.float64()))
        except pa.ArrowInvalid:
            pass
    plain = _respelled(cells, kind)
    valid = pc.match_substring_regex(plain, f"^(?:{spelling.NUMBER}|{spelling.INFINITY})$")
    if (row := pc.index(valid, False).as_py()) >= 0:
        raise origin.error(row, name, _not_a_number(cells[row].as_py(), kind))
    numbers = pc.utf8_ltrim(plain, "+").cast(pa.float64())
    if kind.unit != "%":
        return as_numpy(numbers)
    is_bare = pc.and_(pc.invert(pc.match_substring(cells, "%")), pc.not_equal(numbers, 0))
    refuse(is_bare, cells, origin, name, "has no % sign, unlike the others")
    return as_numpy(numbers) / 100


def _respelled(cells: Cells, kind: Kind) -> Cells:
    """Rewrite numbers as people and spreadsheets write them into the form that Arrow parses."""
    cells = pc.replace_substring(cells, spelling.MINUS, "-")
    if kind.unit:
        unit = rf"{_SPACE}*\Q{kind.unit}\E{_SPACE}*"
        cells = pc.replace_substring_regex(cells, rf"^([-+(]?){unit}|{unit}(\)?)$", r"\1\2")
        cells = pc.replace_substring_regex(cells, f"^{_DASH}$", "0")  # an accountant's zero
    for pattern, plain in _RESPELLINGS:
        cells = pc.replace_substring_regex(cells, pattern, plain)
    decimal, other = (",", r"\.") if kind.convention == "," else (r"\.", ",")
    gap = f"(?:{_GAP}|{other})"
    # India groups by hundreds, above the first thousand.
    groups = rf"(\d?\d?({gap}\d\d\d)+|\d?({gap}\d\d)+{gap}\d\d\d)"
    grouped = pc.match_substring_regex(cells, rf"^[+-]?[1-9]{groups}({decimal}\d*)?$")
    if not kind.grouped:
        grouped = pc.and_not(grouped, pc.match_substring_regex(cells, rf"^[+-]?\d+{other}\d+$"))
    if pc.any(grouped).as_py():
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, gap, ""), cells)
    if kind.convention == ",":
        # A point that is left over must not pass for a decimal point.
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
    return cells


def _not_a_number(text: str, kind: Kind) -> str:
    rest, unit = spelling.split_unit(text)
    if unit not in ("", kind.unit) and spelling.meant_as_number(text):
        return f"{text[:60]!r} has another unit than the first rows ({kind.unit or 'none'})"
    problem, other_mark = f"{text[:60]!r} is not a number", "." if kind.convention == "," else ","
    digits = rest.replace(",", "").replace(".", "")
    if kind.convention and other_mark in text and spelling.is_number(digits):
        return f"{problem}; name the decimal mark with --decimal . or --decimal ,"
    return problem


def to_labels(cells: Cells, origin: Origin, name: str | None, kind: Kind = NUMBER) -> Numbers:
    """Convert cells to numeric targets. If these may be classes, keep their spellings too."""
    values = to_numbers(cells, origin, name, kind).astype(np.float64, copy=False)
    if pa.types.is_boolean(cells.type):
        return Numbers(values, {"False": 0, "True": 1})
    # Twice the limit leaves room for classes that are filtered out later.
    if not is_text(cells) or len(np.unique(values)) > 2 * limits.MAX_NUMERIC_CLASSES:
        return Numbers(values)
    typed = without_gaps(cells.unique()).drop_null()
    meanings = to_numbers(typed, origin, name, kind).tolist()
    spellings = zip(typed.to_pylist(), meanings, strict=True)
    return Numbers(values, {text: value for text, value in spellings if not math.isnan(value)})


def to_categories(cells: Cells, kind: Kind = WORDS, *, rules: int = RULES) -> Categories:
    """Read cells of any type as words. The kind says which marks stand for a gap."""
    if pa.types.is_float32(cells.type) and rules > SECOND_RULES:
        cells = cells.cast(pa.string()).cast(pa.float64())  # so that 0.1 is spelled 0.1
    if pa.types.is_floating(cells.type):
        words = Numbers(as_numpy(cells)).as_words()
        return Categories(words.codes, as_strings(words.texts))
    encoded = dictionary_encoded(cells)
    levels = encoded.dictionary
    if not (is_text(levels) or pa.types.is_integer(levels.type)):
        levels = as_strings(list(map(str, levels.to_pylist())))
    levels = _tidied(pc.cast(levels, pa.large_string(), memory_pool=_LASTING), rules)
    gaps = [""] if kind.keeps_marks else [*spelling.MISSING_WORDS]
    if rules > SECOND_RULES and not kind.keeps_marks:
        gaps += spelling.SPSS_GAPS + spelling.DOTTED_GAPS * kind.has_dotted_gaps
    gap = as_arrow(np.array([-1], np.int32))[0]
    codes = as_numpy(encoded.indices.fill_null(gap) if encoded.null_count else encoded.indices)
    is_short = np.diff(string_parts(levels)[0]).min(initial=99) <= max(map(len, gaps))
    if is_short and (is_gap := as_numpy(pc.is_in(levels, as_strings(gaps)))).any():
        codes = np.where(is_gap[codes], -1, codes)
    return Categories(codes, levels)


def dictionary_encoded(cells: Cells) -> Cells:
    """Return the distinct cells as a `dictionary`, and each cell's position in it as `indices`."""
    return pc.dictionary_encode(cells, memory_pool=_LASTING)


def _tidied(levels: Cells, rules: int) -> Cells:
    """Even out spaces and Unicode forms. Only the levels that need it go through Python."""
    data = string_parts(levels)[1]
    if not len(data) or (data.min() > ord(" ") and data.max() <= ord("~")):
        return levels
    is_odd = pc.invert(pc.match_substring_regex(levels, _TIDY))
    tidy = spelling.tidy if rules == FIRST_RULES else spelling.evenly_spaced
    tidied = as_strings(list(map(tidy, levels.filter(is_odd).to_pylist())))
    return pc.replace_with_mask(levels, is_odd, tidied) if len(tidied) else levels
