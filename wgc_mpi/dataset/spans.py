"""Cutting inputs that are read in place into partitions."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from wgc_mpi.readers.reader import Seekable
from wgc_mpi.rows import Array, cut_evenly, even_bounds, offsets

_LEEWAY = 0.25  # of a partition: so far a bound may move to meet a row group's
_RUN_ROWS = 1 << 16  # least that is worth opening a file for


@dataclass(frozen=True)
class Span:
    """Rows of one input."""

    reader: Seekable
    file: int
    start: int
    stop: int

    def runs(self) -> Iterator["Span"]:
        """Parts that different threads can decode."""
        cuts = [self.start]
        for start in self.reader.group_starts or ():
            if cuts[-1] + _RUN_ROWS <= start < self.stop:
                cuts.append(start)
        return (replace(self, start=a, stop=b) for a, b in pairwise([*cuts, self.stop]))


def count_groups(readers: Sequence[Seekable]) -> float:
    """Into how many parts the inputs can be cut without decoding anything twice."""
    return sum(math.inf if r.group_starts is None else len(r.group_starts) for r in readers)


def cut_inputs(
    readers: Sequence[Seekable], count: int, tail: int = 0, *, pieces: int = 1, evenly: bool = False
) -> list[list[Span]]:
    """`count * pieces` runs of rows, each with its share of the last `tail` test rows."""
    starts = offsets([reader.rows for reader in readers])
    head = int(starts[-1]) - tail
    bounds, count = cut_evenly(even_bounds(head, count), pieces), count * pieces
    if not evenly:
        bounds[1:-1] = [
            _at_group(readers, starts, bound, _LEEWAY * head / count) for bound in bounds[1:-1]
        ]
    runs = zip(pairwise(bounds), pairwise(head + even_bounds(tail, count)), strict=True)
    return [[*_spans(readers, starts, *own), *_spans(readers, starts, *test)] for own, test in runs]


def _at_group(readers: Sequence[Seekable], starts: Array, bound: int, leeway: float) -> int:
    file = int(np.searchsorted(starts, bound, "right")) - 1
    if (groups := readers[file].group_starts) is None:
        return bound
    row = bound - starts[file]
    after = bisect_left(groups, row)
    nearby = [*groups[max(after - 1, 0) : after + 1], readers[file].rows]
    nearest = min(nearby, key=lambda start: abs(start - row))
    return starts[file] + nearest if abs(nearest - row) <= leeway else bound


def _spans(readers: Sequence[Seekable], starts: Array, start: int, stop: int) -> Iterator[Span]:
    for file in range(np.searchsorted(starts, start, "right") - 1, len(readers)):
        first, end = max(start, starts[file]), min(stop, starts[file + 1])
        if first >= stop:
            return
        if first < end:
            yield Span(readers[file], file, int(first - starts[file]), int(end - starts[file]))
