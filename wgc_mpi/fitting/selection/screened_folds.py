"""For an L1 penalty on wide data: the folds are fitted on rank 0, on the features that may matter.

Those are screened by the gradient under the last penalty, as the strong rules do. One round then
checks that no other feature should leave zero.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.selection.fold_models import FoldModels
from wgc_mpi.fitting.selection.fold_split import FoldSplit
from wgc_mpi.fitting.selection.newton_folds import NewtonFolds
from wgc_mpi.fitting.selection.thin_rows import MOST_HELD_BYTES, ThinRows, TooDense, collect_columns
from wgc_mpi.glm.folds import FoldGradients
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.threads import run_all

_FEWEST_SCREENED, _SCREENED_FOR_EACH_IN_USE = 2000, 3
_SLACK = 1e-9  # by which a gradient may exceed the penalty, as decoding rounds it


class ScreenedFolds(FoldModels):
    """Holds the screened features on rank 0, standardized. Dense models go to `NewtonFolds`."""

    def __init__(
        self, passes: Passes, problem: Problem, split: FoldSplit, count: int, goal: float
    ) -> None:
        super().__init__(passes, problem, split, count, goal)
        self._split, self._rows = split, ThinRows.collect(passes, problem, split.folds)
        self._gradients = FoldGradients(problem.family, split.folds, count)
        # The places in theta of the held variables, and their values. Any intercept is the first.
        self._held = np.flatnonzero(problem.units.movable[-1:]) + problem.width
        room = min(MOST_HELD_BYTES // (8 * len(self._rows.folds)), problem.width + 1)
        self._values = np.empty((room, len(self._rows.folds)))  # takes memory only as it fills
        self._values[: len(self._held)] = 1
        # The last models that took a round, and the sizes of their gradients' entries.
        self._checked, self._slopes = np.empty(0), np.empty(0)
        self._dense = Penalty()  # the last one under which a model was too dense

    def fit(self, penalty: Penalty, thetas: Array) -> tuple[Array, Array]:
        """Fit each model on the held features, and again with more if the round finds any."""
        if self._may_be_sparse(penalty, thetas):
            try:
                return self._fit_screened(penalty, thetas)
            except TooDense:
                self._dense = penalty
        return self._newton_folds.fit(penalty, thetas)

    @cached_property
    def _newton_folds(self) -> NewtonFolds:
        count = len(self._loss_scales)
        return NewtonFolds(self._passes, self.problem, self._split, count, self._goal)

    def _may_be_sparse(self, penalty: Penalty, thetas: Array) -> bool:
        """Tell whether the models use few features, and no stronger L1 term has left too many."""
        least_l1 = self._dense.l1 if penalty.l2 == self._dense.l2 else 0
        most_used = np.count_nonzero(thetas, axis=2).max()
        return penalty.l1 > least_l1 and most_used <= len(self._rows.folds)

    def _fit_screened(self, penalty: Penalty, thetas: Array) -> tuple[Array, Array]:
        if not np.array_equal(thetas, self._checked):
            self._check(penalty, thetas)
        pulls, unfitted = self._pulls(penalty), np.arange(len(thetas))
        thetas, left_out = thetas.copy(), np.zeros(len(thetas))
        while len(unfitted):
            self._screen(pulls[unfitted].max(axis=0), thetas)
            fit_one = partial(self._fit_held, penalty, thetas, left_out)
            run_all(fit_one, unfitted.tolist(), self.problem.threads)
            self._check(penalty, thetas)
            (pulls := self._pulls(penalty))[:, self._held] = 0
            unfitted = np.flatnonzero(pulls.max(axis=1) > 1 + _SLACK)
        return thetas, left_out

    def _check(self, penalty: Penalty, thetas: Array) -> None:
        """Take a round for all models' gradients of all features."""
        objective, units = replace(self.problem.objective, penalty=penalty), self.problem.units
        result = self._passes.sum(self._gradients, objective.argument(thetas[:, 0]))
        sums = result[: thetas.size].reshape(len(thetas), -1) * self._loss_scales[:, None]
        first = np.append(sums[0], result[thetas.size] * self._loss_scales[0])
        self._passes.log(objective.point(thetas[0], first), False)
        slopes = units.centred_gradient(objective.rescaled(sums))
        self._checked, self._slopes = thetas.copy(), np.abs(slopes)

    def _pulls(self, penalty: Penalty) -> Array:
        """Return each model's slopes as shares of the L1 terms, with 0 for a constant feature."""
        l1 = penalty.steepness(self.problem.width)
        pulls = np.divide(self._slopes, l1, np.full(self._slopes.shape, np.inf), where=l1 > 0)
        return np.where(self.problem.units.movable, pulls, 0)

    def _screen(self, pulls: Array, thetas: Array) -> None:
        """Hold the features in use, and several times as many of those that pull hardest."""
        problem, is_used = self.problem, thetas.any(axis=(0, 1)) | np.isinf(pulls)
        count = _SCREENED_FOR_EACH_IN_USE * int(is_used.sum()) + _FEWEST_SCREENED
        is_wanted = is_used.copy()
        is_wanted[np.argsort(-pulls, kind="stable")[:count]] = True
        is_wanted &= problem.units.movable
        is_wanted[self._held] = False
        if not len(new := np.flatnonzero(is_wanted)):
            return
        if len(values := self._values[len(self._held) :][: len(new)]) < len(new):
            raise TooDense
        units, stored = problem.stored_units, collect_columns(problem, self._folds, new)
        np.subtract(np.asarray(stored).T, units.center[new, None], out=values)
        values /= units.spread[new, None]
        self._held = np.append(self._held, new)

    def _fit_held(self, penalty: Penalty, thetas: Array, left_out: Array, model: int) -> None:
        """Fit one model on the held features, and overwrite its theta and its held-out loss."""
        problem, held, variables = self.problem, self._held, self._values[: len(self._held)]
        units, spread, scale = problem.units, problem.units.spread[held], self._loss_scales[model]
        l1 = penalty.steepness(problem.width)[held] / spread / scale
        l2 = penalty.curvature(problem.width)[held] / spread**2 / scale
        centred = units.centred_move(thetas[model])
        coefs = self._rows.fit(model, variables, centred[0, held] * spread, l1, l2, self._goal)
        centred[0, held] = coefs / spread
        thetas[model] = units.plain_move(centred)
        left_out[model] = self._rows.held_out_loss(model, variables, coefs)
