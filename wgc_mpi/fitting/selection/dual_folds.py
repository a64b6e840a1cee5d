"""For a ridge on wide data: the folds are fitted on rank 0, with one variable for each row.

A ridge keeps the coefficients within the span of the rows. With X X' = U S U', the variables
U sqrt(S) therefore give the same predictions under the same penalty, and coef = X' U b / sqrt(S).
"""

from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.selection.fold_models import FoldModels
from wgc_mpi.fitting.selection.fold_split import FoldSplit
from wgc_mpi.fitting.selection.thin_rows import MOST_HELD_BYTES, ThinRows, collect_columns
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.native.one_hot import as_matrix
from wgc_mpi.rows import Array
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.threads import run_all

_WIDEST_SCALES = 1e4  # X X' squares the ratio of two features' sizes, and would lose the smaller
_UNRESOLVED = 1e-14  # as a share of the largest eigenvalue


class _RidgePath(NamedTuple):
    """One model's least squares in the eigenvectors of its Hessian, which serve every ridge."""

    basis: Array
    curvatures: Array
    pulls: Array  # the negative gradient along each, at coefficients of zero
    means: Array  # of the variables, and last of the target; zero without an intercept

    def solve(self, l2: float) -> Array:
        """Return the coefficients under this ridge, with the intercept last."""
        coefs = self.basis @ (self.pulls / (self.curvatures + l2))
        return np.append(coefs, self.means[-1] - self.means[:-1] @ coefs)


class DualFolds(FoldModels):
    """Holds all rows on rank 0, and fits every penalty without a round."""

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Tell whether thin rows fit on rank 0, and all features are penalized and alike."""
        costs, units, varies = problem.costs, problem.units, problem.units.movable[:-1]
        if not (np.all(problem.penalty.factors) and varies.any()):
            return False
        size = costs.rows * (costs.row_bytes if costs.is_sparse else 8 * costs.width)
        roots = np.sqrt(np.broadcast_to(problem.penalty.factors, len(varies))[varies])
        largest = (units.sizes if costs.is_sparse else units.spread)[:-1][varies] / roots
        smallest = units.spread[:-1][varies] / roots
        return size <= MOST_HELD_BYTES and largest.max() <= _WIDEST_SCALES * smallest.min()

    def __init__(
        self, passes: Passes, problem: Problem, split: FoldSplit, count: int, goal: float
    ) -> None:
        super().__init__(passes, problem, split, count, goal)
        self._rows = ThinRows.collect(passes, problem, split.folds)
        # A feature counts times this, so that all have the same ridge.
        self._scale = problem.units.movable[:-1] / np.sqrt(problem.penalty.factors)
        self._features, self._shift, kernel = self._collect_features()
        values, vectors = _eigenpairs(kernel)
        self._to_rows = vectors / np.sqrt(values)
        intercept = np.full(len(kernel), float(problem.objective.intercept))
        self._variables = np.vstack([(vectors * np.sqrt(values)).T, intercept])
        self._coefs = np.zeros((count, len(self._variables)))  # where the next fits start
        self._coefs[:, -1] = problem.small_sample().constant_model()[0, -1]
        self._paths: dict[int, _RidgePath] = {}

    def fit(self, penalty: Penalty, thetas: Array) -> tuple[Array, Array]:
        """Fit each model from where its last fit ended, which makes `thetas` needless."""
        problem, rows, variables, coefs = self.problem, self._rows, self._variables, self._coefs
        left_out, no_l1 = np.zeros(len(coefs)), np.zeros(len(variables))

        def fit_one(model: int) -> None:
            l2 = penalty.l2 / self._loss_scales[model]
            if problem.family.is_quadratic:
                coefs[model] = self._path_of(model).solve(l2)
            else:
                ridge = np.append(np.full(len(variables) - 1, l2), 0)
                coefs[model] = rows.fit(model, variables, coefs[model], no_l1, ridge, self._goal)
            left_out[model] = rows.held_out_loss(model, variables, coefs[model])

        run_all(fit_one, range(len(coefs)), problem.threads)
        by_row = coefs[:, :-1] @ self._to_rows.T
        scaled = by_row @ self._features - np.outer(by_row.sum(axis=1), self._shift)
        centred = np.column_stack([scaled * self._scale, coefs[:, -1]])
        return problem.units.plain_move(centred)[:, None], left_out

    def _collect_features(self) -> tuple[Any, Array, Array]:
        """Return the scaled features, the shift that centres them, and X X' after that shift."""
        problem = self.problem
        features = as_matrix(collect_columns(problem, self._folds, None))
        scale, shift = self._scale / problem.objective.divide_by, self._scale * problem.units.center
        if isinstance(features, np.ndarray):
            features = features - problem.stored_units.center
            features *= scale
            return features, np.zeros(len(shift)), features @ features.T
        features = features.multiply(scale).tocsr()
        along = features @ shift - shift @ shift / 2
        return features, shift, (features @ features.T).toarray() - along - along[:, None]

    def _path_of(self, model: int) -> _RidgePath:
        if model not in self._paths:
            rows, own = self._rows, self._rows.folds != model
            weights, table = rows.weights[own], self._variables[:, own]
            table[-1] = (rows.targets - rows.offsets)[own]
            means = table @ weights / weights.sum() * self.problem.objective.intercept
            table = (table - means[:, None]) * np.sqrt(weights)
            curvatures, basis = _eigenpairs(table[:-1] @ table[:-1].T)
            pulls = table[:-1] @ table[-1] @ basis
            self._paths[model] = _RidgePath(basis, curvatures, pulls, means)
        return self._paths[model]


def _eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues that rounding leaves, and their eigenvectors as columns."""
    values, vectors = np.linalg.eigh(matrix)
    is_real = values > _UNRESOLVED * values.max(initial=0)
    return values[is_real], vectors[:, is_real]
