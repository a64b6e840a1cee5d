"""The negative binomial's dispersion by maximum likelihood, in turns with the coefficients.

Each has little bearing on the other, so a few turns are enough.
"""

import math
from collections.abc import Iterator

from wgc_mpi.errors import InputError
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.glm.families.negative_binomial import NegativeBinomial
from wgc_mpi.glm.information import SCORE_STEP, DispersionScore
from wgc_mpi.rows import Array
from wgc_mpi.solvers.newton import Newton
from wgc_mpi.solvers.problem import Problem

_MOST_TURNS, _MOST_STEPS, _LONGEST_STEP = 50, 50, 3.0
_LARGEST = 1e6


def least_dispersion(largest_target: float) -> float:
    """With it, no row's variance is more than a millionth above Poisson's."""
    return 1e-6 / max(largest_target, 1)


def estimate_dispersion(
    passes: Passes, theta: Array | None, least: float, goal: float
) -> Iterator[Array]:
    """Aim the passes at ever better dispersions, and yield the coefficients after each turn."""
    change = 1.0
    for _ in range(_MOST_TURNS):
        newton = Newton(problem := passes.problem)
        newton.start(problem.zeros()) if theta is None else newton.start_near(theta)
        newton.approach(accuracy := max(goal, 1e-3 * change), _MOST_STEPS)
        theta = newton.point.theta
        found = _likeliest(problem, theta, least, accuracy)
        change = abs(math.log(found / problem.family.parameter))
        passes.aim_at(NegativeBinomial(found), problem.penalty)
        yield theta
        if change <= 10 * goal and accuracy <= 10 * goal:
            return
    raise InputError("the dispersion does not settle, as there are too few rows: give --dispersion")


def _likeliest(problem: Problem, theta: Array, least: float, accuracy: float) -> float:
    """Newton's method on log A. No step goes beyond the middle of the root's bracket."""
    low, high, here = -math.inf, math.log(_LARGEST), math.log(problem.family.parameter)
    for _ in range(_MOST_STEPS):
        statistic = DispersionScore(family=problem.family, dispersion=math.exp(here))
        score, above = problem.measure(statistic, theta)[1].tolist()
        bend = (above - score) / SCORE_STEP
        low, high = (here, high) if score > 0 else (low, here)
        step = -score / bend if bend < 0 else math.copysign(math.inf, score)
        if step < -0.9:  # as Poisson's variance nears, the score fades with A itself
            step = -math.inf
        longest = min(_LONGEST_STEP, (high - low) / 2)
        before, here = here, max(here + min(max(step, -longest), longest), math.log(least))
        # After a whole step, the error is about the square of it.
        if abs(here - before) <= (accuracy**0.5 / 10 if abs(step) <= longest else accuracy):
            break
    return max(math.exp(here), least)
