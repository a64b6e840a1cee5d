"""For data with few rows: the folds' fits on rank 0, on a few variables that stand for the rest."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wgc_mpi.fitting.passes import Passes
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.folds import Folds, counted_rows
from wgc_mpi.rows import Array, Rows, join_batches, join_rows
from wgc_mpi.solvers.lasso import solve_lasso
from wgc_mpi.solvers.problem import Problem

MOST_HELD_BYTES = 400 << 20  # of features, on rank 0
_MOST_DENSE_ROWS, _MOST_SPARSE_ROWS = 2500, 1000  # beyond these, Newton's rounds are quicker
_NARROW = 200
_MOST_STEPS, _FEWEST_ENTERING = 200, 64
_LENGTHS = 0.5 ** np.arange(60)  # that a line search tries
_DAMPING = 1e-11  # as a share of the diagonal, as the variables may outnumber the rows


class TooDense(Exception):
    """A model uses so many variables that its matrix would cost more than Newton's rounds."""


def is_thin(problem: Problem) -> bool:
    """Tell whether the rows are few beside the features, and the model one that `ThinRows` fits."""
    costs = problem.costs
    most = min(_MOST_SPARSE_ROWS if costs.is_sparse else _MOST_DENSE_ROWS, 2 * problem.width)
    is_plain = problem.outputs == 1 and not (problem.penalty.has_bounds or problem.absorption)
    is_wide = costs.rows <= most and problem.width > _NARROW
    return is_wide and is_plain and problem.family.has_exact_curvature


def collect_columns(problem: Problem, folds: Folds, columns: Array | None) -> Rows:
    """Bring some stored features, or all, of the rows that have weight to rank 0."""
    each = problem.collect(partial(counted_rows, folds, columns))
    return join_rows([batch.rows for own in each for batch in own])


@dataclass(frozen=True)
class ThinRows:
    """All that rank 0 needs of the rows that have weight, besides their features.

    Features are given as `variables`: a table with a row for each, and an entry for each row.
    """

    family: Family
    targets: Array
    weights: Array  # on the scale of the objective
    offsets: Array
    folds: Array

    @classmethod
    def collect(cls, passes: Passes, problem: Problem, folds: Folds) -> "ThinRows":
        """Bring them from the workers, in the order of `collect_columns`."""
        each = problem.collect(partial(counted_rows, folds, np.empty(0, int)))
        factors = passes.partitions.factors
        rows = join_batches(
            [
                batch.with_sides(weights=factor * batch.weights_or_ones())
                for own, factor in zip(each, factors[factors != 0], strict=True)
                for batch in own
            ]
        )
        offsets = np.zeros(len(rows)) if rows.offsets is None else rows.offsets
        columns = rows.targets, rows.weights_or_ones(), offsets, rows.sides["folds"]
        return cls(problem.family, *columns)

    def held_out_loss(self, model: int, variables: Array, coefs: Array) -> float:
        """Return the summed loss of the rows that a model leaves out."""
        own, used = np.flatnonzero(self.folds == model), np.flatnonzero(coefs)
        z = coefs[used] @ variables[np.ix_(used, own)] + self.offsets[own]
        with np.errstate(all="ignore"):
            return float(self.weights[own] @ self.family.value_and_slope(z, self.targets[own])[0])

    def fit(
        self, model: int, variables: Array, start: Array, l1: Array, l2: Array, goal: float
    ) -> Array:
        """Minimise a model's summed loss plus l1 . |coefs| + l2 . coefs^2 / 2, by proximal Newton.

        Each step is on the variables in use and those that pull hardest to leave zero. The last is
        one that gains under `goal` squared of the deviance, after which no other should move.
        """
        own, family = np.flatnonzero(self.folds != model), self.family
        y, weights, coefs = self.targets[own], self.weights[own], start.copy()
        least, slopes = weights @ family.least_loss(y), np.zeros(len(self.folds))
        used = np.flatnonzero(coefs)
        z, is_settled = (coefs[used] @ variables[used] + self.offsets)[own], False
        for _ in range(_MOST_STEPS):
            losses, slopes[own] = family.value_and_slope(z, y)
            gradient = variables @ (self.weights * slopes) + l2 * coefs
            pulls = np.abs(gradient) - l1
            if is_settled and not (np.delete(pulls, used) > 0).any():
                break
            used = _working_set(coefs, pulls, l1)
            if not len(used):
                break
            if len(used) > 2 * len(self.folds) + _NARROW:
                raise TooDense
            part, here = variables[used].take(own, axis=1), coefs[used]
            matrix = _damped_gram(part * np.sqrt(weights * family.curvature(z, y)), l2[used])
            step = solve_lasso(matrix, l1[used], here, gradient[used], 1) - here
            gain = l1[used] @ (np.abs(here) - np.abs(here + step)) - gradient[used] @ step
            is_settled = family.is_quadratic or gain <= goal**2 * (weights @ losses - least)
            move = step @ part
            for length in _LENGTHS:
                there = here + length * step
                with np.errstate(all="ignore"):
                    rise = weights @ (family.value_and_slope(z + length * move, y)[0] - losses)
                rise += l1[used] @ (np.abs(there) - np.abs(here))
                rise += l2[used] @ (there**2 - here**2) / 2
                if family.is_quadratic or rise <= -1e-4 * length * gain:
                    coefs[used], z = there, z + length * move
                    break
            else:  # rounding hides whatever is left to gain
                break
        return coefs


def _damped_gram(variables: Array, ridge: Array) -> Array:
    matrix = variables @ variables.T
    diagonal = np.maximum(matrix.diagonal(), 1e-3 * matrix.diagonal().mean() or 1)
    matrix.flat[:: len(matrix) + 1] += ridge + _DAMPING * diagonal
    return matrix


def _working_set(coefs: Array, pulls: Array, l1: Array) -> Array:
    """Return the variables in use, and up to half as many of those that pull to leave zero."""
    is_used = (coefs != 0) | (l1 == 0)
    waiting = np.flatnonzero(~is_used & (pulls > -0.1 * l1))
    room = max(int(is_used.sum()) // 2, _FEWEST_ENTERING)
    is_used[waiting[np.argsort(-pulls[waiting], kind="stable")[:room]]] = True
    return np.flatnonzero(is_used)
