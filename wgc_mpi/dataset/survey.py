"""The survey is the one pass over the input that fixes its design and numbers its rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from operator import methodcaller

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.dataset.encoded_rows import EncodedRows, Encoding
from wgc_mpi.dataset.holdout import Holdout, check_holdout
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.partitioning import Partitioning, Streamed
from wgc_mpi.dataset.shuffle import Shuffle
from wgc_mpi.dataset.split_rows import SplitPlace, SplitPlaces, SplitRows, Tally
from wgc_mpi.design.choosing import choose_design
from wgc_mpi.design.encoding import Encoder
from wgc_mpi.design.keys import KeyEncoder
from wgc_mpi.design.tally import Count, Tallied, Vocabulary
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import CutInQuotes, InputError, RowError
from wgc_mpi.readers.blocks import ParsedBlock
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.readers.side_columns import SIDE_COLUMNS, batch_sides
from wgc_mpi.readers.splits import Split, SplitLedger
from wgc_mpi.rows import Array, run_starts
from wgc_mpi.schema import FIRST_RULES, Schema
from wgc_mpi.threads import Steps, finish, run_all


@dataclass(frozen=True)
class Survey:
    """The surveyed input. Each of its partitions is now an `EncodedRows`."""

    partitioning: Partitioning
    encoding: Encoding
    count: Count
    places: SplitPlaces
    test_rows: int
    tests_before: Mapping[int, int]  # by each partition's first row, if a side column tells them

    @property
    def training_rows(self) -> int:
        """The number of rows that are not test rows."""
        return self.count.rows - self.test_rows

    @cached_property
    def shuffle(self) -> Shuffle:
        """The permutation of the rows, without any test rows that a side column tells."""
        holdout = self.encoding.holdout
        if not holdout.side:
            return holdout.shuffle
        return Shuffle(self.training_rows, replace(holdout.shuffle.layout, test_rows=0))

    def located(self, error: RowError) -> InputError:
        """Return a row's error with its file and its line, if this rank can read the row."""
        inputs = self.partitioning.inputs
        for split in () if inputs.supply else chain(*self.partitioning.partitions):
            if 0 <= error.row - (place := self.places[split.position]).first_row < place.rows:
                rows = SplitRows([split], inputs.spec, inputs.options)
                for first, block in rows.numbered(self.places):
                    if error.row < first + len(block):
                        return InputError(
                            str(block.origin.error_in_row(error.row - first, error.problem))
                        )
        return error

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
    check_holdout(layout, inputs.spec)
    partitioning = cut(inputs)
    try:
        count, vocabulary, places = _tally(partitioning)
    except CutInQuotes:
        partitioning = cut(inputs.counted(partitioning.server))
        count, vocabulary, places = _tally(partitioning)
    options, keys, training = inputs.options, KeyEncoder(vocabulary, console), None
    if not 0 <= (tests := layout.test_rows) < count.rows:
        choose_design(count, vocabulary, console)  # which says why, if no row is left
        layout.training_rows(count.rows)
    holdout, before = Holdout.of(count.rows, layout, inputs.spec, keys), dict[int, int]()
    needs_means = options.missing == "mean" and inputs.spec.rules != FIRST_RULES
    if holdout.side or (tests and (needs_means or options.min_count)):
        training, before = _tally_training_rows(partitioning, holdout, keys, places)
        tests = count.rows - training[0].rows
        if tests in (0, count.rows):
            raise InputError(f"--test-column marks {'all' if tests else 'none'} of the rows")
    schema = replace(choose_design(count, vocabulary, console, training), keys=keys.columns())
    if holdout.side == "groups" and holdout.is_test is not None:
        groups = f"{holdout.is_test.sum()} of the {len(holdout.is_test)} groups"
        console.say(f"held out {groups}, with {tests} rows")
    encoder = Encoder(schema, may_round=options.dtype is not None)
    encoding = Encoding(encoder, keys, holdout, fills_means=options.missing == "mean")
    # All partitions get the same stage, so that a large design leaves rank 0 only once.
    partitioning.refine([partial(EncodedRows.of, encoding, places)] * len(partitioning.partitions))
    return Survey(partitioning, encoding, count, places, tests, before)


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
    partitioning: Partitioning, holdout: Holdout, keys: KeyEncoder, places: SplitPlaces
) -> tuple[Tallied, dict[int, int]]:
    """Count the training rows, and the test rows before each partition that is one run of rows."""
    counts, vocabulary = [], Vocabulary(partitioning.inputs.spec, partitioning.inputs.options)

    def enter(tallied: Tallied) -> None:
        counts.append(tallied[0])
        vocabulary.update(tallied[1])

    partitioning.each(partial(_count_training_rows, holdout, keys, places), enter)
    each = zip(partitioning.partitions, run_starts([own.rows for own in counts]), strict=False)
    firsts = ((places[splits[0].position].first_row, before) for splits, before in each if splits)
    return (Count.total(counts), vocabulary), {row: row - int(before) for row, before in firsts}


def _count_training_rows(
    holdout: Holdout, keys: KeyEncoder, places: SplitPlaces, rows: SplitRows, threads: int
) -> Steps[Tallied]:
    counts, vocabulary = [], Vocabulary(rows.spec, rows.options)
    for first, block in rows.numbered(places):
        sides, is_training = partial(_sides_of, keys, block), np.ones(len(block), bool)
        is_training[holdout.test_rows_among(first, len(block), sides)] = False
        counts.append(Count.of(training := block[is_training], rows.options))
        if rows.options.min_count:
            vocabulary.add_columns(training)
        yield
    return Count.total(counts), vocabulary


def _sides_of(keys: KeyEncoder, block: ParsedBlock) -> dict[str, Array]:
    return batch_sides(block.sides) | keys.encode(block.keys)
