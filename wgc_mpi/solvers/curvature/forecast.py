"""The Hessian that a fit will use, told from the shape of its data before any row is read."""

from typing import NamedTuple, NoReturn

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.solvers.cost_model import CostModel
from wgc_mpi.solvers.curvature import choice
from wgc_mpi.solvers.curvature.base import Precision
from wgc_mpi.solvers.objective import Objective
from wgc_mpi.solvers.problem import Problem


class HessianForecast(NamedTuple):
    """The kind of Hessian that suits a shape of data, and its size."""

    name: str  # as in `summary.json`
    sum_bytes: int  # that it adds to a round's sum
    features: int  # that it covers
    why_rough: str | None  # None unless it is rough


def forecast_hessian(costs: CostModel, family: Family, penalty: Penalty) -> HessianForecast:
    """Return Newton's Hessian for data of this shape, if every feature varies.

    Where an L1 penalty or bounds call for a working set, it is that of the largest set that still
    gets a whole Hessian. Most fits need far less.
    """
    moments = Moments(costs.rows, np.zeros(costs.width), np.ones(costs.width))
    problem = Problem(
        objective=Objective(_no_rows, penalty),
        sum_statistic=_no_rows,
        collect=_no_rows,
        draw=_no_rows,
        log=None,
        family=family,
        outputs=costs.outputs,
        moments=moments,
        costs=costs,
    )
    columns = np.arange(costs.width)
    if choice.needs_working_set(problem):
        columns = columns[: max(choice.largest_working_set(problem), 1)]
        while len(columns) > 1 and choice.why_rough(problem, columns, Precision.SINGLE):
            columns = columns[: len(columns) * 3 // 4]
    estimator = choice.choose_estimator(problem, columns, Precision.SINGLE)
    reason = choice.why_rough(problem, columns, Precision.SINGLE)
    return HessianForecast(estimator.name, estimator.sum_bytes, len(columns), reason)


def _no_rows(*_: object) -> NoReturn:
    raise AssertionError("the choice of a Hessian must not look at the rows")
