"""What all codes have in common."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from wgc_mpi.rows import Array

WORST_ERROR = 1e-11  # of an exact code's decoding; nothing above this reaches the optimizer
_EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Share:
    """The partitions that one worker holds, first those that it owns and then its back-ups."""

    partitions: Array
    coefficients: Array


class Decoding(NamedTuple):
    """The multiplier a_i of each reply, and how far a @ B[I] is from all ones.

    By Cauchy and Schwarz, the sum is off by at most error_bound * sqrt(k * sum_j |weight_j g_j|^2).
    """

    multipliers: Array
    residual: float = 0.0  # in its worst entry
    error_bound: float = 0.0  # in the root mean square


class GradientCode:
    """A placement of k partitions on n workers, numbered from 0, that outlasts s stragglers.

    Worker i replies with sum_j B[i, j] * weight_j * g_j. Column j of B is stored by its
    non-zeros: `coefficients[j]`, in the rows `holders[j]`. The first holder is the owner.
    `hosts` numbers each worker's host from 0. Neighbours are on different hosts where they can be.
    """

    name: str
    exact = True
    steals_work = False  # whether the server shares the partitions out as the round goes on
    waits_for_all = False  # whether s is 0 whatever was asked for
    pieces_a_share = 1  # that a worker's rows are best cut into

    def __init__(
        self, workers: int, partitions: int, stragglers: int, hosts: Array | None = None
    ) -> None:
        if partitions < 1 or not 0 <= stragglers < workers:
            raise ValueError(f"no code has n = {workers}, k = {partitions}, s = {stragglers}")
        self.workers, self.partitions = workers, partitions
        self.stragglers = 0 if self.waits_for_all else stragglers
        self.hosts = np.zeros(workers, np.intp) if hosts is None else hosts
        self.holders = self._place()
        self.coefficients = np.broadcast_to(self._copy_coefficients(), self.holders.shape)

    @classmethod
    def fitting_partitions(cls, workers: int, stragglers: int) -> int:
        """Return a k with which the code is at its best."""
        return workers * cls.pieces_a_share

    def rebuilt(self, workers: int, stragglers: int, hosts: Array) -> Self:
        """Return this code for the same partitions on other workers."""
        return type(self)(workers, self.partitions, stragglers, hosts)

    @property
    def needed(self) -> int:
        """The number of replies that is always enough, f = n - s."""
        return self.workers - self.stragglers

    @cached_property
    def spans_hosts(self) -> bool:
        """Whether the workers are on more than one host."""
        return bool((self.hosts != self.hosts[0]).any())

    @cached_property
    def run_bounds(self) -> Array:
        """The bounds of the runs of partitions that have one owner, who may send their sum."""
        return np.arange(self.partitions + 1)

    @cached_property
    def shares(self) -> list[Share]:
        """Each worker's row of B. Its back-ups start with those furthest from their owner."""
        partition, copy = np.nonzero(self.coefficients)
        holders, coefficients = self.holders[partition, copy], self.coefficients[partition, copy]
        order = np.lexsort((-copy % self.holders.shape[1], holders))
        rows = np.split(order, self.held.cumsum()[:-1])
        return [Share(partition[entries], coefficients[entries]) for entries in rows]

    @cached_property
    def held(self) -> Array:
        """How many partitions each worker holds."""
        return np.bincount(self.holders[self.coefficients != 0], minlength=self.workers)

    @property
    def loads(self) -> Array:
        """How many partitions each worker computes in a round without stragglers."""
        return self.held

    def encoding_matrix(self) -> Array:
        """Return B as a dense matrix."""
        matrix = np.zeros((self.workers, self.partitions), self.coefficients.dtype)
        np.add.at(matrix, (self.holders, np.arange(self.partitions)[:, None]), self.coefficients)
        return matrix

    def covers(self, replied: Array) -> bool:
        """Return whether these workers hold every partition between them."""
        is_present = np.zeros(self.workers, bool)
        is_present[replied] = True
        return bool(is_present[self.holders].any(axis=1).all())

    def decode(self, replied: Array) -> Decoding | None:
        """Return how to combine these workers' sums, or None if that cannot be done safely."""
        return None

    def _place(self) -> Array:
        """Return who holds each partition, as k rows of workers' numbers."""
        raise NotImplementedError

    def _copy_coefficients(self) -> Array:
        """Return the coefficient of the first, second, ... copy of any partition."""
        return np.ones(1)

    def _deal(self, takers: int) -> Array:
        """Return who gets each partition, if so many take runs of nearly equal length."""
        return np.arange(self.partitions) * takers // self.partitions

    def _check(self, replied: Array, multipliers: Array) -> tuple[Decoding, float]:
        """Return the decoding with its residual, and the error that it may bring into a sum."""
        everyone = np.zeros(self.workers, multipliers.dtype)
        everyone[replied] = multipliers
        with np.errstate(all="ignore"):
            terms = everyone[self.holders] * self.coefficients
            misses = np.abs(terms.sum(axis=1) - 1)
            residual, bound = float(misses.max()), math.sqrt(misses @ misses / len(misses))
            # Large terms that cancel also magnify the rounding errors in the replies.
            rounding = _EPSILON * np.abs(terms).sum(axis=1).max()
        return Decoding(multipliers, residual, bound), residual + rounding
