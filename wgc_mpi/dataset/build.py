"""From input files to a dataset: shuffle, score and write, shared between the ranks of a team."""

import hashlib
import math
import shutil
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

import numpy as np

from wgc_mpi.cluster.team import Team
from wgc_mpi.console import Console
from wgc_mpi.dataset.destination import publish, reserve
from wgc_mpi.dataset.inputs.source import Source
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.manifest import COLUMNS_FILE, Manifest, ShardEntry
from wgc_mpi.dataset.shards import write_shard
from wgc_mpi.dataset.shuffle import Piles, shuffled_places
from wgc_mpi.errors import InputError
from wgc_mpi.files import explain_write_errors, write_hdf5
from wgc_mpi.rows import Array, even_bounds, offsets
from wgc_mpi.sketch import leverage
from wgc_mpi.sketch.moments import Moments

SHARD_BYTES = 64 << 20  # a rank holds a few copies of one shard at a time
_BOOKKEEPING_BYTES = 32  # for each row: its target, weight, leverage and position


def build_dataset(
    open_source: Callable[[Path], Source],
    out: Path,
    layout: Layout,
    team: Team,
    console: Console,
    *,
    overwrite: bool = False,
) -> Manifest:
    """Every rank of the team calls this. `open_source` is given a scratch folder."""
    draft = team.from_leader(lambda: reserve(out, overwrite=overwrite))
    try:
        scratch = draft / "scratch"
        team.from_leader(scratch.mkdir)
        with explain_write_errors(out):
            manifest = _Builder(open_source(scratch), layout, team, console, scratch).build(draft)
        team.from_leader(lambda: shutil.rmtree(scratch))
        team.from_leader(lambda: publish(draft, manifest, out))
        return manifest
    finally:
        if team.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def _outlasting(writes: Collection[Future[ShardEntry]]) -> Iterator[None]:
    """Hold Ctrl-C back until they end: a thread left inside h5py hangs Python's exit."""
    try:
        yield
    finally:
        interrupt = None
        while not all(write.done() for write in writes):
            try:
                wait(writes)
            except KeyboardInterrupt as error:
                interrupt = error
        if interrupt:
            raise interrupt


class _Builder:
    def __init__(self, source: Source, layout: Layout, team: Team, console: Console, scratch: Path):
        self._source, self._layout, self._scratch = source, layout, scratch
        self._team, self._console = team, console
        self._count = sum(source.piece_rows)
        self._training = self._count - layout.test_rows
        if self._training < 1:
            raise InputError(
                f"--test-rows {layout.test_rows} leaves none of the {self._count} rows to train on"
            )
        training, test = self._shard_bounds(self._training), self._shard_bounds(layout.test_rows)
        self._training_shards = len(training) - 1
        self._shards = self._training_shards + len(test) - 1
        bounds = np.concatenate([training, self._training + test[1:]])
        self._piles = Piles(scratch, bounds, source.schema, source.weighted, team.size)
        self._sketch = self._choose_sketch()

    def build(self, folder: Path) -> Manifest:
        team, layout = self._team, self._layout
        target_ranges = team.gather(self._deal)
        moments = team.from_leader(self._merge_moments)
        scorer = leverage.ExactLeverage(len(moments.mean))
        if self._sketch:
            scorer = leverage.SketchedLeverage(moments.variance, self._rng(0))
        team.gather(lambda: self._summarize(scorer))
        whitener, rank = team.from_leader(
            lambda: scorer.whitener(reduce(scorer.merge, self._posted("summary")), self._rng(1))
        )
        written = team.gather(lambda: self._write_shards(folder, scorer, whitener))
        shards = [written[number % team.size][number] for number in range(self._shards)]
        columns = {"mean": moments.mean, "variance": moments.variance}
        team.from_leader(lambda: write_hdf5(folder / COLUMNS_FILE, "columns", columns))
        content = [(shard.file, shard.rows, shard.checksum) for shard in shards]
        return Manifest(
            schema=self._source.schema,
            fingerprint=hashlib.sha256(f"{content} {layout.divide_by:g}".encode()).hexdigest()[:16],
            shards=shards[: self._training_shards],
            test_shards=shards[self._training_shards :],
            weighted=self._source.weighted,
            total_weight=moments.weight,
            target_range=[min(r[0] for r in target_ranges), max(r[1] for r in target_ranges)],
            divide_by=float(layout.divide_by),
            shuffled=layout.shuffle,
            seed=int(layout.seed),
            leverage="sketch" if self._sketch else "exact",
            rank=rank,
        )

    def _shard_bounds(self, rows: int) -> Array:
        if not rows:
            return np.zeros(1, np.int64)
        row_bytes = self._source.nbytes / self._count + _BOOKKEEPING_BYTES
        return even_bounds(rows, min(rows, math.ceil(rows * row_bytes / SHARD_BYTES)))

    def _choose_sketch(self) -> bool:
        method, width = self._layout.leverage, self._source.schema.width
        if method == "exact" and width > leverage.WIDEST_EXACT:
            raise InputError(
                f"--leverage exact takes up to {leverage.WIDEST_EXACT} features, not {width}"
            )
        if method == "auto" and not leverage.is_cheap_to_factor(self._training, width):
            self._console.say(
                f"leverage scores are approximated by sketching, as {self._training} x {width} is "
                "costly to factor (see --leverage)"
            )
            return True
        return method == "sketch"

    def _deal(self) -> tuple[float, float]:
        """Send this rank's pieces to the piles, and return the range of their targets."""
        starts = offsets(self._source.piece_rows)
        moments, low, high = Moments.empty(self._source.schema.width), math.inf, -math.inf
        for piece in self._my_jobs("shuffling", len(starts) - 1, "pieces"):
            batch, places = self._source.load(piece), np.arange(starts[piece], starts[piece + 1])
            if self._layout.shuffle:
                places = shuffled_places(places, self._count, self._layout.seed)
            self._piles.deal(batch, places, self._team.rank)
            training = batch[places < self._training] if self._layout.test_rows else batch
            with np.errstate(over="ignore", invalid="ignore"):
                moments = moments.merge(Moments.of(training))
            low, high = batch.targets.min(initial=low), batch.targets.max(initial=high)
        self._post("moments", np.concatenate([[moments.weight], moments.mean, moments.variance]))
        return float(low), float(high)

    def _merge_moments(self) -> Moments:
        parts = (Moments(float(m[0]), *m[1:].reshape(2, -1)) for m in self._posted("moments"))
        with np.errstate(over="ignore", invalid="ignore"):
            moments = reduce(Moments.merge, parts)
            too_large = np.flatnonzero(~np.isfinite(moments.variance + moments.mean**2))
        if not moments.weight:
            raise InputError("every training row has a weight of zero")
        if len(too_large):
            raise InputError(f"feature {too_large[0] + 1} is too large to square in float64")
        return moments

    def _summarize(self, scorer: leverage.ExactLeverage) -> None:
        summary = scorer.start()
        for number in self._my_jobs("factoring", self._training_shards, "shards"):
            summary = scorer.add(summary, self._piles.collect(number), self._rng(2 + number))
        self._post("summary", summary)

    def _write_shards(
        self, folder: Path, scorer: leverage.ExactLeverage, whitener: Array
    ) -> dict[int, ShardEntry]:
        entries: dict[int, Future[ShardEntry]] = {}
        # One shard waits for the disk while the next is scored.
        with ThreadPoolExecutor(1) as writer, _outlasting(entries.values()):
            for number in self._my_jobs("writing", self._shards, "shards"):
                batch = self._piles.collect(number)
                self._piles.discard(number)
                if number < self._training_shards:
                    name, scores = f"train-{number:05}.h5", scorer.scores(batch, whitener)
                else:
                    name, scores = f"test-{number - self._training_shards:05}.h5", None
                if entries:
                    next(reversed(entries.values())).result()
                entries[number] = writer.submit(write_shard, folder / name, batch, scores)
        return {number: entry.result() for number, entry in entries.items()}

    def _my_jobs(self, label: str, count: int, unit: str) -> Iterator[int]:
        with self._console.progress(label, count, unit) as progress:
            for job in self._team.share(count):
                yield job
                progress.show(min(job + self._team.size, count))

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._layout.seed, purpose])

    def _post(self, name: str, array: Array) -> None:
        """Large results reach rank 0 through files, so that it holds one at a time."""
        np.save(self._scratch / f"{name}-{self._team.rank}.npy", array)

    def _posted(self, name: str) -> Iterator[Array]:
        return (np.load(self._scratch / f"{name}-{rank}.npy") for rank in range(self._team.size))
