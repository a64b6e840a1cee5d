"""The limit of a fit on separated data, in which the separated rows count for nothing.

As coefficients run away, those rows lose their slope and their curvature. What is left is the fit
of the other rows, and the directions without curvature are those of the infinite coefficients. See
Geyer, "Likelihood inference in exponential families and directions of recession" (2009).
"""

import numpy as np

from wgc_mpi.fitting.inference.information import Information, InformationRound, Misleading
from wgc_mpi.rows import Array

_MOST_STEPS, _SETTLED = 60, 1e-6
# A Newton step moves a separated row's z by only about 1, so a longer one is tried first.
_LENGTHS = 8, 1, 1 / 2, 1 / 8, 1 / 64


def information_at_limit(round_: InformationRound, theta: Array) -> Information:
    """Go on from `theta` by exact Newton steps, until the finite coefficients have settled."""
    problem = round_.variables.problem
    unseparated = Information(round_, problem.small_sample().constant_model())
    if not unseparated.bread.is_sure:
        raise Misleading("the data is separated, and too many features are collinear")
    round_ = InformationRound(round_.variables.without(unseparated.bread.flat), round_.is_robust)
    for _ in range(_MOST_STEPS):
        information = Information(round_, theta, unseparated)
        if np.abs(information.newton_step[0]).max() <= _SETTLED:
            return information
        theta = _next_theta(information)
    raise Misleading("the data is separated, and the other coefficients do not settle")


def _next_theta(information: Information) -> Array:
    variables, here = information.variables, information.point
    problem = variables.problem
    ridge = problem.penalty.curvature(problem.width)[variables.used]
    moves = variables.redundancy.cheapest(variables.moves(information.newton_step[0][None]), ridge)
    (move,) = variables.whole(moves)
    move -= move.mean(axis=0) if len(move) > 1 else 0
    for length in _LENGTHS:
        there = problem.evaluate(here.theta + length * move)
        rounding = 1e-10 * abs(here.value) * (length <= 1)
        if there.is_finite and there.value < here.value + rounding:
            return there.theta
    return here.theta
