"""The middle of a cluster-robust sandwich, for one column of clusters or two.

Two give V(A) + V(B) - V(A and B), after Cameron, Gelbach and Miller, "Robust inference with
multiway clustering" (2011). As in statsmodels, each term has its own factor G / (G - 1).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wgc_mpi.fitting.inference.information import MisleadingErrors
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.glm.clusters import Clustering, ClusterPresence, ClusterScores, Scores
from wgc_mpi.rows import Array, Batch
from wgc_mpi.schema import KeyColumn

_ROUND_VALUES = 1 << 24  # of the scores that one round adds up


class ClusterMeat(NamedTuple):
    """The sum of the clusters' squared scores, and each column's number of clusters."""

    matrix: Array  # with the factors G / (G - 1), and of plain sums over the rows
    counts: dict[str, int]


def cluster_meat(
    passes: Passes,
    columns: dict[str, KeyColumn],
    scores: Scores,
    counts: Callable[[Batch], Array] | None = None,
) -> ClusterMeat:
    """Sum the scores by the clusters of these side columns. `counts` marks the rows that count."""
    matrix, found = np.zeros((len(scores), len(scores))), {}
    for side, (name, size) in columns.items():
        clustering = Clustering({side: size}, counts)
        partitions = passes.sum_counts(ClusterPresence(clustering), np.zeros(1))
        found[name] = count = int(np.count_nonzero(partitions))
        if count < 2:
            raise MisleadingErrors(f"all rows are in one cluster of {_unformatted(name)!r}")
        spanning = np.flatnonzero(partitions > 1)
        matrix += (
            count / (count - 1) * _squares(passes, ClusterScores(clustering, scores, spanning))
        )
    if len(columns) == 2:
        # No sum has room for every pair, so the partitions list theirs, in 8 bytes each.
        clustering = Clustering({side: column.size for side, column in columns.items()}, counts)
        keys = np.sort(np.concatenate(passes.collect(clustering.distinct_keys)))
        repeated = keys[1:][keys[1:] == keys[:-1]]
        count, spanning = len(keys) - len(repeated), repeated[np.diff(repeated, prepend=-1) > 0]
        matrix -= (
            count / (count - 1) * _squares(passes, ClusterScores(clustering, scores, spanning))
        )
    return ClusterMeat(matrix, found)


def _squares(passes: Passes, statistic: ClusterScores) -> Array:
    """Return the sum of s s' over all clusters, in as many rounds as the spanning ones need."""
    order, count = len(statistic.scores), len(statistic.spanning)
    total, step = np.zeros((order, order)), max(_ROUND_VALUES // order, order)
    for start in range(0, max(count, 1), step):
        result = passes.plain_sum(statistic, np.array([start, min(start + step, count)], float))
        scores = result[order * order :].reshape(order, -1)
        total += result[: order * order].reshape(order, order) + scores @ scores.T
    return total


def _unformatted(name: str) -> str:
    return name.replace("{", "{{").replace("}", "}}")
