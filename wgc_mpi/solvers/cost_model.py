"""A model of how long work takes on a nominal cluster, by which a Hessian estimator is chosen.

The nominal cluster follows from the shape of the data. Nothing here is timed, or counts workers
or threads, because a fit must use the same Hessians wherever it runs.
"""

from dataclasses import dataclass

import numpy as np

ROOM_BYTES = 768 << 20  # of memory, for the directions or the folds that one round deals with
WIDEST = 10_240  # the most variables whose Hessian rank 0 factors

_WORKER_BYTES = 4 << 30  # of rows, on each worker of the nominal cluster
_LATENCY_SECONDS = 0.01  # of a round, with its wait for the slowest of the first f
_MEMORY_RATE, _NETWORK_RATE = 3e10, 1.5e9  # bytes a second
_DOUBLE_RATE, _SPARSE_RATE = 1.2e11, 7e8  # flops a second, and sparse entries a second


@dataclass(frozen=True)
class CostModel:
    """The shape of the data, and the seconds that follow from it."""

    rows: int
    row_bytes: float
    dtype: np.dtype
    width: int
    outputs: int
    is_sparse: bool
    room_bytes: int = ROOM_BYTES  # less for a solver that shares rank 0 with others
    # A diagonal takes hundreds of rounds on hard problems, so a Hessian may cost about so many.
    hessian_rounds: float = 300

    @property
    def share(self) -> float:
        """The share of the rows that one nominal worker goes through in a round."""
        return _WORKER_BYTES / max(self.rows * self.row_bytes, _WORKER_BYTES)

    @property
    def row_entries(self) -> float:
        """The mean number of values that a row stores."""
        if not self.is_sparse:
            return self.width
        return max((self.row_bytes - 16) / (4 + self.dtype.itemsize), 1)

    @property
    def round_seconds(self) -> float:
        """The time of a round that brings only a gradient."""
        message = self.send_seconds(8 * self.outputs * self.width)
        return _LATENCY_SECONDS + self.pass_seconds(self.outputs) + message

    def pass_seconds(self, vectors: float) -> float:
        """Return a worker's time for X'(X V), where V has this many columns."""
        rows = self.share * self.rows
        if self.is_sparse:
            return self.scatter_seconds(rows * self.row_entries * vectors)
        reading = rows * self.row_bytes / _MEMORY_RATE
        return max(reading, self.flop_seconds(4 * rows * self.width * vectors))

    @staticmethod
    def flop_seconds(flops: float) -> float:
        """Return the time of dense arithmetic in float64."""
        return flops / _DOUBLE_RATE

    @staticmethod
    def scatter_seconds(entries: float) -> float:
        """Return the time to add this many numbers at scattered places."""
        return entries / _SPARSE_RATE

    @staticmethod
    def send_seconds(size: float) -> float:
        """Return the time for a sum of this many bytes to reach rank 0."""
        return size / _NETWORK_RATE
