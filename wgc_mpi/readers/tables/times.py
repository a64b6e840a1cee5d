"""Dates as days since 1970 in UTC, times of day as shares of a day, and durations as seconds."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wgc_mpi.readers.blocks import Origin
from wgc_mpi.readers.cells import Cells, as_numpy, is_text, refuse, without_gaps
from wgc_mpi.readers.kind import Kind
from wgc_mpi.rows import Array

_DAY_SECONDS = 86400
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ONE_MONTH = np.timedelta64(1, "M")
_FIRST_SHORT_YEAR = 69  # as in POSIX, 68 is 2068

# The patterns suit both Python's and Arrow's engine.
_DAY, _MONTH = r"(?P<day>0?[1-9]|[12]\d|3[01])", r"(?P<month>0?[1-9]|1[0-2])"
_YEAR, _ANY_YEAR = r"(?P<year>1[5-9]\d\d|2\d\d\d|9999|0001)", r"(?P<year>[12]\d\d\d|9999|\d\d)"
_NAME = (
    r"(?P<name>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_SECONDS = r":(?P<minute>[0-5]\d)(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?"
_BLANK = "[ \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}]?"
_HOUR, _HALF = r"(?P<hour>[01]?\d|2[0-4])", rf"(?:{_BLANK}(?P<half>[ap])\.?m\.?)?"
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_OFFSET = r"(?: ?(?P<sign>[+-])(?P<zone>[01]\d):?(?P<zone_minute>[0-5]\d)?)?"
_ZONE = rf"(?: ?(?P<place>z|[a-z][a-z][a-z]?t|utc))?{_OFFSET}"
_WEEKDAY, _TH = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?", "(?:st|nd|rd|th)?"
_CLEAR_DATES = (
    f"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
    f"{_WEEKDAY}{_DAY}{_TH}[-/. ]*{_NAME}[-/, ]*{_ANY_YEAR}",
    f"{_WEEKDAY}{_NAME}[-/ ]{_DAY}{_TH}[-/, ]+{_ANY_YEAR}",
    f"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}",
    f"{_YEAR}[年년] ?{_MONTH}[月월] ?{_DAY}[日일]",
)
_DIGITS = rf"{_YEAR}(?P<month>0[1-9]|1[0-2])(?P<day>0[1-9]|[12]\d|3[01])"
_OTHER_DATES = (
    rf"(?i)^{_DIGITS}t(?P<hour>[0-2]\d)(?P<minute>[0-5]\d)(?P<second>[0-5]\d)?{_ZONE}$",
    f"(?i)^{_WEEKDAY}{_NAME} +{_DAY} {_HOUR}{_SECONDS}{_ZONE} {_YEAR}$",  # as C's ctime
)
ORDERS = {
    "day-first": rf"{_DAY}(?:[-/]|\. ?){_MONTH}(?:[-/]|\. ?){_ANY_YEAR}",
    "month-first": rf"{_MONTH}[-/.]{_DAY}[-/.]{_ANY_YEAR}",
    "year-first": rf"(?P<year>\d\d)[-/.]{_MONTH}[-/.]{_DAY}",
}
_WHOLE_MONTHS = (
    f"{_YEAR}[-/](?P<month>0[1-9]|1[0-2])",
    f"{_MONTH}[-/]{_YEAR}",
    f"{_NAME}[-/ ]{_YEAR}",
)
_TIME = f"(?i)^{_HOUR}{_SECONDS}{_HALF}$"
_DURATION = rf"(?i)^(?:(?P<day>-?\d+) days?,? ?\+?)?(?:(?P<hour>\d+){_SECONDS})?$"
_JAVA_PART = re.compile(r"'((?:[^']|'')+)'|('')|([a-zA-Z])\3*|.")
_JAVA_FIELDS = {
    **dict.fromkeys("yY", r"(?P<year>\d{4})"),
    **dict.fromkeys("ML", _MONTH),
    **dict.fromkeys("HhK", _HOUR),
    **dict.fromkeys("zZX", _ZONE),
    "d": _DAY,
    "D": r"(?P<day_of_year>0?0?[1-9]|0?[1-9]\d|[12]\d\d|3[0-5]\d|36[0-6])",
    "k": rf"(?:24|{_HOUR})",
    "m": r"(?P<minute>[0-5]?\d)",
    "s": r"(?P<second>[0-5]?\d)",
    "S": r"(?P<millisecond>\d\d?\d?)",
    "a": r"(?P<half>[ap])m",
    "E": "[a-z]+",
    "G": "ad",
}


def _from_java(pattern: str) -> str | None:
    """Translate a pattern of SimpleDateFormat for `_parse`. None means that it cannot be read."""
    parts = list(_JAVA_PART.finditer(pattern))
    letters = "".join(part[3] or " " for part in parts)
    # People write yyyy-mm-dd and MM/DD/YY, and mean neither minutes nor days of the year.
    if "d" in letters and not set(letters) & set("MLHhKk"):
        letters = letters.replace("m", "M")
    if "M" in letters:
        letters = letters.replace("D", "d")
    if not set(letters) <= {" ", *_JAVA_FIELDS}:
        return None
    regex = ""
    for place, (letter, part) in enumerate(zip(letters, parts, strict=True)):
        literal = (part[1] or part[2] or part[0]).replace("''", "'")
        field = _JAVA_FIELDS.get(letter, re.escape(literal))
        if letter in "ML" and len(part[0]) > 2:
            field = _NAME
        elif letter in "yY" and len(part[0]) <= 2:
            field = r"(?P<year>\d\d|\d{4})"
        elif letter == "S" and len(part[0]) > 3:
            field = r"(?P<millisecond>\d{3})\d*"
        elif letter != " " and len(letters[max(0, place - 1) : place + 2].replace(" ", "")) > 1:
            # Only their widths tell fields apart that touch, as in yyyyMMdd.
            field = (
                re.sub(r"(?<=[0\]])\?", "", field)
                if len(part[0]) > 1 and letter not in "zZX"
                else field
            )
        regex += field
    regex += "".join(f"(?P<{n}>)" for n in ("year", "place", "sign") if f"<{n}>" not in regex)
    names = re.findall(r"\(\?P<(\w+)>", regex)
    return f"(?i)^{regex}$" if len(set(names)) == len(names) else None


def date_pattern(date: str) -> str:
    return f"(?i)^{date}(?:(?:[t:]|,? +){_HOUR}(?:{_SECONDS})?{_HALF}{_ZONE})?$"


@cache
def _any_date() -> re.Pattern[str]:
    patterns = [*map(date_pattern, (*_CLEAR_DATES, *ORDERS.values())), *_OTHER_DATES]
    bare = (re.sub(r"\?P<\w+>", "?:", pattern).removeprefix("(?i)") for pattern in patterns)
    return re.compile("|".join(bare), re.IGNORECASE)


def is_date(text: str) -> bool:
    return _any_date().match(text) is not None


def common_kind(texts: set[str]) -> str | None:
    """Forms that a code can have too, so that all cells must fit."""
    if all(any(re.match(date_pattern(form), text) for form in _WHOLE_MONTHS) for text in texts):
        return "date"
    if all(re.match(_TIME, text) for text in texts):
        return "time"
    is_long = any(text.count(":") == 2 or text.endswith(" days") for text in texts)
    return "duration" if is_long and all(re.match(_DURATION, text) for text in texts) else None


def kind_of_type(kind: pa.DataType) -> str | None:
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return "date"
    return "time" if pa.types.is_time(kind) else "duration" if pa.types.is_duration(kind) else None


def to_times(cells: Cells, origin: Origin, name: str, kind: Kind) -> Array:
    unit = 1 if kind.name == "duration" else _DAY_SECONDS
    if is_text(cells):
        cells = without_gaps(cells)
    if is_text(cells) and kind.name == "date" and not kind.pattern:
        for iso in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
            with suppress(pa.ArrowInvalid):
                cells[:20].cast(iso)  # a cast that fails is slow, as it still tries every cell
                return _count(cells.cast(iso), unit)
    if (found := kind_of_type(cells.type)) and (found == "date") == (kind.name == "date"):
        return _count(cells, unit)
    seconds, problem = np.full(len(cells), np.nan), f"is not a {kind.name}"
    if is_text(cells):
        patterns = [_TIME if kind.name == "time" else _DURATION]
        if kind.pattern:
            patterns = [declared] if (declared := _from_java(kind.pattern)) else []
            problem = "does not fit" if declared else "cannot be read by"
            problem += f" the date pattern {kind.pattern!r}"
        elif kind.name == "date":
            ordered = [ORDERS[kind.convention]] if kind.convention else []
            forms = (*ordered, *_CLEAR_DATES, *_WHOLE_MONTHS, _DIGITS, _YEAR)
            patterns = [*map(date_pattern, forms), *_OTHER_DATES]
            problem += f" that is written {kind.convention or 'as the first ones'} (--dates)"
        for pattern in patterns:
            if len(rows := np.flatnonzero(np.isnan(seconds) & as_numpy(cells.is_valid()))):
                seconds[rows] = _parse(cells.take(rows), pattern)
    is_filled = pc.invert(cells.is_null(nan_is_null=True))
    refuse(pc.and_(is_filled, np.isnan(seconds)), cells, origin, name, problem)
    return seconds / unit


def time_words(cells: Cells) -> Cells:
    """Levels that depend on neither the unit nor the time zone."""
    if pa.types.is_duration(cells.type):
        return pa.array(_count(cells, 1))
    if pa.types.is_timestamp(cells.type):
        cells = cells.cast(pa.timestamp(cells.type.unit))
    texts = pc.replace_substring_regex(cells.cast(pa.string()), r"\.0*$|(\.\d*[1-9])0*$", r"\1")
    return pc.replace_substring(texts, " 00:00:00", "")


def _count(cells: Cells, unit_seconds: int) -> Array:
    """Whole units and the rest are converted apart, so that every resolution gives the same."""
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("s"), safe=False)
    ticks = cells.view(pa.int64() if cells.type.bit_width == 64 else pa.int32())
    per_unit = unit_seconds * _TICKS[cells.type.unit]
    whole, rest = np.divmod(as_numpy(ticks.fill_null(0) if ticks.null_count else ticks), per_unit)
    values = whole + rest / per_unit
    return np.where(as_numpy(ticks.is_null()), np.nan, values) if ticks.null_count else values


def _parse(texts: Cells, pattern: str) -> Array:
    """Seconds; NaN for what does not fit. Arrow's strptime would take 31 February for a date."""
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
        places = pc.index_in(pc.utf8_lower(parts["place"]), pa.array(["", *_ZONES]))
        # Other names, such as CST and IST, stand for several zones.
        named = np.array([0, *_ZONES.values(), np.nan])[as_numpy(places.fill_null(-1))]
        hours = hours + np.where(starts("sign", "-"), ahead, -ahead) - named
    seconds = days * _DAY_SECONDS + hours * 3600 + number("minute") * 60 + number("second")
    seconds = seconds + number("millisecond") / 1000
    return np.where(is_valid, seconds, np.nan)
