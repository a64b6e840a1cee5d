"""Ranks that prepare a dataset together."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class Team:
    """A team of one process. `cluster.mpi` has the one for several ranks."""

    rank = 0
    size = 1

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Run `work` on every rank and give each rank all the results, in rank order.

        If it raises on any rank, the error of the lowest such rank is raised on all of them.
        """
        return [work()]

    def from_leader(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0 alone and give every rank the result."""
        return self.gather(lambda: [work()] if self.rank == 0 else [])[0][0]

    def share(self, count: int) -> range:
        """This rank's share of `count` numbered jobs."""
        return range(self.rank, count, self.size)
