"""What the survey counts in the rows, from which the design follows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from wgc_mpi.design.selection import keep_classes, keep_complete, keep_exposed
from wgc_mpi.errors import Problems
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import Numbers, ParsedBlock, Words
from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.options import ReadOptions, as_pattern
from wgc_mpi.readers.reader import InputSpec, listing
from wgc_mpi.readers.spelling import are_bands, is_number, meant_as_number
from wgc_mpi.readers.totals import Totals
from wgc_mpi.rows import Array, SparseRows
from wgc_mpi.schema import FIRST_RULES

if TYPE_CHECKING:
    from wgc_mpi.design.levels import WordCounts

_REPEATING_SHARE = 0.05  # of a column's values, that occur twice or more unless it is an ID


@dataclass
class Count:
    """The sums over some rows. They are added in the input's order, whichever rank made them."""

    rows: int = 0
    dropped: int = 0
    entries: int = 0  # that sparse rows store
    classes: Numbers | None = None  # the distinct targets; None where there are too many
    index_range: tuple[int, int] | None = None
    gaps: Array | int = 0  # for each numeric column
    sums: Array | int = 0
    unexposed: int = 0  # rows that were left out, as they have no exposure and no events
    whole_targets: bool = True
    totals: Totals = field(default_factory=Totals)

    @classmethod
    def of(cls, block: ParsedBlock, options: ReadOptions) -> Count:
        """Count the rows of a block, all of which are kept."""
        count, numbers = cls(len(block), totals=Totals.among(block.origin)), block.numbers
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
            if options.missing == "mean":
                # The extra precision keeps the mean from depending on where blocks were cut.
                count.sums = numbers.sum(axis=0, dtype=np.longdouble, where=finite)
        return count

    @classmethod
    def total(cls, counts: Sequence[Count]) -> Count:
        """Add up counts, which must be in the order of their rows."""
        total = cls(classes=Numbers(np.empty(0)))
        for count in counts:
            total.rows += count.rows
            total.dropped += count.dropped
            total.unexposed += count.unexposed
            total.whole_targets &= count.whole_targets
            total.totals += count.totals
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


class Vocabulary:
    """The words of the target and of each text column, with their counts."""

    def __init__(self, spec: InputSpec, options: ReadOptions) -> None:
        self.spec, self.options = spec, options
        self.labels = Counter[str]()
        self.words: dict[str, WordCounts] = {}
        self.keys: dict[str, WordCounts] = {}  # the values of each key column, such as clusters

    def add_block(self, block: ParsedBlock) -> None:
        """Count the words of more rows. A target that is plainly an ID is refused at once.

        A text column is judged only by all rows, as a sorted panel repeats no unit within a year.
        """
        if isinstance(block.labels, Words):
            self._add_labels(labels := block.labels.counts())
            is_vast = len(labels) > max(10_000, 0.99 * len(block))
            if is_vast and (problem := self._problem_of_labels(labels, len(block))):
                raise problem
        for side, column in block.keys.items():
            _counts_in(self.keys, side).add(column.levels, column.counts())
        self.add_columns(block)

    def add_columns(self, block: ParsedBlock) -> None:
        """Count the words of the text columns alone."""
        for name, column in block.words.items():
            self._add_words(name, column.levels, column.counts())

    def update(self, other: Vocabulary) -> None:
        """Add the counts of other rows."""
        self._add_labels(other.labels)
        for side, words in other.keys.items():
            _counts_in(self.keys, side).add(*words.merged())
        for name, words in other.words.items():
            self._add_words(name, *words.merged())

    def problems(self, rows: int) -> list[Problems]:
        """Say which words are unlikely to be meant as classes or categories."""
        found = [self._problem_of_labels(self.labels, rows)]
        for name, words in self.words.items():
            self._check_limit(name, len(words))
            found.append(self._problem_of_column(name, words, rows))
        return list(filter(None, found))

    def _add_labels(self, labels: Counter[str]) -> None:
        self.labels.update(labels)
        self._check_limit(None, len(self.labels))

    def _add_words(self, name: str, words: Any, counts: Array) -> None:
        _counts_in(self.words, name).add(words, counts)
        self._check_limit(name, self.words[name].known)

    def _check_limit(self, name: str | None, distinct: int) -> None:
        if distinct > (limit := limits.MAX_WORD_LABELS if name is None else limits.MAX_CATEGORIES):
            raise Problems(
                f"{self._target if name is None else f'column {name!r}'} has more than "
                f"{limit:,} different values, which is the limit for text",
                remedy=None if name is None else {"drop": (as_pattern(name),)},
            )

    def _problem_of_labels(self, labels: Collection[str], rows: int) -> Problems | None:
        if self._is_meant(self.spec.target_kind) or self.options.exact_labels:
            return None
        if not (finding := _as_id(len(labels), rows)):
            return None
        problem = f"{self._target} {finding}; predict something else, or keep it with "
        return Problems(
            problem + "--exact-labels", remedy={"exact_labels": True}, offers_remedy=False
        )

    def _problem_of_column(self, name: str, words: WordCounts, rows: int) -> Problems | None:
        if self._is_meant(kind := (self.spec.features or {})[name]):
            return None
        repeats = np.count_nonzero(words.merged()[1] > 1) >= _REPEATING_SHARE * len(words)
        is_pooled = (self.options.min_count or 1) > 1
        finding = None if repeats or is_pooled else _as_id(len(words), rows)
        remedy, sample = "drop", words.sample()
        advice = f"leave it out with --drop {name!r}, or keep it with --categorical {name!r}"
        if kind.basis == "codes":
            advice += f" or --numeric {name!r}" * all(map(str.isdecimal, sample))
        elif kind.basis != "file" and _are_mostly_numbers(sample):
            others = listing((word for word in sample if not is_number(word)), 3)
            remedy, finding = "drop" if finding else "categorical", f"has numbers and also {others}"
        if not finding:
            return None
        problem = f"column {name!r} {finding}; {advice}"
        return Problems(problem, remedy={remedy: (as_pattern(name),)})

    def _is_meant(self, kind: Kind | None) -> bool:
        return bool(kind and kind.basis in ("user", "ids")) or self.spec.rules == FIRST_RULES

    @property
    def _target(self) -> str:
        return f"the target {self.spec.target!r}" if self.spec.target else "the target"


Tallied: TypeAlias = tuple[Count, Vocabulary]


def _counts_in(columns: dict[str, WordCounts], name: str) -> WordCounts:
    if name not in columns:
        from wgc_mpi.design.levels import WordCounts  # which imports Arrow

        columns[name] = WordCounts()
    return columns[name]


def _as_id(distinct: int, rows: int) -> str | None:
    is_id = distinct == rows >= 10 or distinct > max(50, rows / 2)
    finding = f"looks like an ID or free text, with {distinct} different values in {rows} rows"
    return finding if is_id else None


def _are_mostly_numbers(words: Collection[str]) -> bool:
    return sum(map(meant_as_number, words)) > max(1, len(words) / 2) and not are_bands(words)


def screen(block: ParsedBlock, vocabulary: Vocabulary) -> tuple[ParsedBlock, Count]:
    """Return the rows that are trained on, and their count. Their words join the vocabulary."""
    spec, options = vocabulary.spec, vocabulary.options
    wanted = keep_classes(block, options, spec.rules)
    exposed = keep_exposed(wanted)
    kept = keep_complete(exposed, spec, options)
    vocabulary.add_block(kept)
    count = Count.of(kept, options)
    count.dropped, count.unexposed = len(exposed) - len(kept), len(wanted) - len(exposed)
    return kept, count
