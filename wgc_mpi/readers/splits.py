"""Splits are the pieces of the input that any rank can read alone.

A split of text is a range of bytes, and its reader has to guess where the first record starts. The
split before it confirms that guess by ending outside quotes. So rank 0 goes through the results in
order with a `SplitLedger`, which also gives each split the number of its first line.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wgc_mpi.errors import CutInQuotes, InputError
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import ParsedBlock
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.reader import Reader
from wgc_mpi.rows import Array, cut_evenly, even_bounds, run_starts

LEEWAY = 0.25  # A bound may move by this share of a partition to meet a row group's.
_LEAST_ROWS = 1 << 16  # Fewer are not worth opening a file for.


@dataclass(frozen=True)
class Split:
    """A span of one input. `file` is that input's position among all of them."""

    reader: Reader
    file: int
    span: Span

    @property
    def position(self) -> tuple[int, int]:
        """A key that sorts splits in the order of the input."""
        return self.file, self.span.start

    def blocks(self) -> Iterator[ParsedBlock]:
        """Read the split, a few megabytes at a time."""
        return self.reader.blocks(self.span)

    def from_line(self, line: int | None) -> Split:
        """Return the split with the number of its first line."""
        return replace(self, span=self.span._replace(first_line=line))


class SplitOutcome(NamedTuple):
    """The number of lines in a split, or the error that reading it has met."""

    lines: int
    error: InputError | None = None  # For text, its line numbers count from the split's start.


class SplitLedger:
    """Rank 0's count of the lines so far. It takes each file's splits in their order."""

    def __init__(self, read_again: Callable[[Split], object]) -> None:
        """`read_again` meets the same error as a worker did, but then knows the line."""
        self._read_again = read_again
        self._next_lines: dict[int, int] = {}

    def enter(self, split: Split, outcome: SplitOutcome) -> Split:
        """Return the split with its first line, or raise its error with the right line."""
        if text := split.reader.extent.text:
            line = self._next_lines.get(split.file, text.first_line or 1)
            split, self._next_lines[split.file] = split.from_line(line), line + outcome.lines
            if outcome.error and not isinstance(outcome.error, CutInQuotes):
                self._read_again(split)
        if outcome.error:
            raise outcome.error
        return split

    def rest_of_file(self, split: Split, outcome: SplitOutcome) -> Span:
        """Return the span from the start of the split that was entered last to its file's end."""
        line = self._next_lines[split.file] - outcome.lines
        return Span(split.span.start, split.reader.extent.whole.stop, line)


def count_rows(readers: Sequence[Reader]) -> int:
    """Count the rows of all inputs. For text this is an estimate."""
    return sum(reader.extent.rows for reader in readers)


def count_groups(readers: Sequence[Reader]) -> float:
    """Count the parts into which the inputs can be cut without decoding anything twice."""
    return sum(reader.extent.groups for reader in readers)


def cut_by_size(readers: Sequence[Reader], most: float = math.inf) -> list[list[Split]]:
    """Cut the inputs into runs of some tens of megabytes, whatever the number of ranks."""
    size = sum(reader.extent.rows * reader.extent.row_bytes for reader in readers)
    count = min(size / limits.PIECE_BYTES, count_groups(readers), count_rows(readers), most)
    runs = cut_inputs(readers, max(1, math.ceil(count)), leeway=math.inf)
    return list(filter(None, runs))


def cut_inputs(
    readers: Sequence[Reader], count: int, tail: int = 0, pieces: int = 1, leeway: float = LEEWAY
) -> list[list[Split]]:
    """Cut the inputs into `count * pieces` runs of rows, and return the splits of each.

    Each run also gets its share of the last `tail` rows, which are the test rows. Without `leeway`,
    runs are equal to within one row, even if row groups must then be decoded twice.
    """
    starts = run_starts([reader.extent.rows for reader in readers])
    head = int(starts[-1]) - tail
    bounds, count = cut_evenly(even_bounds(head, count), pieces), count * pieces
    bounds[1:-1] = [_at_group(readers, starts, b, leeway * head / count) for b in bounds[1:-1]]
    runs = zip(pairwise(bounds), pairwise(head + even_bounds(tail, count)), strict=True)
    return [[s for rows in run for s in _splits(readers, starts, *rows)] for run in runs]


def _at_group(readers: Sequence[Reader], starts: Array, bound: int, leeway: float) -> int:
    file = min(int(np.searchsorted(starts, bound, "right")), len(readers)) - 1
    if (groups := readers[file].extent.group_starts) is None:
        return bound
    row = bound - starts[file]
    after = bisect_left(groups, row)
    nearby = [*groups[max(after - 1, 0) : after + 1], readers[file].extent.rows]
    nearest = min(nearby, key=lambda start: abs(start - row))
    return starts[file] + nearest if abs(nearest - row) <= leeway else bound


def _splits(readers: Sequence[Reader], starts: Array, start: int, stop: int) -> Iterator[Split]:
    for file in range(np.searchsorted(starts, start, "right") - 1, len(readers)):
        first, end = max(start, starts[file]), min(stop, starts[file + 1])
        if first >= stop:
            return
        if first < end:
            extent, before = readers[file].extent, starts[file]
            for rows in pairwise(_cuts_for_threads(extent, int(first - before), int(end - before))):
                yield Split(readers[file], file, extent.span(*rows))


def _cuts_for_threads(extent: Extent, start: int, stop: int) -> list[int]:
    """Rows that need decoding are cut further, so that several threads can share them."""
    if extent.text:
        count = min(math.ceil((stop - start) * extent.row_bytes / limits.PIECE_BYTES), stop - start)
        return (start + even_bounds(stop - start, count)).tolist()
    cuts = [start]
    for group in extent.group_starts or ():
        if cuts[-1] + _LEAST_ROWS <= group < stop:
            cuts.append(group)
    return [*cuts, stop]
