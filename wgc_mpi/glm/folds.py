"""Cross-validation as the workers see it: statistics of the rows in a fold, or outside it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import Folded
from wgc_mpi.glm.row_statistic import RowStatistic
from wgc_mpi.glm.statistics import Gradient, Partition
from wgc_mpi.rows import Array, Batch, offsets, tiles

View = Callable[[Partition], Partition]
_CACHED_VALUES = 1 << 16
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


@dataclass(frozen=True)
class Folds:
    """Each run of `count` rows gives one to each fold, in an order that is turned at random.

    So folds are equal, and alike even if the rows are sorted. The cluster has no say in them.
    """

    count: int
    seed: int

    def of_rows(self, numbers: range | Array) -> Array:
        if isinstance(numbers, range):
            numbers = np.arange(numbers.start, numbers.stop)
        runs, places = np.divmod(numbers.astype(np.uint64), np.uint64(self.count))
        turns = runs + np.uint64((self.seed + 1 << 40) % 2**63)
        for mixer in _MIXERS:
            turns *= mixer
            turns ^= turns >> np.uint64(31)
        return ((places + (turns >> np.uint64(8))) % np.uint64(self.count)).astype(np.intp)

    def label(self, partition: Partition) -> Iterator[tuple[Batch, Array]]:
        return zip(partition.batches, map(self.of_rows, partition.row_numbers()), strict=True)

    def outside(self, fold: int, partition: Partition) -> Partition:
        """The fold's rows lose their weight, which needs no copy of the others."""
        batches = [b.without_weight(np.flatnonzero(f == fold)) for b, f in self.label(partition)]
        return replace(partition, batches=batches)

    def inside(self, fold: int, partition: Partition) -> Partition:
        batches = [batch[np.flatnonzero(folds == fold)] for batch, folds in self.label(partition)]
        return replace(partition, batches=list(filter(len, batches)), counts=None)

    def totals(self, family: Family, partition: Partition, _: Array) -> Array:
        """Two rows: each fold's weight, and its loss under a perfect fit."""
        totals = np.zeros((2, self.count))
        for batch, folds in self.label(partition):
            weights = batch.weights_or_ones()
            totals[0] += np.bincount(folds, weights, self.count)
            totals[1] += np.bincount(folds, weights * family.least_loss(batch.targets), self.count)
        return totals

    def squares(self, partition: Partition, center: Array) -> Array:
        """For dense rows: each fold's weighted sum of each feature's squares about the center."""
        squares = np.zeros((self.count, len(center)))
        for batch, folds in self.label(partition):
            shares = (folds == np.arange(self.count)[:, None]) * batch.weights_or_ones()
            for cut in tiles(batch.rows, _CACHED_VALUES):
                centred = batch.rows[cut] - center
                squares += shares[:, cut] @ np.square(centred, out=centred)
        return squares


@dataclass(frozen=True)
class FoldGradients:
    """The gradients and losses of several models, from one pass over the rows: see `Folded`."""

    family: Family
    folds: Folds
    models: int

    def bind(self, partitions: Sequence[Partition], scales: Array, threads: int) -> Any:
        return self._gradient.bind(list(map(self._folded, partitions)), scales, threads)

    def bind_in_turn(self, partitions: Sequence[Partition], scales: Array, threads: int) -> Any:
        return self._gradient.bind_in_turn(list(map(self._folded, partitions)), scales, threads)

    @property
    def _gradient(self) -> Gradient:
        return Gradient(self.family, losses=2 * self.models)

    def _folded(self, partition: Partition) -> Partition:
        batches = [
            Folded(b.rows, b.targets, b.weights, b.offsets, folds=1.0 * folds, models=self.models)
            for b, folds in self.folds.label(partition)
        ]
        return replace(partition, batches=batches)


@dataclass(frozen=True, eq=False)
class Together:
    """Several statistics in one round, each of its own rows and at its own row of the argument."""

    asked: Sequence[tuple[RowStatistic, View]]

    def split(self, result: Array, parameters: int) -> list[Array]:
        return np.split(result, self._bounds(parameters)[1:-1], axis=-1)

    def bind(
        self, partitions: Sequence[Partition], scales: Array, threads: int
    ) -> Callable[[memoryview, Callable[[tuple[int]], memoryview]], Iterator[int]]:
        counted = [partition for partition, s in zip(partitions, scales, strict=True) if s]

        def summation(argument: memoryview, outbox: Callable) -> Iterator[int]:
            thetas = np.array(argument).reshape(len(self.asked), -1)
            size = int(self._bounds(thetas.shape[1])[-1])
            outs = self.split(np.asarray(outbox((size,))).reshape(-1, size), thetas.shape[1])
            for (statistic, view), theta, out in zip(self.asked, thetas, outs, strict=True):
                yield from statistic.write(
                    list(map(view, counted)), scales[scales != 0], theta, out, threads
                )

        return summation

    def _bounds(self, parameters: int) -> Array:
        return offsets([parameters + 1 + statistic.size for statistic, _ in self.asked])
