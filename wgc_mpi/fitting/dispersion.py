"""The negative binomial's dispersion by maximum likelihood, in turns with the coefficients.

Each has little bearing on the other, so a few turns are enough.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.glm.families.negative_binomial import NegativeBinomial
from wgc_mpi.glm.folds import Folds, Together
from wgc_mpi.glm.information import SCORE_STEP, DispersionScore
from wgc_mpi.rows import Array
from wgc_mpi.solvers.newton import Newton
from wgc_mpi.solvers.problem import Problem

_MOST_TURNS, _MOST_STEPS, _LONGEST_STEP = 50, 50, 3.0
_LARGEST = 1e6
ROUGH, TIGHTEST = 1e-3, 1e-8  # accuracies of log A


def least_dispersion(largest_target: float) -> float:
    """With it, no row's variance is more than a millionth above Poisson's."""
    return 1e-6 / max(largest_target, 1)


def estimate_dispersion(
    passes: Passes, problem: Problem, theta: Array | None, least: float, goal: float
) -> Iterator[tuple[Problem, Array]]:
    """After each turn, yield the problem with a better dispersion, and the coefficients."""
    change = 1.0
    for _ in range(_MOST_TURNS):
        newton = Newton(problem)
        newton.start(problem.zeros()) if theta is None else newton.start_near(theta)
        newton.approach(accuracy := max(goal, 1e-3 * change), _MOST_STEPS)
        theta = newton.point.theta
        found = _likeliest(
            partial(_score, problem, theta), problem.family.parameter, least, accuracy
        )
        change = abs(math.log(found / problem.family.parameter))
        problem = passes.problem(NegativeBinomial(found), problem.penalty)
        yield problem, theta
        if change <= 10 * goal and accuracy <= 10 * goal:
            return
    raise InputError("the dispersion does not settle, as there are too few rows: give --dispersion")


def held_out_dispersion(
    passes: Passes, problem: Problem, folds: Folds, thetas: Array, least: float
) -> float:
    """Return the likeliest dispersion of each fold's rows under the model that left them out.

    A model's own rows understate it, down to none at all if it has learnt them by heart.
    """
    arguments = np.array([problem.objective.argument(theta) for theta in thetas[: folds.count]])

    def score(dispersion: float) -> Array:
        statistic = DispersionScore(family=problem.family, dispersion=dispersion)
        together = Together([(statistic, partial(folds.inside, f)) for f in range(folds.count)])
        return passes.sum(together, arguments.ravel()).reshape(folds.count, -1)[:, -2:].sum(axis=0)

    return _likeliest(score, problem.family.parameter, least, ROUGH)


def _score(problem: Problem, theta: Array, dispersion: float) -> Array:
    return problem.measure(DispersionScore(family=problem.family, dispersion=dispersion), theta)[1]


def _likeliest(
    score_at: Callable[[float], Array], start: float, least: float, accuracy: float
) -> float:
    """Newton's method on log A. No step goes beyond the middle of the root's bracket."""
    low, high, here = -math.inf, math.log(_LARGEST), math.log(max(start, least))
    for _ in range(_MOST_STEPS):
        score, above = score_at(math.exp(here)).tolist()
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
