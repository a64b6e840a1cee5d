"""The gradient as a statistic, which the workers sum over their partitions in most rounds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import Buffer, Kernel, best_kernel, bind_kernel
from wgc_mpi.glm.partition import Partition
from wgc_mpi.rows import Array, Batch, count_entries

# Values to process in one step, between a worker's looks at its link: alone, and for each of
# several threads, whose start has to pay.
_STEP_VALUES, _SHARED_STEP_VALUES = 1 << 20, 1 << 25
_STEP_GRADIENTS = 16  # and as many as in so many gradients, since each step starts a new one


@dataclass(frozen=True)
class Gradient:
    """The gradient of the summed loss, with the loss itself as one more entry."""

    family: Family
    losses: int = 1  # more for `Folded` batches

    def bind(self, partitions: Sequence[Partition], scales: Array, threads: int) -> "_GradientSum":
        """Return the summation that a worker runs for the sum of scale * gradient."""
        return _GradientSum(self, partitions, scales, threads, in_turn=False)

    def bind_in_turn(
        self, partitions: Sequence[Partition], scales: Array, threads: int
    ) -> "_GradientSum | None":
        """Return a summation whose `done` counts the partitions that it has finished.

        It can be stopped between two partitions. Without the native kernel, the result is None.
        """
        if best_kernel(self.family) == "numpy":
            return None
        return _GradientSum(self, partitions, scales, threads, in_turn=True)


class _GradientSum:
    """A summation in steps of the kernel. In turn, steps end only where partitions do."""

    def __init__(
        self,
        gradient: Gradient,
        partitions: Sequence[Partition],
        scales: Array,
        threads: int,
        *,
        in_turn: bool,
    ) -> None:
        self._steps: list[tuple[int, int, Kernel]] = []  # the first partition, and the rows
        self._count, self.done = len(partitions), 0
        family, self._losses = gradient.family, gradient.losses
        for step in _cut_steps(partitions, scales, threads, in_turn):
            numbers, batches = [entry[0] for entry in step], [entry[1] for entry in step]
            subtotals = [number + 1 for number in numbers] if in_turn else None
            kernel = bind_kernel(batches, family, scales[numbers], None, threads, subtotals)
            if checks := [c for j in dict.fromkeys(numbers) if (c := partitions[j].check)]:
                kernel = partial(_run_and_check, kernel, checks)
            self._steps.append((min(numbers, default=0), sum(entry[2] for entry in step), kernel))

    def __call__(
        self, theta: memoryview, outbox: Callable[[tuple[int]], memoryview]
    ) -> Iterator[int]:
        out, add = outbox((len(theta) + self._losses,)), False
        for first, rows, kernel in self._steps:
            self.done = first
            yield rows
            kernel(theta, out, add)
            add = True
        self.done = self._count


def _cut_steps(
    partitions: Sequence[Partition], scales: Array, threads: int, in_turn: bool
) -> list[list[tuple[int, Batch, int]]]:
    """Return each step's batches, with their partitions' numbers and their training rows."""
    enough = threads * (_STEP_VALUES if threads <= 1 else _SHARED_STEP_VALUES)
    steps: list[list[tuple[int, Batch, int]]] = [[]]
    values = 0
    for number in np.flatnonzero(scales).tolist():
        batches, counts = partitions[number].batches, partitions[number].counts
        for place, (batch, rows) in enumerate(
            zip(batches, counts or map(len, batches), strict=True)
        ):
            width = batch.rows.shape[1]
            is_full = values >= max(enough, threads * _STEP_GRADIENTS * width, 1)
            if is_full and not (in_turn and place):
                steps.append([])
                values = 0
            steps[-1].append((number, batch, rows))
            values += count_entries(batch.rows) + width
    return steps


def _run_and_check(
    kernel: Kernel, checks: list[Callable[[], None]], theta: Buffer, out: Buffer, add: bool = False
) -> None:
    kernel(theta, out, add)
    for check in checks:
        check()
