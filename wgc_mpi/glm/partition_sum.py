"""The base class of statistics that are so large that partitions add to them in place."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from wgc_mpi.glm.partition import Partition
from wgc_mpi.rows import Array


class PartitionSum(ABC):
    """A sum over partitions, none of which makes an array of the result's size."""

    @abstractmethod
    def size(self, argument: Array) -> int:
        """Return the length of the result for this argument."""

    def _prepared(self, partition: Partition) -> Any:
        """Return what `_add` needs of a partition. It is kept for all rounds of this statistic."""
        return partition

    @abstractmethod
    def _add(
        self, scaled: Sequence[tuple[Any, float]], argument: Array, out: Array, threads: int
    ) -> Iterator[None]:
        """Add scale * statistic of each prepared partition to `out`, and pause now and then."""

    def bind(
        self, partitions: Sequence[Partition], scales: Array, threads: int
    ) -> Callable[[memoryview, Callable[[tuple[int]], memoryview]], Iterator[int]]:
        """Return the summation that a worker runs for the sum of scale * statistic."""
        counted, prepared = [partitions[j] for j in np.flatnonzero(scales).tolist()], list[Any]()
        parts = [scales.real, scales.imag] if np.iscomplexobj(scales) else [scales]
        rows = sum(sum(p.counts or map(len, p.batches)) for p in counted)

        def summation(argument: memoryview, outbox: Callable) -> Iterator[int]:
            given = np.asarray(argument)
            outs = np.asarray(outbox((size := self.size(given),))).reshape(len(parts), size)
            outs.fill(0)
            yield rows
            for partition in counted[len(prepared) :]:
                prepared.append(self._prepared(partition))
                yield 0
            for part, out in zip(parts, outs, strict=True):
                scaled = list(zip(prepared, part[scales != 0].tolist(), strict=True))
                for _ in self._add(scaled, given, out, threads):
                    yield 0
            for partition in counted:
                if partition.check:
                    partition.check()

        return summation
