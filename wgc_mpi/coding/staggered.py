"""Replication whose back-ups cost nothing until they are needed.

A worker's share is a run of small partitions, the pieces. It adds them up from the front, and idle
workers take over those that it would reach too late. Each piece has s back-ups of its own, so a
slow share is spread over many helpers. Related work: Ramamoorthy et al., "Leveraging partial
stragglers within gradient coding" (NeurIPS 2024).
"""

from functools import cached_property

import numpy as np

from wgc_mpi.coding.code import GradientCode
from wgc_mpi.coding.hosts import keep_apart
from wgc_mpi.rows import Array


class Staggered(GradientCode):
    """A placement for work stealing, which spreads each worker's back-ups over many others."""

    name = "staggered"
    steals_work = True
    pieces_a_share = 16

    def __init__(
        self,
        workers: int,
        partitions: int,
        stragglers: int,
        hosts: Array | None = None,
        runs: int | None = None,
    ) -> None:
        self._runs = runs or min(workers, partitions)
        super().__init__(workers, partitions, stragglers, hosts)

    def rebuilt(self, workers: int, stragglers: int, hosts: Array) -> "Staggered":
        """Return the code on other workers. The runs stay, and so the order of every addition."""
        return Staggered(workers, self.partitions, stragglers, hosts, self._runs)

    @cached_property
    def run_bounds(self) -> Array:
        """The bounds of the first workers' shares, which a rebuild does not change."""
        return np.searchsorted(self._deal(self._runs), np.arange(self._runs + 1))

    @cached_property
    def loads(self) -> Array:
        """How many pieces each worker owns, as back-ups are computed only when needed."""
        return np.bincount(self.holders[:, 0], minlength=self.workers)

    def _place(self) -> Array:
        """Every owner deals its back-ups at the same random distances, so all hold as many."""
        n, s = self.workers, self.stragglers
        owners = self._deal(self._runs) * n // self._runs
        places = np.arange(self.partitions) - np.searchsorted(owners, owners)
        distances = 1 + np.random.default_rng(0).permutation(n - 1)
        backups = owners[:, None] + distances[(places[:, None] * s + np.arange(s)) % max(n - 1, 1)]
        return keep_apart(np.column_stack([owners, backups % n]), self.hosts)
