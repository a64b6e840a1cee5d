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
