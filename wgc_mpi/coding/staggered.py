"""Replication whose back-ups cost nothing until they are needed.

Each partition is held by its owner and the next s workers. A worker reports the partitions it
owns one by one, and computes a back-up only when the server's ledger asks for it. Related work:
Ramamoorthy et al., "Leveraging partial stragglers within gradient coding" (NeurIPS 2024).
"""

import numpy as np

from wgc_mpi.coding.code import Code
from wgc_mpi.rows import Array


class Staggered(Code):
    itemized = True

    def _place(self) -> Array:
        copies = np.arange(self.stragglers + 1)
        return (self._owners(self.workers)[:, None] + copies) % self.workers


class Ledger:
    """Which partitions of one round were handed out, and which are in. Any placement will do."""

    def __init__(self, code: Code, size: int) -> None:
        self._code = code
        self._copies = np.zeros(code.partitions)  # infinite once a partition is in
        self._most_copies = 1
        self._early: dict[int, Array] = {}
        self._summed = 0
        self.total = np.zeros(size)

    @property
    def complete(self) -> bool:
        return self._summed == self._code.partitions

    def claim_own(self, worker: int) -> bool:
        """Hand a worker all the partitions it owns, unless others have started on them."""
        share = self._code.shares[worker]
        owned = share.partitions[: share.owned]
        if not share.owned or np.count_nonzero(self._copies[owned]):
            return False
        self._copies[owned] = 1
        return True

    def claim_backup(self, worker: int) -> int | None:
        """Hand a worker the partition that is most in want of one, if any is."""
        held = self._code.shares[worker].partitions
        if not len(held):
            return None
        partition = int(held[self._copies[held].argmin()])
        if self._copies[partition] >= self._most_copies:
            return None
        self._copies[partition] += 1
        return partition

    def allow_another_copy(self) -> None:
        self._most_copies += 1

    def enter(self, partition: int, result: Array) -> bool:
        """Take a result, and say whether it was new.

        Results are summed in the order of their partitions, whoever sent them and whenever, so
        that the total is the same bit for bit.
        """
        if self._copies[partition] == np.inf:
            return False
        self._copies[partition] = np.inf
        self._early[partition] = result if partition == self._summed else result.copy()
        while self._summed in self._early:
            self.total += self._early.pop(self._summed)
            self._summed += 1
        return True
