"""The limit of a fit on separated data, in which the separated rows count for nothing.

As coefficients run away, those rows lose their slope and their curvature. What is left is the fit
of the other rows, and the directions without curvature are those of the infinite coefficients. See
Geyer, "Likelihood inference in exponential families and directions of recession" (2009).
"""

import numpy as np

from wgc_mpi.fitting.inference.information import Information, InformationRound, MisleadingErrors
from wgc_mpi.fitting.inference.variables import Variables
from wgc_mpi.rows import Array

_MOST_STEPS, _SETTLED = 60, 1e-6
# A Newton step moves a separated row's z by only about 1, so a longer one is tried first.
_LENGTHS = 8, 1, 1 / 2, 1 / 8, 1 / 64
_FURTHER, _LEAST_GAIN = 4, 1e-12


def information_at_limit(round_: InformationRound, theta: Array) -> Information:
    """Go on from `theta` by exact Newton steps, until the finite coefficients have settled."""
    problem = round_.variables.problem
    unseparated = Information(round_, problem.small_sample().constant_model())
    if not unseparated.bread.is_sure:
        raise MisleadingErrors("the data is separated, and too many features are collinear")
    round_ = InformationRound(round_.variables.without(unseparated.bread.flat), round_.is_robust)
    for _ in range(_MOST_STEPS):
        information = Information(round_, theta, unseparated)
        if np.abs(step := information.newton_step[0]).max() > _SETTLED:
            theta = _next_theta(information, step)
        elif (further := _further_out(information)) is not None:
            theta = further
        else:
            return information
    raise MisleadingErrors("the data is separated, and the other coefficients do not settle")


def _next_theta(information: Information, step: Array) -> Array:
    problem, here = information.variables.problem, information.point
    move = _as_move(information.variables, step)
    for length in _LENGTHS:
        there = problem.evaluate(here.theta + length * move)
        rounding = 1e-10 * abs(here.value) * (length <= 1)
        if there.is_finite and there.value < here.value + rounding:
            return there.theta
    return here.theta


def _further_out(information: Information) -> Array | None:
    """Multiply the infinite coefficients, if that still gains something.

    A row with a tiny value of a separating feature outlasts the curvature of that direction.
    """
    variables, here, flat = information.variables, information.point, information.bread.flat
    if not len(flat):
        return None
    runaway = np.linalg.lstsq(flat.T, variables.values_at(here.theta), rcond=None)[0] @ flat
    there = variables.problem.evaluate(here.theta + _FURTHER * _as_move(variables, runaway))
    has_gained = there.is_finite and there.value < here.value - _LEAST_GAIN * abs(here.value)
    return there.theta if has_gained else None


def _as_move(variables: Variables, step: Array) -> Array:
    """Return the move of theta that makes this step at the least cost in any ridge."""
    ridge = variables.problem.penalty.curvature(variables.problem.width)[variables.used]
    (move,) = variables.whole(variables.redundancy.cheapest(variables.moves(step[None]), ridge))
    return move - move.mean(axis=0) if len(move) > 1 else move
