"""One Hessian for all folds. With many dense rows, theirs are too alike to be worth one each."""

from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.engine.statistic import PlainStatistic
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.glm.folds import Folds
from wgc_mpi.glm.gram import Gram
from wgc_mpi.glm.row_statistic import RowStatistic
from wgc_mpi.rows import Array
from wgc_mpi.solvers.problem import Problem

_LEAST_ROWS = 40  # for each coefficient
_MOST_DRIFT = 0.1  # of the rows' curvatures, up to which the last Hessian serves again


class _Measured(NamedTuple):
    shape: Any
    curvatures: Array  # of a sample of the rows
    packed: Array


class CommonHessian:
    """Measures the Hessian of all rows for every fold, and again only once it has drifted."""

    def __init__(self, passes: Passes, problem: Problem, folds: Folds) -> None:
        self._problem, self._is_usable = problem, _are_alike(passes, problem, folds)
        self._last: _Measured | None = None

    def stands_in_for(self, statistic: RowStatistic | None) -> bool:
        """Tell whether the common Hessian can answer a fold's request for this statistic."""
        return self._is_usable and isinstance(statistic, Gram)

    def near(self, gram: Gram, theta: Array) -> Array:
        """Return what `gram` gives on all rows near these coefficients, in at most one round."""
        problem, last = self._problem, self._last
        shape = gram.columns.tobytes(), gram.is_by_output, gram.is_single, gram.damping
        sample = problem.small_sample()
        with np.errstate(all="ignore"):
            by_row = problem.family.curvature_by_output(sample.predictions(theta), sample.targets)
            curvatures = by_row * sample.weights
            if last and last.shape == shape:
                drift = np.abs(curvatures - last.curvatures).sum() / last.curvatures.sum()
                if drift <= _MOST_DRIFT:
                    return last.packed
        point, packed = problem.measure(gram, theta)
        if point.is_finite:
            self._last = _Measured(shape, curvatures, packed)
        return packed


def _are_alike(passes: Passes, problem: Problem, folds: Folds) -> bool:
    """Tell whether the folds' Hessians are alike enough for one to serve all.

    They are not if one fold has most of a feature's spread, as with a rare level or an extreme
    value. The model without that fold would take far too short steps along the feature.
    """
    if problem.costs.is_sparse or problem.costs.rows < _LEAST_ROWS * problem.zeros().size:
        return False
    center = problem.stored_units.center
    squares = passes.sum(PlainStatistic(folds.squares), center)[:, problem.units.movable[:-1]]
    return bool((squares <= (1 + 1 / folds.count) / 2 * squares.sum(axis=0)).all())
