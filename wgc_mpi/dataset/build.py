"""From input to shards: shuffle, score and write, in tasks that all ranks share."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wgc_mpi.dataset.description import manifest_of
from wgc_mpi.dataset.destination import Draft
from wgc_mpi.dataset.encoded_rows import EncodedRows, RowSummary
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.leverage_pass import add_batch, sum_up_for_leverage
from wgc_mpi.dataset.manifest import Manifest, ShardEntry
from wgc_mpi.dataset.piles import Picking, PileRecord, Piles, make_piles
from wgc_mpi.dataset.shard import write_shard
from wgc_mpi.dataset.survey import survey_streamed
from wgc_mpi.engine.server import Server
from wgc_mpi.readers.arrays import FileArray, spill
from wgc_mpi.readers.files import scratch_file
from wgc_mpi.readers.maps import MapWatch
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.rows import Array, Batch, even_bounds
from wgc_mpi.sketch.leverage import ExactLeverage, is_sketched, make_scorer
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.storage.atomic import explain_write_errors
from wgc_mpi.threads import Steps, TaskThreads

SHARD_BYTES = 64 << 20  # a task holds a few copies of one shard
_BOOKKEEPING_BYTES = 32  # for each row: its target, weight, leverage and position


def build_shards(
    inputs: Inputs, layout: Layout, draft: Draft, server: Server
) -> tuple[Manifest, Moments]:
    """Fill the draft with shards. They depend on neither the ranks nor the threads that help."""
    with explain_write_errors(draft.out):
        return _Builder(inputs, layout, draft, server).build()


class _PartitionResult(NamedTuple):
    """What dealing a partition has given. Large arrays go through files, to spare rank 0."""

    summary: RowSummary  # without the columns' means and variances
    columns: FileArray
    for_leverage: FileArray | None
    records: list[PileRecord]


def _deal(
    piles: Piles | Picking,
    scorer: ExactLeverage | None,
    seed: int,
    scratch: Path,
    tests_before: Mapping[int, int],
    rows: EncodedRows,
    threads: int,
) -> Steps[_PartitionResult]:
    """Deal a partition's rows to the piles, and sum them up on the way."""
    total, records = RowSummary.empty(rows.encoding.encoder.schema.width), []
    summed = scorer.start() if scorer else np.empty(0)
    tests = tests_before.get(min(place.first_row for place in rows.places.values()), 0)
    for numbered in rows.batches():
        records.append(piles.deal(numbered, tests))
        tests += len(numbered.test_rows)
        total = total.merge(RowSummary.of(numbered))
        summed = add_batch(scorer, seed, summed, numbered) if scorer else summed
        yield
    moments = total.moments
    with explain_write_errors(scratch):
        columns = spill(np.stack([moments.mean, moments.variance]), scratch)
        for_leverage = spill(summed, scratch) if scorer else None
    total = total._replace(moments=replace(Moments.empty(0), weight=moments.weight))
    return _PartitionResult(total, columns, for_leverage, records)


class _Builder:
    """One run of `build_shards`: survey, deal the rows to piles, and write each as a shard."""

    def __init__(self, inputs: Inputs, layout: Layout, draft: Draft, server: Server) -> None:
        self._layout, self._draft, self._server = layout, draft, server
        self._surveyed = surveyed = survey_streamed(inputs, layout, server, server.console)
        self._training = surveyed.training_rows
        training, test = self._shard_bounds(self._training), self._shard_bounds(surveyed.test_rows)
        self._names = [f"train-{number:05}.h5" for number in range(len(training) - 1)]
        self._training_shards = len(self._names)
        self._names += [f"test-{number:05}.h5" for number in range(len(test) - 1)]
        bounds = np.concatenate([training, self._training + test[1:]])
        self._piles = make_piles(draft.scratch, bounds, surveyed)
        self._dealt: list[PileRecord] = []

    def build(self) -> tuple[Manifest, Moments]:
        layout, schema = self._layout, self._surveyed.schema
        width = schema.width
        sketched = is_sketched(layout.leverage, self._training, width)
        if sketched and layout.leverage == "auto":
            self._server.console.say(
                f"leverage scores are approximated by sketching, as {self._training} x {width} is "
                "costly to factor (see --leverage)"
            )
        scorer = make_scorer(sketched, width, None, _rng(layout, 0))
        total, summed = self._deal_rows(scorer)
        total.moments.check()
        if scorer is None:
            scorer = make_scorer(sketched, width, total.moments.variance, _rng(layout, 0))
            assert scorer is not None
            summed = sum_up_for_leverage(self._surveyed, scorer, layout.seed)
        whitener, rank = scorer.whitener(summed, _rng(layout, 1))
        shards = self._write_shards(scorer, whitener)
        content = [(shard.file, shard.rows, shard.checksum) for shard in shards]
        # A checksum alone would not tell offsets from weights of the same values.
        identity = f"{content} {layout.divide_by:g}" + " offsets" * schema.has_offsets
        fingerprint = hashlib.sha256(identity.encode()).hexdigest()[:16]
        manifest = replace(
            manifest_of(self._surveyed, layout, total, fingerprint),
            leverage=scorer.name,
            rank=rank,
            shards=shards[: self._training_shards],
            test_shards=shards[self._training_shards :],
        )
        return manifest, total.moments

    def _shard_bounds(self, rows: int) -> Array:
        if not rows:
            return np.zeros(1, np.int64)
        surveyed = self._surveyed
        row_bytes = surveyed.row_bytes() - surveyed.schema.one_hot_bytes() + _BOOKKEEPING_BYTES
        return even_bounds(rows, min(rows, math.ceil(rows * row_bytes / SHARD_BYTES)))

    def _deal_rows(self, scorer: ExactLeverage | None) -> tuple[RowSummary, Array]:
        """Return the sums over all rows, and the scorer's summary of them if there is a scorer."""
        total = RowSummary.empty(self._surveyed.schema.width)
        summed = scorer.start() if scorer else np.empty(0)

        def merge(found: _PartitionResult) -> None:
            nonlocal total, summed
            self._dealt += found.records
            moments = Moments(found.summary.moments.weight, *_read_and_delete(found.columns))
            total = total.merge(found.summary._replace(moments=moments))
            if scorer and found.for_leverage:
                summed = scorer.merge(summed, _read_and_delete(found.for_leverage))

        seed, before = self._layout.seed, self._surveyed.tests_before
        deal = partial(_deal, self._piles, scorer, seed, self._draft.scratch, before)
        self._surveyed.partitioning.each(deal, merge)
        return total, summed

    def _write_shards(self, scorer: ExactLeverage, whitener: Array) -> list[ShardEntry]:
        scratch, shards, server = self._draft.scratch, list[ShardEntry](), self._server

        def accept(entries: list[ShardEntry]) -> None:
            for entry in entries:
                self._piles.discard(len(shards))
                shards.append(replace(entry, file=self._names[len(shards)]))
                (scratch / entry.file).rename(self._draft.folder / shards[-1].file)

        count, slots = len(self._names), server.task_slots
        most = max(self._piles.shards_at_once // server.threads, 1)
        groups = pairwise(even_bounds(count, min(slots * math.ceil(count / slots / most), count)))
        score = partial(scorer.scores, whitener=whitener)
        write = _Writing(self._piles, self._dealt, scratch, score, self._training_shards)
        tasks = [partial(write, range(*ends)) for ends in groups]
        with server.console.progress("writing", len(tasks), "parts") as progress:
            server.run(tasks, accept, progress)
        return shards


@dataclass(frozen=True)
class _Writing:
    """The task that collects some shards' rows, scores their leverage and writes them."""

    piles: Piles | Picking
    records: list[PileRecord]
    scratch: Path
    score: Callable[[Batch], Array]
    training_shards: int

    def __call__(self, numbers: range) -> Steps[list[ShardEntry]]:
        watch = MapWatch()
        batch, places = self.piles.collect(numbers, self.records)
        watch.check()
        yield
        leverage = self.score(batch) if numbers[0] < self.training_shards else None
        order, bounds = np.empty_like(places), self.piles.bounds - self.piles.bounds[numbers[0]]
        order[places] = np.arange(len(places))
        yield
        # One shard waits for the disk while the next is put together.
        with TaskThreads(2) as writers:
            writes = []
            for number in numbers:
                rows, path = order[bounds[number] : bounds[number + 1]], scratch_file(self.scratch)
                scores = leverage if number < self.training_shards else None
                writes.append(writers.submit(partial(write_shard, path, batch, rows, scores)))
            entries = []
            for write in writes:
                entries.append(write.result())
                yield
        return entries


def _read_and_delete(spilled: FileArray) -> Array:
    array = spilled[:]
    spilled.path.unlink()
    return array


def _rng(layout: Layout, purpose: int) -> np.random.Generator:
    return np.random.default_rng([layout.seed, purpose])
