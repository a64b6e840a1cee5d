"""Times of day, as shares of a day."""

from __future__ import annotations

import re

import pyarrow as pa

from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.kinds.handler import Sample
from wgc_mpi.readers.kinds.time_patterns import HALF, HOUR, SECONDS
from wgc_mpi.readers.kinds.times import TimeHandler

_TIME = f"(?i)^{HOUR}{SECONDS}{HALF}$"


class TimeOfDayHandler(TimeHandler):
    """Takes Arrow's times, and text in which every cell is like 17:30 or 5:30:10 pm."""

    meaning = "shares of a day (--categorical gives levels)"

    def of_type(self, declared: pa.DataType) -> Kind | None:
        return Kind("time") if pa.types.is_time(declared) else None

    def of_text(self, sample: Sample) -> Kind | None:
        return Kind("time") if all(re.match(_TIME, cell) for cell in set(sample.cells)) else None

    def patterns(self, kind: Kind) -> tuple[list[str], str]:
        return [_TIME], "is not a time"
