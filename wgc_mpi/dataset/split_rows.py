"""A rank's side of the survey: the rows of some splits, and what it counts in them."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeAlias

from wgc_mpi.design.selection import keep_wanted
from wgc_mpi.design.tally import Count, Vocabulary, screen
from wgc_mpi.errors import InputError, RowsChanged, Unreadable
from wgc_mpi.readers.blocks import ParsedBlock
from wgc_mpi.readers.maps import MapWatch
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import InputSpec
from wgc_mpi.readers.splits import Split, SplitOutcome
from wgc_mpi.threads import Steps, Task, side_by_side


class SplitPlace(NamedTuple):
    """Where the survey has found a split to lie. Only the rows that are kept count."""

    first_line: int | None
    first_row: int
    rows: int


SplitPlaces: TypeAlias = Mapping[tuple[int, int], SplitPlace]  # by `Split.position`


class Tally(NamedTuple):
    """What the first pass has found in some splits."""

    outcomes: list[SplitOutcome]
    counts: list[Count]
    vocabulary: Vocabulary


@dataclass(frozen=True)
class _Scan:
    outcome: SplitOutcome
    count: Count
    vocabulary: Vocabulary
    blocks: deque[ParsedBlock]


@dataclass(frozen=True)
class SplitRows:
    """The parsed rows of some splits. Unless they are held, each pass reads them anew."""

    splits: Sequence[Split]
    spec: InputSpec
    options: ReadOptions
    held: list[_Scan] | None = None
    watch: MapWatch = field(default_factory=MapWatch)

    def open(self, _: None, threads: int) -> SplitRows:
        """Start to use the splits on this rank. This is a first stage, and reads nothing."""
        return replace(self, watch=MapWatch())

    def hold(self, _: None, threads: int) -> Steps[SplitRows]:
        """Read the splits and keep their rows. This is a first stage too."""
        watch = MapWatch()
        return replace(self, held=(yield from self._scan_all(threads, keep=True)), watch=watch)

    def tally(self, threads: int) -> Steps[Tally]:
        """Count the rows and their words."""
        scans = (yield from self._scan_all(threads, keep=False)) if self.held is None else self.held
        vocabulary = scans[0].vocabulary if len(scans) == 1 else self._new_vocabulary()
        for scan in scans if len(scans) > 1 else ():
            vocabulary.update(scan.vocabulary)
        return Tally([scan.outcome for scan in scans], [scan.count for scan in scans], vocabulary)

    def numbered(
        self, places: SplitPlaces, *, let_go: bool = False
    ) -> Iterator[tuple[int, ParsedBlock]]:
        """Yield the rows that are kept, in blocks, each with the number of its first row.

        With `let_go`, held blocks are given up one by one, so that their features can replace them.
        """
        for number, split in enumerate(self.splits):
            line, row, rows = place = places[split.position]
            if self.held is None:
                read = split.from_line(line).blocks()
                blocks = (keep_wanted(block, self.spec, self.options) for block in read)
            else:
                held, above = self.held[number].blocks, (line or 1) - 1
                taken = (held.popleft() for _ in range(len(held))) if let_go else held
                blocks = (replace(b, origin=b.origin.shifted(above)) for b in taken)
            for block in filter(len, blocks):
                if row + len(block) > place.first_row + rows:
                    break
                yield row, block
                row += len(block)
            else:
                if row == place.first_row + rows:
                    continue
            raise RowsChanged("a part of it no longer has the same number of rows")

    def scan(self, split: Split, *, keep: bool = False) -> Steps[_Scan]:
        """Read one split, and stop at its first error."""
        blocks, counts, vocabulary = deque[ParsedBlock](), [], self._new_vocabulary()
        outcome = SplitOutcome(0)
        try:
            for parsed in split.blocks():
                block, count = screen(parsed, vocabulary)
                blocks.extend([block] * keep)
                counts.append(count)
                outcome = SplitOutcome(outcome.lines + parsed.origin.lines)
                yield
        except (Unreadable, RowsChanged):
            raise
        except InputError as error:
            outcome = outcome._replace(error=error)
        for words in vocabulary.words.values():
            words.merged()
        return _Scan(outcome, Count.total(counts), vocabulary, blocks)

    def _scan_all(self, threads: int, *, keep: bool) -> Steps[list[_Scan]]:
        tasks: list[Task[_Scan]] = [partial(self.scan, split, keep=keep) for split in self.splits]
        return side_by_side(tasks, threads)

    def _new_vocabulary(self) -> Vocabulary:
        return Vocabulary(self.spec, self.options)
