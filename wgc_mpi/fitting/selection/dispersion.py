"""The negative binomial's dispersion by maximum likelihood, in turns with the coefficients.

Each has little bearing on the other, so a few turns are enough.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.selection.choices import Choices
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.families.negative_binomial import NegativeBinomial
from wgc_mpi.glm.folds import Folds, Together
from wgc_mpi.glm.information import SCORE_STEP, DispersionScore
from wgc_mpi.rows import Array
from wgc_mpi.solvers.newton import Newton
from wgc_mpi.solvers.problem import Problem

_MOST_TURNS, _MOST_STEPS, _LONGEST_STEP = 50, 50, 3.0
_LARGEST = 1e6
_ROUGH, _TIGHTEST = 1e-3, 1e-8  # accuracies of log A
_LEEWAY = 1.5  # the factor by which two dispersions may differ in the variance that they give


def least_dispersion(setup: Setup) -> float:
    """Return the dispersion with which no row's variance is over a millionth above Poisson's."""
    return 1e-6 / max(setup.manifest.target_range[1], 1)


def with_dispersion(passes: Passes, problem: Problem, dispersion: float) -> Problem:
    """Return the problem with this dispersion and the same penalty."""
    return passes.problem(NegativeBinomial(dispersion), problem.penalty)


def is_settled(choices: Choices, tol: float) -> bool:
    """Tell whether the estimate is final, and as accurate as this tolerance asks."""
    return choices.goal is not None and choices.goal <= _accuracy_for(tol)


def settle_dispersion(
    passes: Passes, problem: Problem, setup: Setup, choices: Choices, after_step: Callable[[], None]
) -> Problem:
    """Return the problem with the final estimate. `after_step` is called after each turn."""
    goal = _accuracy_for(setup.settings.tol)
    problem = _take_turns(passes, problem, setup, choices, after_step, choices.warm_start, goal)
    choices.goal = goal
    return problem


def guess_dispersion(
    passes: Passes, problem: Problem, setup: Setup, choices: Choices, after_step: Callable[[], None]
) -> Problem:
    """Return the problem with a rough estimate, for a search of penalties to start with."""
    problem = _take_turns(passes, problem, setup, choices, after_step, None, _ROUGH)
    choices.set_dispersion(problem.family.parameter)
    return problem


def revise_dispersion(
    passes: Passes, problem: Problem, setup: Setup, choices: Choices, folds: Folds, may_change: bool
) -> Problem | None:
    """After a search, return the problem with another dispersion if held-out rows need one.

    A model's own rows understate the dispersion, down to none at all if it has learnt them by
    heart. So each fold's rows are scored under the best model that left them out. If they bear out
    the search's dispersion, the final estimate is kept from falling far below it.
    """
    assert choices.search is not None
    choices.search.require_finite_loss()
    thetas = choices.search.best_thetas[: folds.count]
    arguments = np.concatenate([problem.objective.argument(theta) for theta in thetas])

    def score(dispersion: float) -> Array:
        statistic = DispersionScore(family=problem.family, dispersion=dispersion)
        together = Together([(statistic, partial(folds.inside, f)) for f in range(folds.count)])
        return passes.sum(together, arguments).reshape(folds.count, -1)[:, -2:].sum(axis=0)

    used, sample, least = problem.family.parameter, problem.small_sample(), least_dispersion(setup)
    found = _likeliest(score, used, least, _ROUGH)
    # The variance is mean^2 (1 / mean + A), so A matters only beside the first term.
    poisson = 1 / (np.average(sample.targets, weights=sample.weights) or 1)
    if may_change and not 1 / _LEEWAY < (poisson + found) / (poisson + used) < _LEEWAY:
        choices.set_dispersion(found)
        return with_dispersion(passes, problem, found)
    choices.set_dispersion(used, least=max((poisson + min(used, found)) / _LEEWAY - poisson, least))
    return None


def _accuracy_for(tol: float) -> float:
    return max(tol / 10, _TIGHTEST)


def _take_turns(
    passes: Passes,
    problem: Problem,
    setup: Setup,
    choices: Choices,
    after_step: Callable[[], None],
    theta: Array | None,
    goal: float,
) -> Problem:
    """Fit the coefficients and the dispersion in turns, until log A moves by about `goal`."""
    change, least = 1.0, float(choices.least or least_dispersion(setup))
    for _ in range(_MOST_TURNS):
        newton = Newton(problem)
        newton.start(problem.zeros()) if theta is None else newton.start_near(theta)
        newton.approach(accuracy := max(goal, 1e-3 * change), _MOST_STEPS)
        theta, before = newton.point.theta, problem.family.parameter
        found = _likeliest(partial(_score, problem, theta), before, least, accuracy)
        change, problem = abs(math.log(found / before)), with_dispersion(passes, problem, found)
        choices.set_dispersion(found, theta, choices.least)
        after_step()
        if change <= 10 * goal and accuracy <= 10 * goal:
            return problem
    raise InputError("the dispersion does not settle, as there are too few rows: give --dispersion")


def _score(problem: Problem, theta: Array, dispersion: float) -> Array:
    return problem.measure(DispersionScore(family=problem.family, dispersion=dispersion), theta)[1]


def _likeliest(
    score_at: Callable[[float], Array], start: float, least: float, accuracy: float
) -> float:
    """Find the likeliest A by Newton's method on log A, safeguarded by a bracket of the root."""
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
