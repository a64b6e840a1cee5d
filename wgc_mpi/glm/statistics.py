"""What a fit asks of each partition. Everything here is additive over rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import Kernel, bind_kernel, predictions
from wgc_mpi.glm.metrics import Score
from wgc_mpi.native import INSTRUCTION_SETS
from wgc_mpi.rows import Array, Batch, stored_values
from wgc_mpi.threads import Steps

# Values to process in one step, between a worker's looks at its link: alone, and for each of
# several threads, whose start has to pay.
_STEP_VALUES, _SHARED_STEP_VALUES = 1 << 18, 1 << 25
_STEP_GRADIENTS = 16  # and as many as in so many gradients, since each step starts a new one


@dataclass(frozen=True)
class Partition:
    """Rows that a worker has loaded."""

    batches: Sequence[Batch]
    test_batches: Callable[[], Iterable[Batch]]
    counts: Sequence[int] | None = None  # of training rows, where test rows lie among the batches'
    # Raises if the rows can no longer be trusted. It follows every use, so it must be quick.
    check: Callable[[], None] | None = None


@dataclass(frozen=True)
class Gradient:
    """The gradient of the summed loss, with the loss itself as one more entry."""

    family: Family

    def bind(
        self, partitions: Sequence[Partition], scales: Array, threads: int
    ) -> Callable[[memoryview, Callable[[tuple[int]], memoryview]], Iterator[int]]:
        steps = list(self._steps(partitions, scales, threads))
        checks = [p.check for p in partitions if p.check]

        def summation(theta: memoryview, outbox: Callable) -> Iterator[int]:
            out, add = outbox((len(theta) + 1,)), False
            for kernel, rows in steps:
                yield rows
                kernel(theta, out, add)
                add = True
            for check in checks:
                check()

        return summation

    def _steps(
        self, partitions: Sequence[Partition], scales: Array, threads: int
    ) -> Iterator[tuple[Kernel, int]]:
        enough = threads * (_STEP_VALUES if threads <= 1 else _SHARED_STEP_VALUES)
        batches = [batch for partition in partitions for batch in partition.batches]
        counts = [count for p in partitions for count in p.counts or map(len, p.batches)]
        scales = np.repeat(scales, [len(partition.batches) for partition in partitions])
        cuts, values = [0], 0
        for end, batch in enumerate(batches[:-1], 1):
            values += stored_values(batch.rows).size + batch.rows.shape[1]
            if values >= max(enough, threads * _STEP_GRADIENTS * batch.rows.shape[1]):
                cuts.append(end)
                values = 0
        for first, end in pairwise([*cuts, len(batches)]):
            kernel = bind_kernel(batches[first:end], self.family, scales[first:end], None, threads)
            yield kernel, sum(counts[first:end])


def score_test_rows(family: Family, theta: Array, partition: Partition, _: int) -> Steps[Score]:
    score = Score()
    for batch in partition.test_batches():
        score += family.metric.score(family, predictions(batch.rows, theta), batch.targets)
        yield
    if partition.check:
        partition.check()
    return score


def has_native_kernel() -> bool:
    return bool(INSTRUCTION_SETS)
