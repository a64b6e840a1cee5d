"""What the first pass learns about the rows, and the schema that follows from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.errors import InputError
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import Block, Numbers, Words
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import Layout, listing
from wgc_mpi.readers.selection import keep_classes, keep_complete
from wgc_mpi.readers.spelling import is_number, meant_as_number
from wgc_mpi.rows import Array, SparseRows
from wgc_mpi.schema import Column, Schema

# A one-hot table is stored sparse from this width, if at most this share can be non-zero.
_SPARSE_WIDTH, _SPARSE_SHARE = 200, 0.125
_SUMMARY_WORDS = ("total", "totals", "subtotal", "grand total", "sum")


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

    @classmethod
    def of(cls, block: Block, dropped: int, entries: int, options: ReadOptions) -> Count:
        count, numbers = cls(len(block), dropped, entries), block.numbers
        if isinstance(block.labels, Numbers):
            distinct = np.unique(block.labels.values)
            if len(distinct) <= limits.MAX_NUMERIC_CLASSES:
                count.classes = block.labels.among(distinct)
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
    """The words in each text column. The target's are under None."""

    layout: Layout
    words: dict[str | None, set[str]] = field(default_factory=dict)

    def add_block(self, block: Block) -> None:
        if isinstance(block.labels, Words):
            self.add(None, block.labels.distinct())
        for name, column in block.words.items():
            distinct = column.distinct()
            if len(distinct) > max(10_000, 0.99 * len(block)):  # no need to read on
                self.check_categories(name, distinct, len(block))
            self.add(name, distinct)

    def update(self, other: Vocabulary) -> None:
        for name, words in other.words.items():
            self.add(name, words)

    def add(self, name: str | None, words: set[str]) -> None:
        known = self.words.setdefault(name, set())
        known |= words
        if len(known) > limits.MAX_CATEGORIES:
            column = "the target" if name is None else f"column {name!r}"
            raise InputError(
                f"{column} has more than {limits.MAX_CATEGORIES:,} different values, "
                "which is the limit for text"
            )

    def check_categories(self, name: str, words: set[str], rows: int) -> None:
        if name in self.layout.declared:
            return
        advice = f"leave it out with --drop {name!r}, or keep it with --categorical {name!r}"
        if sum(map(meant_as_number, words)) > max(1, len(words) / 2):
            others = listing(sorted(word for word in words if not meant_as_number(word)), 3)
            raise InputError(f"column {name!r} has numbers and also {others}; {advice}")
        if len(words) == rows >= 10 or len(words) > max(50, rows / 2):
            raise InputError(
                f"column {name!r} looks like an ID or free text, with {len(words)} different "
                f"values in {rows} rows; {advice}"
            )


def screen(
    block: Block, options: ReadOptions, vocabulary: Vocabulary, entries: int = 0
) -> tuple[Block, Count]:
    """The rows that are to be trained on, with their count. Their words join the vocabulary."""
    wanted = keep_classes(block, options.classes)
    kept = keep_complete(wanted, vocabulary.layout, options)
    vocabulary.add_block(kept)
    return kept, Count.of(kept, len(wanted) - len(kept), entries, options)


def build_schema(
    layout: Layout,
    count: Count,
    vocabulary: Vocabulary,
    options: ReadOptions,
    console: Console,
) -> Schema:
    rows = count.rows
    labels, values = _classes(layout, count, vocabulary, console)
    for name in options.classes:
        by_value = not layout.word_labels and is_number(name) and float(name) in (values or [])
        if labels is not None and name not in labels and not by_value:
            raise InputError(f"--classes names {name!r}, but no row has that label")
    if dropped := count.dropped:
        console.say(f"dropped {dropped} rows with missing values")
    if not rows:
        raise InputError("every row has a missing value" if dropped else "the input has no rows")

    fills = _fills(layout, count, options, console)
    width, sparse, columns, index_base = layout.width, layout.sparse, None, None
    if width is None:
        index_base, width = _index_base_and_width(count, options, console)
    elif layout.features is not None:
        columns = _columns(layout, vocabulary, fills, rows, console)
        width = sum(1 if c.categories is None else len(c.categories) for c in columns)
        sparse = width >= _SPARSE_WIDTH and len(columns) <= _SPARSE_SHARE * width
    return Schema(
        width,
        options.dtype or layout.dtype,
        sparse,
        labels,
        values,
        layout.word_labels,
        columns,
        layout.target,
        index_base,
        layout.header,
        None if columns else fills,
    )


def _classes(
    layout: Layout, count: Count, vocabulary: Vocabulary, console: Console
) -> tuple[list[str], list[float]] | tuple[None, None]:
    if layout.word_labels:
        words = sorted(vocabulary.words.get(None, ()))
        return words, [float(code) for code in range(len(words))]
    if count.classes is None:
        return None, None
    spellings = count.classes.every_spelling()
    first = {value: text for text, value in reversed(spellings.items())}
    if merged := next((text for text, value in spellings.items() if text != first[value]), None):
        advice = f"; --categorical {layout.target!r} keeps them apart"
        console.say(
            f"took the targets {first[spellings[merged]]!r} and {merged!r} as the same number"
            + (advice if layout.features and layout.target else "")
        )
    values = sorted(first)
    return [first[value] for value in values], values


def _fills(
    layout: Layout, count: Count, options: ReadOptions, console: Console
) -> list[float] | None:
    if options.missing not in ("mean", "zero"):
        return None
    gaps = np.asarray(count.gaps)
    if gaps.any():
        filler = "0" if options.missing == "zero" else "the mean of their column"
        console.say(f"filled {gaps.sum()} missing numbers with {filler}")
    if options.missing == "zero":
        return [0.0] * len(gaps)
    present = count.rows - gaps
    if not present.all():
        column = int(present.argmin())
        name = layout.number_names[column] if layout.number_names else column + 1
        raise InputError(f"column {name!r} has no values, so --missing mean cannot fill it")
    means = count.sums / present
    return [float(mean) for mean in means]


def _columns(
    layout: Layout, vocabulary: Vocabulary, fills: list[float] | None, rows: int, console: Console
) -> list[Column]:
    fill_of = dict(zip(layout.number_names or [], fills or [], strict=False))
    columns, encoded = [], []
    for name in layout.features or []:
        if name in layout.text:
            words = vocabulary.words[name]
            vocabulary.check_categories(name, words, rows)
            for word in sorted(word for word in words if word.casefold() in _SUMMARY_WORDS):
                console.warn(f"column {name!r} has {word!r}: a row of sums is read as data")
            # A column that takes gaps has a fill, though a missing category sets no feature.
            columns.append(Column(name, sorted(words), None if fills is None else 0.0))
            encoded.append(f"{name} ({len(words)} values)")
        else:
            columns.append(Column(name, fill=fill_of.get(name)))
    if encoded:
        console.say("one-hot encoded: " + listing(encoded).replace("'", ""))
    return columns


def _index_base_and_width(count: Count, options: ReadOptions, console: Console) -> tuple[int, int]:
    if not count.index_range:
        raise InputError("the input has labels but no features")
    base, (lowest, highest) = options.index_base, count.index_range
    if base is None:
        base = min(1, lowest)
        console.say(f"feature indices start at {base} (--index-base)")
    return base, max(1, highest + 1 - base)
