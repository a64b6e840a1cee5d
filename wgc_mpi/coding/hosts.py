"""Keeping a partition's copies apart, since the ranks of a host straggle together."""

import numpy as np

from wgc_mpi.rows import Array

MOST_IMBALANCE = 2  # times a worker's usual load, which is what distinct hosts may cost


def by_host(hosts: Array) -> Array:
    """Return the workers host by host, the largest host first."""
    return np.lexsort((hosts, -np.bincount(hosts)[hosts]))


def interleave(hosts: Array) -> Array:
    """Return an order of the workers on a ring, in which those of one host stand far apart."""
    rows = np.arange(len(hosts)) % np.bincount(hosts).max()
    return by_host(hosts)[np.argsort(rows, kind="stable")]


def swap_apart(holders: Array, hosts: Array, rng: np.random.Generator) -> Array:
    """Move copies to different hosts by swaps between partitions, which keep each worker's load."""
    holders = holders.copy()
    for copy in range(1, holders.shape[1]):
        places, column = _places(hosts, copy), holders[:, copy]
        taken = places[holders[:, :copy]]
        for j in range(len(holders)):
            if places[column[j]] in taken[j]:
                fits = (taken != places[column[j]]).all(axis=1) & ~np.isin(places[column], taken[j])
                if fits.any():
                    other = rng.choice(np.flatnonzero(fits))
                    column[[j, other]] = column[[other, j]]
    return holders


def keep_apart(holders: Array, hosts: Array) -> Array:
    """Move each copy that meets an earlier one on a worker or a host to the least loaded other."""
    holders, workers = holders.copy(), len(hosts)
    loads = np.bincount(holders.ravel(), minlength=workers)
    most = MOST_IMBALANCE * loads.max()
    for copy in range(1, holders.shape[1]):
        places = _places(hosts, copy)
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


def _places(hosts: Array, copy: int) -> Array:
    """Return what this copy must not share with earlier ones: a host if it can, else a worker."""
    return hosts if copy < len(np.unique(hosts)) else np.arange(len(hosts))
