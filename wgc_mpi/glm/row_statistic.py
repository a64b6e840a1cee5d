"""The base class of statistics that need the rows' predictions, and bring the gradient along."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import gradient_and_predictions
from wgc_mpi.glm.partition import Partition
from wgc_mpi.native.one_hot import one_hot_batch
from wgc_mpi.rows import Array, Batch, count_entries, tiles
from wgc_mpi.threads import map_in_order

TILE_VALUES = 1 << 19  # so few stay in the cache from one pass over them to the next


class _TileResult(NamedTuple):
    """What one tile, a run of rows that fits the cache, adds to a `RowStatistic`."""

    rows: int  # the training rows of a whole batch, counted with its first tile
    gradient: Array
    own: Any  # from `_of_tile`, or None where the loss is not finite


@dataclass(frozen=True, kw_only=True, eq=False)
class RowStatistic(ABC):
    """A sum over rows that depends on their linear predictions z.

    Its argument is theta. Its result is that of `Gradient`, and then `size` entries more. A
    subclass needs `size` and `_of_tile`.
    """

    takes_codes = False  # whether `_of_tile` takes a table's rows as they are, and not one-hot

    family: Family
    floor: float = 0.0  # added to each row's curvature
    damping: float = 0.0  # see `Family.curvature_by_contrast`

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of entries that follow the gradient and the loss."""

    @abstractmethod
    def _of_tile(self, tile: Batch, z: Array) -> Any:
        """Return a tile's `size` entries, or whatever `_add` takes. Several threads call this."""

    def _add(self, results: Sequence[Any], factors: Array, out: Array, threads: int) -> None:
        """Add each factor times the sum of these results of `_of_tile` to its row of `out`."""
        for result in results:
            _add_multiples(out, factors, result)

    def _fullness(self, result: Any) -> float:
        """Return the share of a buffer that a result fills. Results are added once it is full."""
        return 1.0

    def _cut(self, batch: Batch, parameters: int) -> Iterable[slice]:
        return tiles(batch.rows, max(TILE_VALUES, 8 * parameters), 1 << 16)

    def bind(
        self, partitions: Sequence[Partition], scales: Array, threads: int
    ) -> Callable[[memoryview, Callable[[tuple[int]], memoryview]], Iterator[int]]:
        """Return the summation that a worker runs for the sum of scale * statistic."""

        def summation(argument: memoryview, outbox: Callable) -> Iterator[int]:
            theta, size = np.array(argument), len(argument) + 1 + self.size
            out = np.asarray(outbox((size,))).reshape(-1, size)
            return self.write(partitions, scales, theta, out, threads)

        return summation

    def write(
        self, partitions: Sequence[Partition], scales: Array, theta: Array, out: Array, threads: int
    ) -> Iterator[int]:
        """Write the sum of scale * statistic to `out`, and yield each step's number of rows.

        `out` has a row for the real part of the sum, and one for any imaginary part.
        """
        out.fill(0)
        counted = [(p, scale) for p, scale in zip(partitions, scales, strict=True) if scale]
        yield 0
        yield from self._accumulate(self._scaled_results(counted, theta, threads), out, threads)

    def on_batches(self, batches: Sequence[Batch], theta: Array, threads: int) -> Array:
        """Return the statistic of rows that this process holds."""
        out = np.empty((1, theta.size + 1 + self.size))
        for _ in self.write([Partition(batches, tuple)], np.ones(1), theta, out, threads):
            pass
        return out[0]

    def _scaled_results(
        self, scaled: Sequence[tuple[Partition, Any]], theta: Array, threads: int
    ) -> Iterator[tuple[Any, _TileResult]]:
        cuts, values = [], 0
        for partition, scale in scaled:
            counts = partition.counts or map(len, partition.batches)
            for batch, count in zip(partition.batches, counts, strict=True):
                values += count_entries(batch.rows)
                for cut in self._cut(batch, theta.size):
                    cuts.append((scale, batch, cut, 0 if cut.start else count))
        yield from map_in_order(
            partial(self._scaled_result, theta), cuts, threads * (values > 1 << 17)
        )
        for partition, _ in scaled:
            if partition.check:
                partition.check()

    def _scaled_result(
        self, theta: Array, found: tuple[Any, Batch, slice, int]
    ) -> tuple[Any, _TileResult]:
        scale, batch, cut, rows = found
        tile = batch if cut.stop - cut.start >= len(batch) else batch[cut]
        gradient, z = gradient_and_predictions(tile, self.family, theta)
        with np.errstate(all="ignore"):
            tile = tile if self.takes_codes else one_hot_batch(tile)
            own = self._of_tile(tile, z) if np.isfinite(gradient[-1]) else None
        return scale, _TileResult(rows, gradient, own)

    def _accumulate(
        self, results: Iterable[tuple[Any, _TileResult]], out: Array, threads: int
    ) -> Iterator[int]:
        head, waiting, held, last = out.shape[1] - self.size, list[Any](), 0.0, 0j

        def add_waiting() -> None:
            if waiting:
                with np.errstate(all="ignore"):
                    factors = np.array([last.real, last.imag][: len(out)])
                    self._add(waiting, factors, out[:, head:], threads)
                waiting.clear()

        for scale, result in results:
            if scale != last or held >= 1:
                add_waiting()
                held, last = 0, scale
            with np.errstate(all="ignore"):
                _add_multiples(out[:, :head], [scale.real, scale.imag], result.gradient)
            if result.own is not None:
                waiting.append(result.own)
                held += self._fullness(result.own)
            yield result.rows
        add_waiting()

    def _weighted(self, curvatures: Array, tile: Batch) -> Array:
        if self.floor:
            curvatures = curvatures + self.floor
        return curvatures if tile.weights is None else curvatures * tile.weights


def wide_tiles(batch: Batch, parameters: int) -> Iterable[slice]:
    """Cut a batch into tiles whose rows outweigh the work that each does on every parameter."""
    return tiles(batch.rows, max(TILE_VALUES, 16 * parameters), max(parameters, 1 << 16))


def _add_multiples(out: Array, factors: Iterable[float], values: Array) -> None:
    """Add each factor times the values to its row of `out`."""
    for row, factor in zip(out, factors, strict=False):
        row += values if factor == 1 else factor * values
