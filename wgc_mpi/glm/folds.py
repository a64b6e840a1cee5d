"""Cross-validation as the workers see it: statistics of the rows in a fold, or outside it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import Folded
from wgc_mpi.glm.partition import Partition
from wgc_mpi.glm.row_hash import as_numbers, random_bits
from wgc_mpi.glm.row_statistic import RowStatistic
from wgc_mpi.glm.statistics import Gradient
from wgc_mpi.native.one_hot import one_hot
from wgc_mpi.rows import Array, Batch, SparseRows, run_starts, tiles
from wgc_mpi.threads import Steps

View = Callable[[Partition], Partition]
_CACHED_VALUES = 1 << 16


@dataclass(frozen=True)
class Folds:
    """The assignment of rows to folds, which follows from the rows' numbers and a seed alone.

    Each run of `count` rows gives one to each fold, in an order that is rotated at random. So folds
    are equal in size, and alike even if the rows are sorted. Rows that have `groups` go by the
    numbers of those.
    """

    count: int
    seed: int
    # The rows of these `Family.needed_class`es are in every model, as one fold would have them all.
    family: Family | None = None
    kept_classes: tuple[int, ...] = ()

    def of_rows(self, numbers: range | Array) -> Array:
        """Return the fold of each row with these numbers."""
        runs, places = np.divmod(as_numbers(numbers), np.uint64(self.count))
        return ((places + random_bits(runs, self.seed)) % np.uint64(self.count)).astype(np.intp)

    def label(self, partition: Partition) -> Iterator[tuple[Batch, Array]]:
        """Yield each batch with its rows' folds. A row that is never held out has -1."""
        for batch, numbers in zip(partition.batches, partition.row_numbers(), strict=True):
            folds = self.of_rows(batch.sides.get("groups", numbers))
            if self.family and self.kept_classes:
                folds[np.isin(self.family.needed_class(batch.targets), self.kept_classes)] = -1
            yield batch, folds

    def outside(self, fold: int, partition: Partition) -> Partition:
        """Return the partition with no weight on the fold's rows. It copies no features."""
        batches = [b.without_weight(np.flatnonzero(f == fold)) for b, f in self.label(partition)]
        return replace(partition, batches=batches)

    def inside(self, fold: int, partition: Partition) -> Partition:
        """Return a partition with only the fold's rows."""
        batches = [batch[np.flatnonzero(folds == fold)] for batch, folds in self.label(partition)]
        return replace(partition, batches=list(filter(len, batches)), counts=None)

    def totals(self, family: Family, classes: int, partition: Partition, _: Array) -> Array:
        """Return a column for the rows that are never held out, and then one for each fold.

        Its rows are the weight, the loss under a perfect fit, and the weight of each needed class.
        """
        totals, size = np.zeros((2 + classes, self.count + 1)), self.count + 1
        for batch, folds in self.label(partition):
            weights, own = batch.weights_or_ones(), family.needed_class(batch.targets) + 1
            totals[0] += np.bincount(folds + 1, weights, size)
            totals[1] += np.bincount(folds + 1, weights * family.least_loss(batch.targets), size)
            by_class = np.bincount(own * size + folds + 1, weights, (classes + 1) * size)
            totals[2:] += by_class.reshape(-1, size)[1:]
        return totals

    def squares(self, partition: Partition, center: Array) -> Array:
        """Return each fold's weighted sum of (x - center)^2 for each feature of dense rows."""
        squares = np.zeros((self.count, len(center)))
        for batch, folds in self.label(partition):
            shares = (folds == np.arange(self.count)[:, None]) * batch.weights_or_ones()
            for cut in tiles(batch.rows, _CACHED_VALUES):
                centred = one_hot(batch.rows[cut]) - center
                squares += shares[:, cut] @ np.square(centred, out=centred)
        return squares


def counted_rows(
    folds: Folds, columns: Array | None, partition: Partition, threads: int
) -> Steps[list[list[Batch]]]:
    """Return the rows that have weight, with the side column `folds`, as a list of one item.

    Given `columns`, the rows have only those features, and are dense.
    """
    batches = []
    for batch, own in folds.label(partition):
        rows = one_hot(batch.rows)
        if columns is not None:
            rows = rows.dense_columns(columns) if isinstance(rows, SparseRows) else rows[:, columns]
        batch = Batch(rows, batch.targets, batch.weights, batch.offsets, folds=1.0 * own)
        counts = batch.weights_or_ones() > 0
        batches.append(batch if counts.all() else batch[np.flatnonzero(counts)])
        yield
    if partition.check:
        partition.check()
    return [batches]


@dataclass(frozen=True)
class FoldGradients:
    """The gradients and losses of several models, from one pass over the rows: see `Folded`."""

    family: Family
    folds: Folds
    models: int

    def bind(self, partitions: Sequence[Partition], scales: Array, threads: int) -> Any:
        """Return the summation over these partitions, as `Gradient.bind` does."""
        return self._gradient.bind(list(map(self._folded, partitions)), scales, threads)

    def bind_in_turn(self, partitions: Sequence[Partition], scales: Array, threads: int) -> Any:
        """Return the summation that ends partitions in turn, as `Gradient.bind_in_turn` does."""
        return self._gradient.bind_in_turn(list(map(self._folded, partitions)), scales, threads)

    @property
    def _gradient(self) -> Gradient:
        return Gradient(self.family, losses=2 * self.models)

    def _folded(self, partition: Partition) -> Partition:
        batches = [Folded(*labelled, self.models) for labelled in self.folds.label(partition)]
        return replace(partition, batches=batches)


@dataclass(frozen=True, eq=False)
class Together:
    """Several statistics in one round, each of its own rows and at its own row of the argument."""

    asked: Sequence[tuple[RowStatistic, View]]

    def split(self, result: Array, parameters: int) -> list[Array]:
        """Cut the round's result into a view for each statistic. Each theta has `parameters`."""
        return np.split(result, self._bounds(parameters)[1:-1], axis=-1)

    def bind(
        self, partitions: Sequence[Partition], scales: Array, threads: int
    ) -> Callable[[memoryview, Callable[[tuple[int]], memoryview]], Iterator[int]]:
        """Return the summation that writes the statistics one after the other."""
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
        return run_starts([parameters + 1 + statistic.size for statistic, _ in self.asked])
