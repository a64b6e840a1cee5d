"""What dates, times of day and durations share: each is counted in seconds, and then scaled."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wgc_mpi.readers.blocks import Origin
from wgc_mpi.readers.cells import Cells, as_numpy, is_text, refuse, without_gaps
from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.kinds.handler import Handler
from wgc_mpi.readers.kinds.time_patterns import ZONES, from_java
from wgc_mpi.rows import Array

_DAY_SECONDS = 86400
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ONE_MONTH = np.timedelta64(1, "M")
_FIRST_SHORT_YEAR = 69  # as in POSIX, 68 is 2068


class TimeHandler(Handler):
    """Converts Arrow's types of time by counting their ticks, and text by regular expressions."""

    unit_seconds = _DAY_SECONDS

    @abstractmethod
    def patterns(self, kind: Kind) -> tuple[list[str], str]:
        """Return the patterns to try in turn, and what to say of a cell that fits none."""

    def can_count(self, declared: pa.DataType) -> bool:
        """Tell whether the ticks of this type are values of this kind."""
        return pa.types.is_time(declared) or pa.types.is_duration(declared)

    def cast(self, texts: Cells) -> Cells:
        """Let Arrow parse the texts if it can, which is quicker than the patterns."""
        return texts

    def convert(self, cells: Cells, origin: Origin, name: str, kind: Kind, rules: int) -> Array:
        if is_text(cells):
            cells = without_gaps(cells) if kind.pattern else self.cast(without_gaps(cells))
        if self.can_count(cells.type):
            return _count(cells, self.unit_seconds)
        seconds, problem = np.full(len(cells), np.nan), f"is not a {kind.name}"
        if is_text(cells):
            patterns, problem = _as_declared(kind.pattern) if kind.pattern else self.patterns(kind)
            for pattern in patterns:
                if len(rows := np.flatnonzero(np.isnan(seconds) & as_numpy(cells.is_valid()))):
                    seconds[rows] = _parse(cells.take(rows), pattern)
        is_filled = pc.invert(cells.is_null(nan_is_null=True))
        refuse(pc.and_(is_filled, np.isnan(seconds)), cells, origin, name, problem)
        return seconds / self.unit_seconds


def _as_declared(java_pattern: str) -> tuple[list[str], str]:
    if pattern := from_java(java_pattern):
        return [pattern], f"does not fit the date pattern {java_pattern!r}"
    return [], f"cannot be read by the date pattern {java_pattern!r}"


def has_time_type(cells: Cells) -> bool:
    """Tell whether the cells are Arrow's dates, timestamps, times or durations."""
    return pa.types.is_temporal(cells.type) and not pa.types.is_interval(cells.type)


def time_words(cells: Cells) -> Cells:
    """Turn times into levels that depend on neither their resolution nor their time zone."""
    if pa.types.is_duration(cells.type):
        return pa.array(_count(cells, 1))
    if pa.types.is_timestamp(cells.type):
        cells = cells.cast(pa.timestamp(cells.type.unit))
    texts = pc.replace_substring_regex(cells.cast(pa.string()), r"\.0*$|(\.\d*[1-9])0*$", r"\1")
    return pc.replace_substring(texts, " 00:00:00", "")


def _count(cells: Cells, unit_seconds: int) -> Array:
    """Count units. Whole ones and the rest go apart, so that all resolutions give the same."""
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("s"), safe=False)
    ticks = cells.view(pa.int64() if cells.type.bit_width == 64 else pa.int32())
    per_unit = unit_seconds * _TICKS[cells.type.unit]
    whole, rest = np.divmod(as_numpy(ticks.fill_null(0) if ticks.null_count else ticks), per_unit)
    values = whole + rest / per_unit
    return np.where(as_numpy(ticks.is_null()), np.nan, values) if ticks.null_count else values


def _parse(texts: Cells, pattern: str) -> Array:
    """Return seconds, or NaN for what does not fit. Arrow's strptime would take 31 February."""
    found = pc.extract_regex(texts, pattern)
    if found.null_count == len(found):
        return np.full(len(found), np.nan)
    parts = {field.name: part for field, part in zip(found.type, found.flatten(), strict=True)}

    def number(name: str, default: float = 0) -> Array:
        if name not in parts:
            return np.full(len(found), float(default))
        part = pc.replace_substring(parts[name], ",", ".")
        values = pc.if_else(pc.equal(part, ""), None, part).cast(pa.float64())
        return as_numpy(values.fill_null(default))

    def starts(name: str, letter: str) -> Array:
        return as_numpy(pc.starts_with(parts[name], letter, ignore_case=True).fill_null(False))

    is_valid, hours, days = as_numpy(found.is_valid()), number("hour"), number("day")
    if "half" in parts:
        hours = np.where(starts("half", "a"), hours % 12, hours)
        hours = np.where(starts("half", "p"), hours % 12 + 12, hours)
    if "year" in parts:
        years, months, days = number("year", 1970), number("month", 1) - 1, number("day", 1) - 1
        is_short = as_numpy(pc.equal(pc.utf8_length(parts["year"]), 2).fill_null(False))
        years = years + is_short * np.where(years < _FIRST_SHORT_YEAR, 2000, 1900)
        if "name" in parts:
            names = pc.utf8_lower(pc.utf8_slice_codeunits(parts["name"], 0, 3))
            months = as_numpy(pc.index_in(names, pa.array(_MONTHS)).fill_null(0))
        month = ((years - 1970) * 12 + months).astype(np.int64).astype("M8[M]")
        first, following = (m.astype("M8[D]").astype(np.int64) for m in (month, month + _ONE_MONTH))
        is_valid, days = is_valid & (first + days < following), first + days
        if "day_of_year" in parts:
            days = days + number("day_of_year") - 1
            is_valid = is_valid & (days < (month + 12 * _ONE_MONTH).astype("M8[D]").astype(int))
        ahead = number("zone") + number("zone_minute") / 60
        places = pc.index_in(pc.utf8_lower(parts["place"]), pa.array(["", *ZONES]))
        # Other names, such as CST and IST, stand for several zones.
        named = np.array([0, *ZONES.values(), np.nan])[as_numpy(places.fill_null(-1))]
        hours = hours + np.where(starts("sign", "-"), ahead, -ahead) - named
    seconds = days * _DAY_SECONDS + hours * 3600 + number("minute") * 60 + number("second")
    seconds = seconds + number("millisecond") / 1000
    return np.where(is_valid, seconds, np.nan)
