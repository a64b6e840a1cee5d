"""What the first pass learns about the rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from wgc_mpi.errors import Problems
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import Block, Numbers, Words
from wgc_mpi.readers.options import ReadOptions, as_pattern
from wgc_mpi.readers.reader import Layout, listing
from wgc_mpi.readers.selection import keep_classes, keep_complete, keep_exposed
from wgc_mpi.readers.spelling import are_bands, is_number, meant_as_number
from wgc_mpi.readers.totals import Totals
from wgc_mpi.rows import Array, SparseRows
from wgc_mpi.schema import FIRST_RULES


@dataclass
class Count:
    """The sums of one block. They are added in input order, whichever rank made them."""

    rows: int
    dropped: int
    entries: int
    classes: Numbers | None = None  # the distinct targets; None where there are too many
    index_range: tuple[int, int] | None = None
    gaps: Array | int = 0  # for each numeric column
    sums: Array | int = 0
    unexposed: int = 0  # rows that were left out, as they have no exposure and no events
    whole_targets: bool = True

    @classmethod
    def of(cls, block: Block, dropped: int, entries: int, options: ReadOptions) -> Count:
        count, numbers = cls(len(block), dropped, entries), block.numbers
        if isinstance(block.labels, Numbers):
            distinct = np.unique(block.labels.values)
            count.whole_targets = bool((distinct == np.floor(distinct)).all())
            if len(distinct) <= limits.MAX_NUMERIC_CLASSES:
                count.classes = block.labels.among(distinct)
        count.entries += sum(len(column.rows.data) for column in block.vectors.values())
        if isinstance(numbers, SparseRows):
            count.entries = len(numbers.indices)
            if count.entries:
                count.index_range = int(numbers.indices.min()), int(numbers.indices.max())
        elif options.missing in ("mean", "zero"):
            finite = np.isfinite(numbers)
            count.gaps = len(block) - finite.sum(axis=0)
            # The extra precision keeps the mean from depending on where blocks were cut.
            count.sums = numbers.sum(axis=0, dtype=np.longdouble, where=finite)
        return count

    @classmethod
    def total(cls, counts: Sequence[Count]) -> Count:
        total = cls(0, 0, 0, Numbers(np.empty(0)))
        for count in counts:
            total.rows += count.rows
            total.dropped += count.dropped
            total.unexposed += count.unexposed
            total.whole_targets &= count.whole_targets
            total.entries += count.entries
            total.gaps, total.sums = total.gaps + count.gaps, total.sums + count.sums
            if count.index_range:
                ends = (*count.index_range, *(total.index_range or ()))
                total.index_range = min(ends), max(ends)
            if total.classes is not None and count.classes is not None:
                values = np.union1d(total.classes.values, count.classes.values)
                spellings = {**total.classes.spellings, **count.classes.spellings}
                is_few = len(values) <= limits.MAX_NUMERIC_CLASSES
                total.classes = Numbers(values, spellings) if is_few else None
            else:
                total.classes = None
        return total


@dataclass
class Vocabulary:
    """The words in each text column, with their counts. The target's are under None."""

    layout: Layout
    options: ReadOptions
    words: dict[str | None, Counter[str]] = field(default_factory=dict)
    totals: Totals = field(default_factory=Totals)

    def add_block(self, block: Block) -> None:
        self.totals += Totals.among(block.origin)
        labels = [(None, block.labels)] if isinstance(block.labels, Words) else []
        for name, column in [*labels, *block.words.items()]:
            counts = column.counts()
            is_vast = len(counts) > max(10_000, 0.99 * len(block))  # no need to read on
            if is_vast and (problem := self.problem_of(name, counts, len(block))):
                raise problem
            self.add(name, counts)

    def update(self, other: Vocabulary) -> None:
        self.totals += other.totals
        for name, words in other.words.items():
            self.add(name, words)

    def add(self, name: str | None, words: Counter[str]) -> None:
        known = self.words.setdefault(name, Counter())
        known.update(words)
        if len(known) > limits.MAX_CATEGORIES:
            raise Problems(
                f"{self._title(name)} has more than {limits.MAX_CATEGORIES:,} different values, "
                "which is the limit for text",
                remedy=None if name is None else {"drop": (as_pattern(name),)},
            )

    def problem_of(self, name: str | None, words: Collection[str], rows: int) -> Problems | None:
        """Why these words are unlikely to be meant as categories or classes."""
        layout = self.layout
        kind = layout.target_kind if name is None else (layout.features or {})[name]
        if (kind and kind.basis == "user") or layout.rules == FIRST_RULES:
            return None
        is_id = len(words) == rows >= 10 or len(words) > max(50, rows / 2)
        finding = (
            f"looks like an ID or free text, with {len(words)} different values in {rows} rows"
        )
        if name is None:
            if not is_id or self.options.exact_labels:
                return None
            advice = "predict something else, or keep it with --exact-labels"
            problem = f"{self._title(name)} {finding}; {advice}"
            return Problems(problem, remedy={"exact_labels": True}, mend=False)
        remedy, advice = "drop", f"leave it out with --drop {name!r}, or keep it with "
        advice += f"--categorical {name!r}"
        if kind and kind.basis == "codes":
            advice += f" or --numeric {name!r}" * all(map(str.isdecimal, words))
        elif kind and kind.basis in ("words", "bands") and _are_mostly_numbers(words):
            others = listing(sorted(word for word in words if not is_number(word)), 3)
            remedy, finding = "drop" if is_id else "categorical", f"has numbers and also {others}"
            is_id = True
        if not is_id:
            return None
        return Problems(
            f"column {name!r} {finding}; {advice}", remedy={remedy: (as_pattern(name),)}
        )

    def _title(self, name: str | None) -> str:
        if name is not None:
            return f"column {name!r}"
        return f"the target {self.layout.target!r}" if self.layout.target else "the target"


def _are_mostly_numbers(words: Collection[str]) -> bool:
    return sum(map(meant_as_number, words)) > max(1, len(words) / 2) and not are_bands(words)


def screen(
    block: Block, options: ReadOptions, vocabulary: Vocabulary, entries: int = 0
) -> tuple[Block, Count]:
    """The rows that are to be trained on, with their count. Their words join the vocabulary."""
    wanted = keep_classes(block, options, vocabulary.layout.rules)
    exposed = keep_exposed(wanted)
    kept = keep_complete(exposed, vocabulary.layout, options)
    vocabulary.add_block(kept)
    count = Count.of(kept, len(exposed) - len(kept), entries, options)
    count.unexposed = len(wanted) - len(exposed)
    return kept, count
