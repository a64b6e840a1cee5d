"""What all codes have in common."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wgc_mpi.rows import Array


@dataclass(frozen=True)
class Share:
    """The partitions that one worker holds: first those it owns, then its back-ups."""

    partitions: Array
    coefficients: Array
    owned: int


@dataclass(frozen=True)
class Decoding:
    """The multiplier a_i of each reply, and how far a @ B[I] is from all ones."""

    multipliers: Array
    residual: float


class Code:
    """A placement of k partitions on n workers, numbered from 0, that outlasts s stragglers.

    Worker i replies with sum_j B[i, j] * weight_j * g_j. Column j of B is stored by its
    non-zeros: `coefficients[j]`, in the rows `holders[j]`. The first holder is the owner.
    """

    exact = True
    itemized = False  # whether workers report each partition, instead of one sum
    waits_for_all = False  # whether s is 0 whatever was asked for

    def __init__(self, workers: int, partitions: int, stragglers: int) -> None:
        if partitions < 1 or not 0 <= stragglers < workers:
            raise ValueError(f"no code has n = {workers}, k = {partitions}, s = {stragglers}")
        self.workers, self.partitions = workers, partitions
        self.stragglers = 0 if self.waits_for_all else stragglers
        self.holders = self._place()
        self.coefficients = np.broadcast_to(self._copy_coefficients(), self.holders.shape)

    @property
    def needed(self) -> int:
        """f, the number of replies that is always enough."""
        return self.workers - self.stragglers

    @cached_property
    def shares(self) -> list[Share]:
        """Each worker's row of B. Its back-ups start with those furthest from their owner."""
        copies = self.holders.shape[1]
        partition, copy = np.divmod(np.arange(self.holders.size), copies)
        order = np.lexsort((-copy % copies, self.holders.ravel()))
        held = np.bincount(self.holders.ravel(), minlength=self.workers)
        owned = np.bincount(self.holders[:, 0], minlength=self.workers)
        coefficients = self.coefficients.ravel()
        return [
            Share(partition[entries], coefficients[entries], int(count))
            for entries, count in zip(np.split(order, held.cumsum()[:-1]), owned, strict=True)
        ]

    @cached_property
    def holds_any(self) -> Array:
        """For each worker, whether it has a partition."""
        return np.bincount(self.holders.ravel(), minlength=self.workers) > 0

    def encoding_matrix(self) -> Array:
        """B, dense."""
        matrix = np.zeros((self.workers, self.partitions), self.coefficients.dtype)
        matrix[self.holders, np.arange(self.partitions)[:, None]] = self.coefficients
        return matrix

    def decode(self, replied: Array) -> Decoding | None:
        """How to combine the sums of these workers, or None if that cannot be done safely."""
        return None

    def _place(self) -> Array:
        """Who holds each partition: k rows of worker numbers."""
        raise NotImplementedError

    def _copy_coefficients(self) -> Array:
        """The coefficient of the first, second, ... copy of any partition."""
        return np.ones(1)

    def _owners(self, workers: int) -> Array:
        """Deal the partitions to so many workers in runs of nearly equal length."""
        return np.arange(self.partitions) * workers // self.partitions

    def _spread(self, replied: Array, values: Array | float) -> Array:
        """One value for every worker, zero for the absent, looked up for each copy."""
        everyone = np.zeros(self.workers, np.result_type(values))
        everyone[replied] = values
        return everyone[self.holders]
