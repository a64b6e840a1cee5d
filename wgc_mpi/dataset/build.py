"""From input to shards: shuffle, score and write, in tasks that all ranks share."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wgc_mpi.dataset.destination import Draft
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.manifest import Manifest, ShardEntry
from wgc_mpi.dataset.means import need_own_means, with_training_means
from wgc_mpi.dataset.piles import Dealt, Picking, Piles, make_piles
from wgc_mpi.dataset.shard import write_shard
from wgc_mpi.dataset.shuffle import Shuffle
from wgc_mpi.engine.server import Server
from wgc_mpi.readers.arrays import FileArray, spill
from wgc_mpi.readers.files import scratch_file
from wgc_mpi.readers.maps import MapWatch
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.readers.source import Piece, scan
from wgc_mpi.rows import Array, Batch, even_bounds
from wgc_mpi.sketch.leverage import ExactLeverage, is_sketched, make_scorer
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.storage.atomic import explain_write_errors
from wgc_mpi.threads import Steps, TaskThreads

SHARD_BYTES = 64 << 20  # a task holds a few copies of one shard
_BOOKKEEPING_BYTES = 32  # for each row: its target, weight, leverage and position
_MOST_TASKS = 256  # of a pass over the input, as each has results that rank 0 must merge


def build_shards(
    inputs: Inputs, layout: Layout, draft: Draft, server: Server
) -> tuple[Manifest, Moments]:
    """Fill the draft with shards. They depend on neither the ranks nor the threads that help."""
    with explain_write_errors(draft.out):
        return _Builder(inputs, layout, draft, server).build()


class _Findings(NamedTuple):
    """Large results reach rank 0 through files, so that it holds one at a time."""

    weight: float
    moments: FileArray
    summary: FileArray | None
    target_range: tuple[float, float]
    dealt: list[Dealt]


@dataclass(frozen=True)
class _Pass:
    """Over some pieces of the input: deal them to the piles, sum them up for leverage, or both."""

    shuffle: Shuffle
    scratch: Path
    piles: Piles | Picking | None
    scorer: ExactLeverage | None

    def __call__(self, pieces: Sequence[Piece]) -> Steps[_Findings]:
        watch, scorer, dealt = MapWatch(), self.scorer, []
        moments, low, high = Moments.empty(pieces[0].encoder.schema.width), math.inf, -math.inf
        summary = scorer.start() if scorer else None
        for piece in pieces:
            batch, first = piece.load(), piece.first_row
            low, high = batch.targets.min(initial=low), batch.targets.max(initial=high)
            training = batch.without_weight(self.shuffle.test_rows_among(first, first + len(batch)))
            if self.piles:
                dealt.append(self.piles.deal(piece, batch))
                moments = moments.merge(Moments.of(training))
            if scorer and summary is not None:
                summary = scorer.add(summary, training, _rng(self.shuffle.layout, 2 + first))
            yield
        watch.check()
        with explain_write_errors(self.scratch):
            columns = spill(np.stack([moments.mean, moments.variance]), self.scratch)
            summed = None if summary is None else spill(summary, self.scratch)
        return _Findings(moments.weight, columns, summed, (float(low), float(high)), dealt)


class _Builder:
    def __init__(self, inputs: Inputs, layout: Layout, draft: Draft, server: Server) -> None:
        self._layout, self._draft, self._server = layout, draft, server
        source = scan(inputs, draft.scratch, server)
        if need_own_means(inputs, layout):
            source = with_training_means(source, layout, server)
        self._source = source
        self._training = layout.training_rows(source.rows)
        training, test = self._shard_bounds(self._training), self._shard_bounds(layout.test_rows)
        self._names = [f"train-{number:05}.h5" for number in range(len(training) - 1)]
        self._training_shards = len(self._names)
        self._names += [f"test-{number:05}.h5" for number in range(len(test) - 1)]
        self._shuffle = Shuffle(source.rows, layout)
        bounds = np.concatenate([training, self._training + test[1:]])
        self._piles = make_piles(draft.scratch, bounds, self._shuffle, source)
        self._dealt: list[Dealt] = []
        self._moments = Moments.empty(source.schema.width)
        self._target_range = [math.inf, -math.inf]

    def build(self) -> tuple[Manifest, Moments]:
        layout, width = self._layout, self._source.schema.width
        sketched = is_sketched(layout.leverage, self._training, width)
        if sketched and layout.leverage == "auto":
            self._server.console.say(
                f"leverage scores are approximated by sketching, as {self._training} x {width} is "
                "costly to factor (see --leverage)"
            )
        scorer = make_scorer(sketched, width, None, _rng(layout, 0))
        summary = self._pass_over("reading rows", self._piles, scorer)
        self._moments.check()
        if scorer is None:
            scorer = make_scorer(sketched, width, self._moments.variance, _rng(layout, 0))
            summary = self._pass_over("sketching", None, scorer)
        assert scorer is not None and summary is not None
        whitener, rank = scorer.whitener(summary, _rng(layout, 1))
        shards = self._write_shards(scorer, whitener)
        content = [(shard.file, shard.rows, shard.checksum) for shard in shards]
        # A checksum alone would not tell offsets from weights of the same values.
        identity = f"{content} {layout.divide_by:g}" + " offsets" * self._source.schema.has_offsets
        manifest = Manifest(
            schema=self._source.schema,
            fingerprint=hashlib.sha256(identity.encode()).hexdigest()[:16],
            rows=self._training,
            test_rows=layout.test_rows,
            weighted=self._source.weighted,
            total_weight=self._moments.weight,
            target_range=self._target_range,
            divide_by=layout.divide_by,
            shuffled=layout.shuffle,
            seed=layout.seed,
            leverage=scorer.name,
            rank=rank,
            shards=shards[: self._training_shards],
            test_shards=shards[self._training_shards :],
        )
        return manifest, self._moments

    def _shard_bounds(self, rows: int) -> Array:
        if not rows:
            return np.zeros(1, np.int64)
        row_bytes = self._source.nbytes / self._source.rows + _BOOKKEEPING_BYTES
        return even_bounds(rows, min(rows, math.ceil(rows * row_bytes / SHARD_BYTES)))

    def _pass_over(
        self, label: str, piles: Piles | Picking | None, scorer: ExactLeverage | None
    ) -> Array | None:
        """Return the scorer's summary of all rows."""
        pieces = self._source.pieces
        size = max(math.ceil(len(pieces) / _MOST_TASKS), min(len(pieces) // 12 + 1, 4))
        shares = [pieces[first : first + size] for first in range(0, len(pieces), size)]
        summary = None

        def merge(found: _Findings) -> None:
            nonlocal summary
            self._dealt += found.dealt
            self._moments = self._moments.merge(Moments(found.weight, *_take_in(found.moments)))
            ends = *self._target_range, *found.target_range
            self._target_range = [min(ends[::2]), max(ends[1::2])]
            if scorer and found.summary:
                part = _take_in(found.summary)
                summary = part if summary is None else scorer.merge(summary, part)

        one_pass = _Pass(self._shuffle, self._draft.scratch, piles, scorer)
        with self._server.console.progress(label, len(shares), "parts") as progress:
            self._server.run([partial(one_pass, share) for share in shares], merge, progress)
        return summary

    def _write_shards(self, scorer: ExactLeverage, whitener: Array) -> list[ShardEntry]:
        scratch, shards, server = self._draft.scratch, list[ShardEntry](), self._server

        def accept(entries: list[ShardEntry]) -> None:
            for entry in entries:
                self._piles.discard(len(shards))
                shards.append(replace(entry, file=self._names[len(shards)]))
                (scratch / entry.file).rename(self._draft.folder / shards[-1].file)

        count, slots = len(self._names), server.task_slots
        most = max(self._piles.most_in_a_rank // server.threads, 1)
        groups = pairwise(even_bounds(count, min(slots * math.ceil(count / slots / most), count)))
        score = partial(scorer.scores, whitener=whitener)
        write = _Writing(self._piles, self._dealt, scratch, score, self._training_shards)
        tasks = [partial(write, range(*ends)) for ends in groups]
        with server.console.progress("writing", len(tasks), "parts") as progress:
            server.run(tasks, accept, progress)
        return shards


@dataclass(frozen=True)
class _Writing:
    piles: Piles | Picking
    dealt: list[Dealt]
    scratch: Path
    score: Callable[[Batch], Array]
    training_shards: int

    def __call__(self, numbers: range) -> Steps[list[ShardEntry]]:
        watch = MapWatch()
        batch, places = self.piles.collect(numbers, self.dealt)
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


def _take_in(spilled: FileArray) -> Array:
    array = spilled[:]
    spilled.path.unlink()
    return array


def _rng(layout: Layout, purpose: int) -> np.random.Generator:
    return np.random.default_rng([layout.seed, purpose])
