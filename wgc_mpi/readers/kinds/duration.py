"""Durations, as seconds."""

from __future__ import annotations

import re

import pyarrow as pa

from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.kinds.handler import Sample
from wgc_mpi.readers.kinds.time_patterns import SECONDS
from wgc_mpi.readers.kinds.times import TimeHandler

_DURATION = rf"(?i)^(?:(?P<day>-?\d+) days?,? ?\+?)?(?:(?P<hour>\d+){SECONDS})?$"


class DurationHandler(TimeHandler):
    """Takes Arrow's durations, and text in which every cell is like 36:10:00 or 2 days."""

    meaning = "seconds"
    unit_seconds = 1

    def of_type(self, declared: pa.DataType) -> Kind | None:
        return Kind("duration") if pa.types.is_duration(declared) else None

    def of_text(self, sample: Sample) -> Kind | None:
        cells = set(sample.cells)
        is_long = any(cell.count(":") == 2 or cell.endswith(" days") for cell in cells)
        return Kind("duration") if is_long and all(re.match(_DURATION, c) for c in cells) else None

    def patterns(self, kind: Kind) -> tuple[list[str], str]:
        return [_DURATION], "is not a duration"
