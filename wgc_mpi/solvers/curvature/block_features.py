"""Which features go into the block of a Hessian that is otherwise a diagonal.

Two kinds matter. Common features share many rows with each other. Rare ones are nearly independent,
unless they come together, as do the levels of several columns that describe one user.
"""

import numpy as np

from wgc_mpi.glm.couplings import PROBES, Couplings
from wgc_mpi.native.one_hot import one_hot
from wgc_mpi.rows import Array, SparseRows
from wgc_mpi.solvers.problem import Problem

_COMMON = 0.01  # the share of the rows from which a feature is common
_LEAST_COUPLING = 0.2  # a sum of squared correlations, of which chance gives up to 1 / 12
_CANDIDATES_A_PLACE = 100  # rare features that are examined for each place in the block
_ROWS_A_CANDIDATE = 12  # of the sample


class BlockFeatures:
    """Ranks the features, of which those whose curvature is mostly the ridge's are left out."""

    def __init__(self, problem: Problem, candidates: Array) -> None:
        self._problem, self.shares = problem, _row_shares(problem)
        sample = problem.small_sample()
        level = sample.mean_curvatures(sample.constant_model()).max() * sample.weights.sum()
        # Each feature's diagonal entry, for rows that have a total weight and a curvature of 1.
        own = problem.units.spread[:-1] ** 2
        self._diagonal = own + problem.ridge[:-1] / level
        matter = candidates[3 * own[candidates] > self._diagonal[candidates]]
        scores = self.shares[matter] * (own[matter] / self._diagonal[matter])
        self._ranked = matter[np.argsort(-scores, kind="stable")]

    def commonest(self, count: int) -> Array:
        """Return up to so many features, by the number of their rows alone."""
        return np.sort(self._ranked[:count])

    def most_coupled(self, count: int, theta: Array) -> Array | None:
        """Return the common features, and the rare ones that are most correlated with others.

        If not all have room, that takes a round at theta. Where its loss overflows, there is no
        answer.
        """
        problem, is_common = self._problem, self.shares[self._ranked] >= _COMMON
        common, rare = self._ranked[is_common], self._ranked[~is_common]
        if not len(common) < count < len(self._ranked):
            return self.commonest(count)
        rare, weight = rare[: _CANDIDATES_A_PLACE * count], problem.small_sample().weights.sum()
        rows = min(_ROWS_A_CANDIDATE * len(rare), problem.costs.rows)
        statistic = Couplings(
            family=problem.family,
            columns=rare,
            scale=(weight * self._diagonal[rare]) ** -0.5 / problem.objective.divide_by,
            rate=rows / problem.costs.rows,
        )
        point, products = problem.measure(statistic, theta)
        if not point.is_finite:
            return None
        couplings = np.square(products).reshape(PROBES, -1).mean(axis=0)
        best = np.argsort(-couplings, kind="stable")[: count - len(common)]
        return np.sort(np.append(common, rare[best[couplings[best] > _LEAST_COUPLING]]))


def _row_shares(problem: Problem) -> Array:
    """Estimate for each feature the share of the rows in which it is not zero.

    The squared mean over the mean square is that share for a level, and less for any other
    feature. A sample shows the common ones among those.
    """
    if not problem.costs.is_sparse:
        return np.ones(problem.width)
    sizes, sample = problem.units.sizes[:-1], problem.small_sample()
    shares = np.square(problem.moments.mean / np.where(sizes > 0, sizes, 1))
    tiles = [rows for tile in sample.tiles if isinstance(rows := one_hot(tile.rows), SparseRows)]
    seen = np.concatenate([np.empty(0, np.int32), *(rows.indices for rows in tiles)])
    features, counts = np.unique(seen, return_counts=True)
    at_least = (counts - np.sqrt(counts)) / len(sample.weights)
    shares[features] = np.maximum(shares[features], at_least)
    return shares
