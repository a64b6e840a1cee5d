"""Two schemes without redundancy, to measure the codes against."""

import numpy as np

from wgc_mpi.coding.code import Code, Decoding
from wgc_mpi.rows import Array


class Ignore(Code):
    """Inexact: leaves out the partitions of the s slowest workers, and scales up the rest."""

    exact = False

    def decode(self, replied: Array) -> Decoding | None:
        present = np.count_nonzero(self._spread(replied, 1.0))
        if len(replied) < self.needed or not present:
            return None
        scale = self.partitions / present
        return Decoding(np.full(len(replied), scale), max(scale - 1, float(scale > 1)))

    def _place(self) -> Array:
        return self._owners(self.workers)[:, None]


class Uncoded(Ignore):
    """Waits for every worker, so nothing is left out."""

    exact = True
    waits_for_all = True
