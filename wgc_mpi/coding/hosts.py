"""Keeping a partition's copies apart, since the ranks of a host straggle together."""

import numpy as np

from wgc_mpi.rows import Array

MOST_IMBALANCE = 2  # times a worker's usual load, which is what distinct hosts may cost


def by_host(hosts: Array) -> Array:
    """The workers host by host, the largest host first."""
    return np.lexsort((hosts, -np.bincount(hosts)[hosts]))


def interleave(hosts: Array) -> Array:
    """An order of the workers on a ring, in which those of one host stand far apart."""
    rows = np.arange(len(hosts)) % np.bincount(hosts).max()
    return by_host(hosts)[np.argsort(rows, kind="stable")]


def keep_apart(holders: Array, hosts: Array) -> Array:
    """Move each copy that meets an earlier one on a worker or a host to the least loaded other."""
    holders, workers = holders.copy(), len(hosts)
    loads = np.bincount(holders.ravel(), minlength=workers)
    most, host_count = MOST_IMBALANCE * loads.max(), len(np.unique(hosts))
    for copy in range(1, holders.shape[1]):
        places = hosts if copy < host_count else np.arange(workers)
        taken = places[holders[:, :copy]]
        clashes = np.flatnonzero((taken == places[holders[:, copy], None]).any(axis=1))
        loads -= np.bincount(holders[clashes, copy], minlength=workers)
        for j in clashes:
            is_taken = np.zeros(places.max() + 1, bool)
            is_taken[taken[j]] = True
            costs = loads + holders.size * (is_taken[places] | (loads >= most))
            costs[holders[j, :copy]] = 3 * holders.size
            holders[j, copy] = chosen = costs.argmin()
            loads[chosen] += 1
    return holders
