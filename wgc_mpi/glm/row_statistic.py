"""Statistics that depend on the rows' predictions, and so bring the gradient along for nothing."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import gradient_and_predictions
from wgc_mpi.glm.statistics import Partition
from wgc_mpi.native.one_hot import one_hot_batch
from wgc_mpi.rows import Array, Batch, count_entries, tiles
from wgc_mpi.threads import Steps, map_in_order

PIECE_VALUES = 1 << 19  # so few stay in the cache from one pass over them to the next


class Part(NamedTuple):
    """What one piece of rows adds."""

    rows: int
    gradient: Array
    own: Any  # None where the loss is not finite


@dataclass(frozen=True, kw_only=True, eq=False)
class RowStatistic(ABC):
    """Its argument is theta. Its result is that of `Gradient`, and then `size` entries more."""

    family: Family
    floor: float = 0.0  # added to each row's curvature
    damping: float = 0.0  # see `Family.curvature_by_contrast`

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def _of_piece(self, piece: Batch, z: Array) -> Any:
        """Several run at once, on threads."""

    def _add(self, parts: Sequence[Any], factors: Array, out: Array, threads: int) -> None:
        """Add each factor times the sum of these results of `_of_piece` to its row of `out`."""
        for part in parts:
            out += np.outer(factors, part)

    def _fullness(self, part: Any) -> float:
        """Results wait to be added together until these add up to 1."""
        return 1.0

    def _cut(self, batch: Batch, parameters: int) -> Iterable[slice]:
        return tiles(batch.rows, max(PIECE_VALUES, 8 * parameters), 1 << 16)

    def bind(
        self, partitions: Sequence[Partition], scales: Array, threads: int
    ) -> Callable[[memoryview, Callable[[tuple[int]], memoryview]], Iterator[int]]:
        def summation(argument: memoryview, outbox: Callable) -> Iterator[int]:
            theta, size = np.array(argument), len(argument) + 1 + self.size
            out = np.asarray(outbox((size,))).reshape(-1, size)
            return self.write(partitions, scales, theta, out, threads)

        return summation

    def write(
        self, partitions: Sequence[Partition], scales: Array, theta: Array, out: Array, threads: int
    ) -> Iterator[int]:
        """`out` has a row for the real part of the sum, and one for any imaginary part."""
        out.fill(0)
        counted = [(p, scale) for p, scale in zip(partitions, scales, strict=True) if scale]
        yield 0
        yield from self._accumulate(self._parts(counted, theta, threads), out, threads)

    def parts_of(self, theta: Array, partition: Partition, threads: int) -> Steps[list[list[Part]]]:
        """For a `collect`, where the parts are smaller than the workers' sums of them."""
        parts = []
        for _, part in self._parts([(partition, 1.0)], theta, threads):
            parts.append(part)
            yield
        return [parts]

    def total(self, parts: Sequence[list[Part]], weights: Array, threads: int) -> Array:
        """The result, from each partition's `parts_of`."""
        scaled = [(w, part) for w, own in zip(weights, parts, strict=True) if w for part in own]
        return self._add_up(scaled, len(scaled[0][1].gradient), threads)

    def on_batches(self, batches: Sequence[Batch], theta: Array, threads: int) -> Array:
        """The result for rows that this process holds."""
        parts = self._parts([(Partition(batches, tuple), 1.0)], theta, threads)
        return self._add_up(parts, theta.size + 1, threads)

    def _add_up(self, parts: Iterable[tuple[Any, Part]], head: int, threads: int) -> Array:
        out = np.zeros((1, head + self.size))
        for _ in self._accumulate(parts, out, threads):
            pass
        return out[0]

    def _parts(
        self, scaled: Sequence[tuple[Partition, Any]], theta: Array, threads: int
    ) -> Iterator[tuple[Any, Part]]:
        pieces, values = [], 0
        for partition, scale in scaled:
            counts = partition.counts or map(len, partition.batches)
            for batch, count in zip(partition.batches, counts, strict=True):
                values += count_entries(batch.rows)
                for cut in self._cut(batch, theta.size):
                    pieces.append((scale, batch, cut, 0 if cut.start else count))
        yield from map_in_order(partial(self._part, theta), pieces, threads * (values > 1 << 17))
        for partition, _ in scaled:
            if partition.check:
                partition.check()

    def _part(self, theta: Array, found: tuple[Any, Batch, slice, int]) -> tuple[Any, Part]:
        scale, batch, cut, rows = found
        piece = batch if cut.stop - cut.start >= len(batch) else batch[cut]
        gradient, z = gradient_and_predictions(piece, self.family, theta)
        with np.errstate(all="ignore"):
            own = self._of_piece(one_hot_batch(piece), z) if np.isfinite(gradient[-1]) else None
        return scale, Part(rows, gradient, own)

    def _accumulate(
        self, parts: Iterable[tuple[Any, Part]], out: Array, threads: int
    ) -> Iterator[int]:
        head, waiting, held, last = out.shape[1] - self.size, list[Any](), 0.0, 0j

        def add_waiting() -> None:
            if waiting:
                with np.errstate(all="ignore"):
                    factors = np.array([last.real, last.imag][: len(out)])
                    self._add(waiting, factors, out[:, head:], threads)
                waiting.clear()

        for scale, part in parts:
            if scale != last or held >= 1:
                add_waiting()
                held, last = 0, scale
            with np.errstate(all="ignore"):
                out[:, :head] += np.outer([scale.real, scale.imag][: len(out)], part.gradient)
            if part.own is not None:
                waiting.append(part.own)
                held += self._fullness(part.own)
            yield part.rows
        add_waiting()

    def _weighted(self, curvatures: Array, piece: Batch) -> Array:
        if self.floor:
            curvatures = curvatures + self.floor
        return curvatures if piece.weights is None else curvatures * piece.weights
