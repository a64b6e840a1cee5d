"""Two ways to take passes over the input's splits: workers hold the rows, or nobody does.

Both take each partition through a chain of stages, each of which gets the result of the one before
and a number of threads. The first stage gives a `SplitRows`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

from wgc_mpi.dataset.split_rows import SplitRows
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.native import kernel_problem
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.readers.splits import Split, cut_by_size
from wgc_mpi.threads import Steps, run_stages, steps_of

Stage: TypeAlias = Callable[[Any, int], Any]

_MOST_TASKS = 256  # of a pass, as each has results that rank 0 must merge


class Partitioning(ABC):
    """The inputs, cut into partitions that have some splits each."""

    def __init__(self, inputs: Inputs, partitions: list[list[Split]], server: Server) -> None:
        self.inputs, self.partitions, self.server = inputs, partitions, server
        self._rows = [SplitRows(splits, inputs.spec, inputs.options) for splits in partitions]

    @abstractmethod
    def refine(self, stages: Sequence[Stage]) -> None:
        """Take each partition through one more stage."""

    @abstractmethod
    def each(self, function: Stage, consume: Callable[[Any], object]) -> None:
        """Apply a function to every partition, and pass on the results in order."""


class Held(Partitioning):
    """Workers read their partitions once and keep them, in as many copies as the scheme has."""

    def __init__(
        self, inputs: Inputs, partitions: list[list[Split]], server: Server, scheme: Scheme
    ) -> None:
        super().__init__(inputs, partitions, server)
        supply = inputs.supply(partitions, scheme) if inputs.supply else None
        server.place([rows.hold for rows in self._rows], scheme, kernel_problem, supply)

    def refine(self, stages: Sequence[Stage]) -> None:
        self.server.refine(stages)

    def each(self, function: Stage, consume: Callable[[Any], object]) -> None:
        def pass_on(*lists: list[Any]) -> list[Any]:
            for results in lists:
                for result in results:
                    consume(result)
            return []

        pass_on(self.server.collect(partial(_in_a_list, function), pass_on))


class Streamed(Partitioning):
    """Any rank reads a partition anew for each pass, so memory does not grow with the input."""

    def __init__(self, inputs: Inputs, server: Server) -> None:
        super().__init__(inputs, cut_by_size(inputs.readers, _MOST_TASKS), server)
        self._chains: list[list[Stage]] = [[rows.open] for rows in self._rows]

    def refine(self, stages: Sequence[Stage]) -> None:
        self._chains = [[*chain, stage] for chain, stage in zip(self._chains, stages, strict=True)]

    def each(self, function: Stage, consume: Callable[[Any], object]) -> None:
        tasks = [partial(run_stages, [*chain, function]) for chain in self._chains]
        if len(tasks) == 1:
            self.server.run(tasks, consume)
            return
        with self.server.console.progress("reading", len(tasks), "parts") as progress:
            self.server.run(tasks, consume, progress)


def _in_a_list(function: Stage, data: Any, threads: int) -> Steps[list[Any]]:
    return [(yield from steps_of(partial(function, data, threads)))]
