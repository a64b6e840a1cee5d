"""For least squares: one Gram matrix for each fold is the whole problem, under any penalty."""

from dataclasses import replace
from functools import partial

import numpy as np

from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.selection.fold_models import FoldModels
from wgc_mpi.fitting.selection.fold_split import FoldSplit
from wgc_mpi.glm.folds import Together
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature.choice import all_columns
from wgc_mpi.solvers.curvature.gram_estimator import centred_matrix, exact_gram
from wgc_mpi.solvers.lasso import solve_lasso
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.threads import run_all

_MOST_ENTRIES = 5e7  # of all folds' matrices
_NARROW = 600
# A loss is found as a difference from the origin's, so at this share of that the origin moves.
_FEW_DIGITS = 1e-9
_DAMPING = 1e-11  # on a unit diagonal, as features may be collinear


class GramFolds(FoldModels):
    """Fits the folds on rank 0, in standardized coefficients and a centred intercept."""

    @staticmethod
    def suits(problem: Problem, folds: int) -> bool:
        """Tell whether the problem is least squares, with matrices that are worth keeping."""
        order = len(all_columns(problem)) + 1
        is_small = folds * order**2 <= _MOST_ENTRIES
        # Each fold's matrix is factored for each penalty, which wide, thin data does not repay.
        is_thin = order > _NARROW and (problem.costs.is_sparse or problem.costs.rows < order)
        return problem.family.is_quadratic and is_small and order > 1 and not is_thin

    def __init__(
        self, passes: Passes, problem: Problem, split: FoldSplit, count: int, goal: float
    ) -> None:
        super().__init__(passes, problem, split, count, goal)
        self._features = np.flatnonzero(problem.units.movable)
        self._spread = problem.units.spread[self._features]
        # Each fold's loss at the origin, with its gradient and its Hessian.
        folds, order = split.folds.count, len(self._features)
        self._losses, self._slopes = np.empty(folds), np.empty((folds, order))
        self._grams = np.empty((folds, order, order))
        self._measure_at(problem.within_bounds(problem.small_sample().constant_model()))

    def fit(self, penalty: Penalty, thetas: Array) -> tuple[Array, Array]:
        """Solve each model from the Gram matrices, which are measured again if digits run out."""
        thetas, left_out = self._fit_all(penalty, thetas)
        if left_out.sum() < _FEW_DIGITS * self._losses.sum():
            self._measure_at(thetas[-1].copy())
            return self._fit_all(penalty, thetas)
        return thetas, left_out

    def _fit_all(self, penalty: Penalty, thetas: Array) -> tuple[Array, Array]:
        thetas, left_out = thetas.copy(), np.zeros(len(thetas))

        def fit_one(model: int) -> None:
            thetas[model] = self._solve(model, penalty, thetas[model])
            if model < self._folds.count:
                move = self._move_to(thetas[model])
                slope = self._slopes[model] + self._grams[model] @ move / 2
                left_out[model] = self._losses[model] + slope @ move

        run_all(fit_one, range(len(thetas)), self.problem.threads * (len(self._whole) > 100))
        return thetas, left_out

    def _measure_at(self, origin: Array) -> None:
        """Take one round for each fold's loss, gradient and Hessian at these coefficients."""
        problem, order, self._origin = self.problem, len(self._features), origin
        gram, folds = exact_gram(problem, all_columns(problem)), range(self._folds.count)
        objective = problem.under(Penalty()).objective
        together = Together([(gram, partial(self._folds.inside, fold)) for fold in folds])
        argument = objective.argument(origin)
        total = self._passes.sum(together, np.tile(argument, len(folds)))
        results = together.split(total, len(argument))
        for fold, result in enumerate(results):
            point, packed = objective.split(origin, result)
            slopes = problem.units.centred_gradient(point.gradient)[0, self._features]
            self._losses[fold], self._slopes[fold] = point.value, slopes / self._spread
            self._grams[fold] = centred_matrix(problem, gram, packed)[:order, :order]
        point, packed = objective.split(origin, sum(results[1:], results[0]))
        self._passes.log(point, True)
        self.problem = replace(problem, known_hessian=(gram, packed))
        self._whole = self._grams.sum(axis=0)

    def _move_to(self, theta: Array) -> Array:
        move = self.problem.units.centred_move(theta - self._origin)
        return move[0, self._features] * self._spread

    def _solve(self, model: int, penalty: Penalty, theta: Array) -> Array:
        width, features, spread = self.problem.width, self._features, self._spread
        own, loss_scale = slice(model, model + 1), self._loss_scales[model]
        matrix = (
            self._whole - self._grams[model] if model < len(self._grams) else self._whole.copy()
        )
        slope = (
            self._slopes.sum(axis=0) - self._slopes[own].sum(axis=0) + matrix @ self._move_to(theta)
        )
        # The penalty is divided by the loss_scale, which spares a pass over the matrix.
        ridge, start = (
            penalty.curvature(width)[features] / spread**2 / loss_scale,
            theta[0, features] * spread,
        )
        matrix.flat[:: len(matrix) + 1] += ridge + _DAMPING * self._whole.diagonal()
        l1 = penalty.steepness(width)[features] / spread / loss_scale
        lower, upper = (bound[features] * spread for bound in penalty.bounds(width))
        found = solve_lasso(matrix, l1, start, slope + ridge * start, 1, (lower, upper))
        move = np.zeros_like(theta)
        move[0, features] = np.where(found == 0, -theta[0, features], (found - start) / spread)
        return penalty.confine(theta + self.problem.units.plain_move(move), theta)
