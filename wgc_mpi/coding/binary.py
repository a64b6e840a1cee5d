"""Fractional repetition: 0/1 coefficients, real messages and no conditioning to worry about.

The workers form s + 1 groups by their number modulo s + 1, and each group holds every partition
once, in runs. So s stragglers leave one group whole. Groups differ in size by at most one worker.
"""

import numpy as np

from wgc_mpi.coding.code import Code, Decoding
from wgc_mpi.rows import Array


class Binary(Code):
    def decode(self, replied: Array) -> Decoding | None:
        """Chain runs from the first partition to the last; they may come from different groups."""
        runs = [(self.shares[worker].partitions, reply) for reply, worker in enumerate(replied)]
        reached_by: dict[int, tuple[int, int]] = {0: (0, 0)}
        for start, stop, reply in sorted((int(r[0]), int(r[-1]) + 1, i) for r, i in runs if len(r)):
            if start in reached_by:
                reached_by.setdefault(stop, (start, reply))
        if self.partitions not in reached_by:
            return None
        multipliers, end = np.zeros(len(replied)), self.partitions
        while end:
            end, reply = reached_by[end]
            multipliers[reply] = 1
        residual = float(np.abs(self._spread(replied, multipliers).sum(axis=1) - 1).max())
        return None if residual else Decoding(multipliers, residual)

    def _place(self) -> Array:
        copies = self.stragglers + 1
        groups = [np.arange(first, self.workers, copies) for first in range(copies)]
        return np.stack([group[self._owners(len(group))] for group in groups], axis=1)
