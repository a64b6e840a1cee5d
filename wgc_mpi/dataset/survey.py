"""The survey is the one pass over the input that fixes its design and numbers its rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.dataset.encoded_rows import EncodedRows, Encoding
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.partitioning import Partitioning, Streamed
from wgc_mpi.dataset.shuffle import Shuffle
from wgc_mpi.dataset.split_rows import SplitPlace, SplitPlaces, SplitRows, Tally
from wgc_mpi.design.choosing import choose_design
from wgc_mpi.design.encoding import Encoder
from wgc_mpi.design.keys import KeyEncoder
from wgc_mpi.design.tally import Count, Tallied, Vocabulary
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import CutInQuotes
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.readers.side_columns import SIDE_COLUMNS
from wgc_mpi.readers.splits import Split, SplitLedger
from wgc_mpi.schema import FIRST_RULES, Schema
from wgc_mpi.threads import Steps, finish, run_all


@dataclass(frozen=True)
class Survey:
    """The surveyed input. Each of its partitions is now an `EncodedRows`."""

    partitioning: Partitioning
    encoding: Encoding
    count: Count

    @property
    def schema(self) -> Schema:
        """The design that was chosen."""
        return self.encoding.encoder.schema

    @property
    def is_weighted(self) -> bool:
        """Whether the rows have weights of their own."""
        return "weights" in self.partitioning.inputs.spec.sides

    def row_bytes(self) -> float:
        """Return the mean size of a row in one-hot form, with its target and side columns."""
        schema, item = self.schema, np.dtype(self.schema.dtype).itemsize
        sides = {SIDE_COLUMNS[side].batch_side for side in self.partitioning.inputs.spec.sides}
        beside = 8 * (1 + len(sides))
        if not schema.sparse:
            return beside + schema.width * item
        each = sum(c.width if c.kind == "vector" else 1 for c in schema.columns or [])
        return beside + 8 + (self.count.entries / self.count.rows + each) * (4 + item)


def survey(
    inputs: Inputs, layout: Layout, cut: Callable[[Inputs], Partitioning], console: Console
) -> Survey:
    """Cut the inputs into partitions, count their rows and words, and choose the design."""
    partitioning = cut(inputs)
    try:
        count, vocabulary, places = _tally(partitioning)
    except CutInQuotes:
        partitioning = cut(inputs.counted(partitioning.server))
        count, vocabulary, places = _tally(partitioning)
    options, shuffle, training = inputs.options, Shuffle(count.rows, layout), None
    needs_means = options.missing == "mean" and inputs.spec.rules != FIRST_RULES
    if 0 < layout.test_rows < count.rows and (needs_means or options.min_count):
        training = _tally_training_rows(partitioning, shuffle, places)
    schema = choose_design(count, vocabulary, console, training)
    keys = KeyEncoder(vocabulary, console)
    schema = replace(schema, keys=keys.columns())
    layout.training_rows(count.rows)
    encoder = Encoder(schema, may_round=options.dtype is not None)
    encoding = Encoding(encoder, keys, shuffle, fills_means=options.missing == "mean")
    # All partitions get the same stage, so that a large design leaves rank 0 only once.
    partitioning.refine([partial(EncodedRows.of, encoding, places)] * len(partitioning.partitions))
    return Survey(partitioning, encoding, count)


def survey_streamed(inputs: Inputs, layout: Layout, server: Server, console: Console) -> Survey:
    """Survey the inputs without keeping any rows."""
    return survey(inputs, layout, partial(Streamed, server=server), console)


def _tally(partitioning: Partitioning) -> tuple[Count, Vocabulary, SplitPlaces]:
    inputs, partitions = partitioning.inputs, iter(partitioning.partitions)
    vocabulary, scanner = Vocabulary(inputs.spec, inputs.options), _scanner(inputs)
    ledger, entered = SplitLedger(scanner), list[tuple[Split, Count]]()

    def enter(tally: Tally) -> None:
        splits = map(ledger.enter, next(partitions), tally.outcomes)
        entered.extend(zip(splits, tally.counts, strict=True))
        vocabulary.update(tally.vocabulary)

    partitioning.each(SplitRows.tally, enter)
    run_all(methodcaller("sorted"), list(vocabulary.words.values()), partitioning.server.threads)
    places, counts, row = {}, [], 0
    for split, count in sorted(entered, key=lambda entry: entry[0].position):
        line = split.span.first_line
        places[split.position], row = SplitPlace(line, row, count.rows), row + count.rows
        counts.append(replace(count, totals=count.totals.shifted((line or 1) - 1)))
    return Count.total(counts), vocabulary, places


def _scanner(inputs: Inputs) -> Callable[[Split], None]:
    def scan(split: Split) -> None:
        if error := finish(SplitRows([], inputs.spec, inputs.options).scan(split)).outcome.error:
            raise error

    return scan


def _tally_training_rows(
    partitioning: Partitioning, shuffle: Shuffle, places: SplitPlaces
) -> Tallied:
    counts, vocabulary = [], Vocabulary(partitioning.inputs.spec, partitioning.inputs.options)

    def enter(tallied: Tallied) -> None:
        counts.append(tallied[0])
        vocabulary.update(tallied[1])

    partitioning.each(partial(_count_training_rows, shuffle, places), enter)
    return Count.total(counts), vocabulary


def _count_training_rows(
    shuffle: Shuffle, places: SplitPlaces, rows: SplitRows, threads: int
) -> Steps[Tallied]:
    counts, vocabulary = [], Vocabulary(rows.spec, rows.options)
    for first, block in rows.numbered(places):
        is_training = np.ones(len(block), bool)
        is_training[shuffle.test_rows_among(first, first + len(block))] = False
        counts.append(Count.of(training := block[is_training], rows.options))
        if rows.options.min_count:
            vocabulary.add_columns(training)
        yield
    return Count.total(counts), vocabulary
