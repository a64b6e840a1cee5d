"""Two schemes without redundancy, to measure the codes against."""

import numpy as np

from wgc_mpi.coding.code import Decoding, GradientCode
from wgc_mpi.rows import Array


class Uncoded(GradientCode):
    """Waits for every worker."""

    name = "uncoded"
    waits_for_all = True

    def decode(self, replied: Array) -> Decoding | None:
        return Decoding(np.ones(self.workers)) if len(replied) == self.workers else None

    def _place(self) -> Array:
        return self._deal(self.workers)[:, None]


class Ignore(Uncoded):
    """Inexact: leaves out the partitions of the s slowest workers, and scales up the rest."""

    name = "ignore"
    exact = waits_for_all = False

    def decode(self, replied: Array) -> Decoding | None:
        if not (present := self.held[replied].sum()):
            return None
        return self._check(replied, np.full(len(replied), self.partitions / present))[0]
