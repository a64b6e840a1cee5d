"""What work would take on a nominal cluster. It picks among ways to measure the Hessian.

Nothing here is timed, or counts threads: the same job must take the same steps on any machine.
"""

from dataclasses import dataclass

import numpy as np

# Rank 0 holds at most so many bytes of replies in one round, and factors at most so many variables.
REPLY_BYTES, WIDEST = 768 << 20, 10_240

_LATENCY_SECONDS = 0.01  # of a round, with its wait for the slowest of the first f
_MEMORY_RATE, _NETWORK_RATE, _DOUBLE_RATE, _SPARSE_RATE = 3e10, 1.5e9, 1.2e11, 7e8


@dataclass(frozen=True)
class Costs:
    rows: int
    row_bytes: float
    dtype: np.dtype
    width: int
    outputs: int
    is_sparse: bool
    is_in_memory: bool  # whether the rows are a user's arrays
    share: float = 1.0  # of the rows, that one worker goes through in a round
    replies: int = 1  # that rank 0 may hold at once; a complex one counts twice
    # A diagonal takes hundreds of rounds on hard problems, so a Hessian may cost about so many.
    hessian_rounds: float = 300

    @property
    def row_entries(self) -> float:
        if not self.is_sparse:
            return self.width
        return max((self.row_bytes - 16) / (4 + self.dtype.itemsize), 1)

    @property
    def round_seconds(self) -> float:
        """Of a round that brings a gradient."""
        message = self.sending(self.replies * 8 * self.outputs * self.width)
        return _LATENCY_SECONDS + self.passing(self.outputs) + message

    def passing(self, vectors: float) -> float:
        """To multiply a worker's rows by so many vectors, and the results by the rows again."""
        rows = self.share * self.rows
        if self.is_sparse:
            return self.scattering(rows * self.row_entries * vectors)
        reading = rows * self.row_bytes / _MEMORY_RATE
        return max(reading, self.multiplying(4 * rows * self.width * vectors))

    @staticmethod
    def multiplying(flops: float) -> float:
        return flops / _DOUBLE_RATE

    @staticmethod
    def scattering(entries: float) -> float:
        return entries / _SPARSE_RATE

    @staticmethod
    def sending(size: float) -> float:
        """So many bytes to rank 0."""
        return size / _NETWORK_RATE
