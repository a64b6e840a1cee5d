"""Rounds on partitions that nobody keeps: each round is tasks that load them anew."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from wgc_mpi.engine.rounds.probe import run_stages
from wgc_mpi.engine.server import Server

T = TypeVar("T")


class Streaming:
    """Offers the `refine` and `collect` of a server, for partitions that are not placed."""

    def __init__(self, server: Server, loads: Sequence[Callable[[None, int], Any]]) -> None:
        self._server, self._chains = server, [[load] for load in loads]

    def refine(self, stages: Sequence[Callable[[Any, int], Any]]) -> None:
        """Add one more stage to the loading of each partition."""
        self._chains = [[*chain, stage] for chain, stage in zip(self._chains, stages, strict=True)]

    def collect(self, function: Callable[[Any, int], Any], merge: Callable[[T, T], T]) -> T:
        """Load each partition as a task, and merge the function's results in their order."""
        total: list[T] = []

        def consume(result: Any) -> None:
            total[:] = [merge(total[0], result) if total else result]

        self._server.run(
            [partial(run_stages, [*chain, function]) for chain in self._chains], consume
        )
        return total[0]
