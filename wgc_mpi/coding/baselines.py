"""Two schemes without redundancy, to measure the codes against."""

import numpy as np

from wgc_mpi.coding.code import Decoding, GradientCode
from wgc_mpi.rows import Array


class Uncoded(GradientCode):
    """The scheme that gives each partition to one worker, and waits for all of them."""

    name = "uncoded"
    waits_for_all = True

    def decode(self, replied: Array) -> Decoding | None:
        """Add up the replies once every worker has sent one."""
        return Decoding(np.ones(self.workers)) if len(replied) == self.workers else None

    def _place(self) -> Array:
        return self._deal(self.workers)[:, None]


class Ignore(Uncoded):
    """An inexact scheme that leaves out the s slowest workers, and scales up the rest."""

    name = "ignore"
    exact = waits_for_all = False

    def decode(self, replied: Array) -> Decoding | None:
        """Scale the replies by k over the number of partitions that they cover."""
        if not (present := self.held[replied].sum()):
            return None
        return self._check(replied, np.full(len(replied), self.partitions / present))[0]
