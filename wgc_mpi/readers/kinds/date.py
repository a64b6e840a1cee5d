"""Dates and timestamps, as days since 1970 in UTC."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

import pyarrow as pa

from wgc_mpi.errors import Problems
from wgc_mpi.readers.cells import Cells
from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.kinds.handler import Doubt, Sample
from wgc_mpi.readers.kinds.time_patterns import (
    ANY_YEAR,
    DAY,
    HALF,
    HOUR,
    MONTH,
    NAME,
    SECONDS,
    YEAR,
    ZONE,
)
from wgc_mpi.readers.kinds.times import TimeHandler
from wgc_mpi.readers.spelling import mostly

_WEEKDAY, _TH = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?", "(?:st|nd|rd|th)?"
_CLEAR_DATES = (
    f"{YEAR}[-/.]{MONTH}[-/.]{DAY}",
    f"{_WEEKDAY}{DAY}{_TH}[-/. ]*{NAME}[-/, ]*{ANY_YEAR}",
    f"{_WEEKDAY}{NAME}[-/ ]{DAY}{_TH}[-/, ]+{ANY_YEAR}",
    f"{YEAR}[-/ ]{NAME}[-/ ]{DAY}",
    f"{YEAR}[年년] ?{MONTH}[月월] ?{DAY}[日일]",
)
_DIGITS = rf"{YEAR}(?P<month>0[1-9]|1[0-2])(?P<day>0[1-9]|[12]\d|3[01])"
_OTHER_DATES = (
    rf"(?i)^{_DIGITS}t(?P<hour>[0-2]\d)(?P<minute>[0-5]\d)(?P<second>[0-5]\d)?{ZONE}$",
    f"(?i)^{_WEEKDAY}{NAME} +{DAY} {HOUR}{SECONDS}{ZONE} {YEAR}$",  # as C's ctime
)
_ORDERS = {
    "day-first": rf"{DAY}(?:[-/]|\. ?){MONTH}(?:[-/]|\. ?){ANY_YEAR}",
    "month-first": rf"{MONTH}[-/.]{DAY}[-/.]{ANY_YEAR}",
    "year-first": rf"(?P<year>\d\d)[-/.]{MONTH}[-/.]{DAY}",
}
_WHOLE_MONTHS = (
    f"{YEAR}[-/](?P<month>0[1-9]|1[0-2])",
    f"{MONTH}[-/]{YEAR}",
    f"{NAME}[-/ ]{YEAR}",
)


class DateHandler(TimeHandler):
    """Takes Arrow's dates and timestamps, and text that is mostly dates."""

    meaning = "days since 1970 in UTC (--categorical gives levels)"
    varies_by_file = True  # in the order of day, month and year

    def of_type(self, declared: pa.DataType) -> Kind | None:
        return Kind("date") if self.can_count(declared) else None

    def of_text(self, sample: Sample) -> Kind | None:
        # A code can look like a whole month too, so then all cells must fit.
        are_dates = mostly(sample.cells, is_date) or all(map(_is_month, set(sample.cells)))
        return Kind("date") if are_dates else None

    def doubt(self, sample: Sample) -> Doubt | None:
        """Where several orders fit, ask for a date with a part that is too large for one."""
        if len(orders := _fitting_orders(sample)) < 2 or sample.request.options.dates:
            return None
        if "month-first" in orders:
            return Doubt(r"^(?:\d\d?[-/.])?(?:1[3-9]|[23]\d)[-/.]")
        return Doubt(r"^(?:\d\d[-/.]\d\d?[-/.])?(?:3[2-9]|[4-9]\d|00)\b")

    def settle(self, samples: Sequence[Sample]) -> Iterable[Kind | Problems]:
        return [sample.kind if sample.kind.pattern else _with_order(sample) for sample in samples]

    def can_count(self, declared: pa.DataType) -> bool:
        return pa.types.is_timestamp(declared) or pa.types.is_date(declared)

    def cast(self, texts: Cells) -> Cells:
        for iso in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
            with suppress(pa.ArrowInvalid):
                texts[:20].cast(iso)  # a cast that fails is slow, as it still tries every cell
                return texts.cast(iso)
        return texts

    def patterns(self, kind: Kind) -> tuple[list[str], str]:
        ordered = [_ORDERS[kind.convention]] if kind.convention else []
        forms = (*ordered, *_CLEAR_DATES, *_WHOLE_MONTHS, _DIGITS, YEAR)
        problem = (
            f"is not a date that is written {kind.convention or 'as the first ones'} (--dates)"
        )
        return [*map(_cell_pattern, forms), *_OTHER_DATES], problem

    def details(self, kind: Kind) -> list[str]:
        return [kind.convention or ""]


def _cell_pattern(date: str) -> str:
    """Return the pattern for a whole cell: this date, and perhaps a time."""
    return f"(?i)^{date}(?:(?:[t:]|,? +){HOUR}(?:{SECONDS})?{HALF}{ZONE})?$"


@cache
def _any_date() -> re.Pattern[str]:
    patterns = [*map(_cell_pattern, (*_CLEAR_DATES, *_ORDERS.values())), *_OTHER_DATES]
    bare = (re.sub(r"\?P<\w+>", "?:", pattern).removeprefix("(?i)") for pattern in patterns)
    return re.compile("|".join(bare), re.IGNORECASE)


def is_date(text: str) -> bool:
    """Tell whether a cell is a date in any form that names its day."""
    return _any_date().match(text) is not None


def _is_month(text: str) -> bool:
    return any(re.match(_cell_pattern(form), text) for form in _WHOLE_MONTHS)


def _fitting_orders(sample: Sample) -> list[str]:
    """List the orders that fit the most dates. A short year is first only if it varies less."""
    fits, parts = Counter[str](), [re.findall(r"\d+", cell)[:3] or [""] for cell in sample.cells]
    is_steady = len({part[0] for part in parts}) < len({part[-1] for part in parts})
    named = sample.request.options.dates, sample.known and sample.known.convention
    for order, pattern in _ORDERS.items():
        if order != "year-first" or is_steady or order in named:
            is_fit = re.compile(_cell_pattern(pattern)).match
            fits[order] = sum(bool(is_fit(cell)) for cell in set(sample.cells))
    return [order for order, count in fits.items() if 0 < count == max(fits.values())]


def _with_order(sample: Sample) -> Kind | Problems:
    kind, orders, given = sample.kind, _fitting_orders(sample), sample.request.options.dates
    if given and (given in orders or len(orders) != 1):
        return replace(kind, convention=given)
    if not orders or kind.convention in orders:
        return kind
    if len(orders) == 1 and (given or not kind.convention):
        return replace(kind, convention=orders[0])
    example = next(filter(re.compile(_cell_pattern(_ORDERS[orders[0]])).match, sample.cells))
    flags = " or ".join(f"--dates {order}" for order in orders)
    problem = f"{example!r} can be read in more than one order, and no other date settles it"
    if len(orders) == 1:
        problem = f"the dates are written {orders[0]}, and were {kind.convention} before"
    place = sample.place_of(example)
    return Problems(f"{place}: {problem}; say {flags}", remedy={"dates": orders[0]})
