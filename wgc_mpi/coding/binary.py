"""Fractional repetition: 0/1 coefficients, real messages and no conditioning to worry about.

A cluster of workers has a run of the partitions, and falls into s + 1 replicas that each hold all
of it, in shorter runs. So s stragglers leave one replica whole. One cluster of all has the most
even loads. Where workers share hosts, many small clusters keep each host to one replica of each.
"""

from functools import cached_property

import numpy as np

from wgc_mpi.coding.code import Decoding, GradientCode
from wgc_mpi.coding.hosts import MOST_IMBALANCE, by_host
from wgc_mpi.rows import Array, even_bounds


class Binary(GradientCode):
    """The fractional repetition code, for any n and s."""

    name = "binary"

    def decode(self, replied: Array) -> Decoding | None:
        """Add up the first whole replica of each cluster, or else runs of different replicas."""
        replica_of, is_missing = self._replica_of, self.held > 0
        is_missing[replied] = False
        is_whole = np.ones((len(self._clusters), self.stragglers + 1), bool)
        is_whole.flat[replica_of[is_missing]] = False
        if not is_whole.any(axis=1).all():
            return self._chain(replied)
        cluster, replica = np.divmod(replica_of[replied], self.stragglers + 1)
        return Decoding((is_whole.argmax(axis=1)[cluster] == replica).astype(float))

    def _chain(self, replied: Array) -> Decoding | None:
        """Find replies whose runs follow each other from the first partition to the last."""
        held = [(self.shares[worker].partitions, reply) for reply, worker in enumerate(replied)]
        runs = sorted(
            (int(own.min()), int(own.max()) + 1, reply) for own, reply in held if len(own)
        )
        reached_by: dict[int, tuple[int, int]] = {0: (0, 0)}
        for start, stop, reply in runs:
            if start in reached_by:
                reached_by.setdefault(stop, (start, reply))
        if self.partitions not in reached_by:
            return None
        multipliers, end = np.zeros(len(replied)), self.partitions
        while end:
            end, reply = reached_by[end]
            multipliers[reply] = 1
        return Decoding(multipliers)

    @cached_property
    def _clusters(self) -> list[list[Array]]:
        """The workers of each replica of each cluster."""
        copies, largest = self.stragglers + 1, np.bincount(self.hosts).max()
        if copies == 1 or largest in (1, self.workers):
            return [[np.arange(first, self.workers, copies) for first in range(copies)]]
        # There are fewer if that gives each a worker outside the largest host.
        count, outside = self.workers // copies, self.workers - largest
        if outside < count <= MOST_IMBALANCE * outside:
            count = outside
        workers = by_host(self.hosts)
        return [self._replicas(workers[first::count]) for first in range(count)]

    def _replicas(self, workers: Array) -> list[Array]:
        """Cut a cluster, which is sorted by host, between hosts first."""
        copies = self.stragglers + 1
        if len(workers) == copies:
            return list(workers[:, None])
        by_hosts = np.split(workers, np.flatnonzero(np.diff(self.hosts[workers])) + 1)
        if len(by_hosts) >= copies:
            bounds = even_bounds(len(by_hosts), copies)
            return [np.concatenate(by_hosts[bounds[i] : bounds[i + 1]]) for i in range(copies)]
        sizes, counts = np.array([len(own) for own in by_hosts]), np.ones(len(by_hosts), int)
        while counts.sum() < copies:
            counts[(sizes / (counts + 1)).argmax()] += 1
        pairs = zip(by_hosts, counts, strict=True)
        return [replica for own, count in pairs for replica in np.array_split(own, count)]

    @cached_property
    def _replica_of(self) -> Array:
        numbers = np.empty(self.workers, np.intp)
        for number, replica in enumerate(r for cluster in self._clusters for r in cluster):
            numbers[replica] = number
        return numbers

    def _place(self) -> Array:
        runs = np.bincount(self._deal(len(self._clusters)), minlength=len(self._clusters))
        rows = []
        for cluster, length in zip(self._clusters, runs, strict=True):
            places = np.arange(length)
            holders = np.column_stack([r[places * len(r) // max(length, 1)] for r in cluster])
            # The replicas take turns as owners, so that all workers share the uncoded rounds.
            turns = (places[:, None] + np.arange(len(cluster))) % len(cluster)
            rows.append(np.take_along_axis(holders, turns, axis=1))
        return np.concatenate(rows)
