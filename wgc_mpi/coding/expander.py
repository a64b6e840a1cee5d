"""An approximate code: a sparse random graph, decoded by least squares from whoever replied.

Each partition has three copies however large s is, or s + 1 if that is fewer. See Raviv et al.
(arXiv:1707.03858) and Wang et al. (arXiv:1901.09671).
"""

from functools import cached_property

import numpy as np

from wgc_mpi.coding.code import Decoding, GradientCode
from wgc_mpi.coding.hosts import keep_apart, swap_apart
from wgc_mpi.rows import Array

_DEGREE = 3
_MOST_DENSE = 100  # replies; above it, iterations on the sparse graph are quicker
_MOST_ITERATIONS = 200


class Expander(GradientCode):
    """The inexact code whose placement is a random graph of degree 3."""

    name = "expander"
    exact = False

    def decode(self, replied: Array) -> Decoding | None:
        """Find the a that brings a @ B[I] nearest to all ones."""
        if not self.held[replied].any():
            return None
        # Partitions with the same holders are one equation, weighted by their number.
        roots = np.sqrt(np.bincount(self._deal(len(self._graph))))
        columns = np.full(self.workers, -1)
        columns[replied] = np.arange(len(replied))
        equation, copy = np.nonzero(columns[self._graph] >= 0)
        entries = equation, columns[self._graph[equation, copy]]
        if len(replied) <= _MOST_DENSE:
            matrix = np.zeros((len(roots), len(replied)))
            matrix[entries] = roots[equation]
            return self._unshrunk(replied, np.linalg.lstsq(matrix, roots, rcond=None)[0])

        from scipy.sparse import csr_array
        from scipy.sparse.linalg import lsqr

        sparse = csr_array((roots[equation], entries), (len(roots), len(replied)))
        solution = lsqr(sparse, roots, atol=1e-9, btol=1e-9, iter_lim=_MOST_ITERATIONS)[0]
        return self._unshrunk(replied, solution)

    def _unshrunk(self, replied: Array, multipliers: Array) -> Decoding:
        """Scale the mean of a @ B up to 1. Least squares alone would understate the loss."""
        mean = multipliers @ self.held[replied] / self.partitions
        return self._check(replied, multipliers / mean)[0]

    @cached_property
    def _graph(self) -> Array:
        """The holders of each run of partitions. All workers have about the same degree."""
        runs, degree = min(self.workers, self.partitions), min(_DEGREE, self.stragglers + 1)
        rng = np.random.default_rng(0)
        ends = np.concatenate([rng.permutation(self.workers) for _ in range(degree)])
        graph = ends[: runs * degree].reshape(degree, runs).T
        return keep_apart(swap_apart(graph, self.hosts, rng), self.hosts)

    def _place(self) -> Array:
        return self._graph[self._deal(len(self._graph))]
