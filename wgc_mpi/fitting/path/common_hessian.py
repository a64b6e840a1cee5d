"""One Hessian for all folds. With many dense rows, theirs are too alike to be worth one each."""

from typing import Any, NamedTuple

import numpy as np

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
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._last: _Measured | None = None

    def stands_in_for(self, statistic: RowStatistic | None) -> bool:
        is_tall = self._problem.costs.rows >= _LEAST_ROWS * self._problem.zeros().size
        return is_tall and isinstance(statistic, Gram) and not statistic.is_scattered

    def near(self, gram: Gram, theta: Array, *, gather: bool) -> Array:
        """What `gram` gives on all rows, at about these coefficients. It takes a round at most."""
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
        point, packed = problem.measure(gram, theta, gather=gather)
        if point.is_finite:
            self._last = _Measured(shape, curvatures, packed)
        return packed
