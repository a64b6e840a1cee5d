"""What the search asks of a way to fit all folds."""

from abc import ABC, abstractmethod

import numpy as np

from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.selection.fold_split import FoldSplit
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array
from wgc_mpi.solvers.problem import Problem


class FoldModels(ABC):
    """The folds' models. Model m leaves out fold m, and one past the last fold has all rows.

    A model's loss is scaled up to the weight of all rows, so that a penalty weighs the same.
    """

    def __init__(
        self, passes: Passes, problem: Problem, split: FoldSplit, count: int, goal: float
    ) -> None:
        self._passes, self._folds, self._goal = passes, split.folds, goal
        self.problem = problem  # of all rows, with any Hessian that the folds have measured
        total = split.total_weight
        self._loss_scales = np.append(total / (total - split.weights), 1)[:count]

    @abstractmethod
    def fit(self, penalty: Penalty, thetas: Array) -> tuple[Array, Array]:
        """Fit each model from its row of `thetas`. Return the optima and the held-out losses."""
