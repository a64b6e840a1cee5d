"""Choosing the negative binomial's dispersion: before a search, after it, and for the model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from wgc_mpi.fitting.dispersion import (
    ROUGH,
    TIGHTEST,
    estimate_dispersion,
    held_out_dispersion,
    least_dispersion,
)
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.families.negative_binomial import NegativeBinomial
from wgc_mpi.glm.folds import Folds
from wgc_mpi.rows import Array
from wgc_mpi.solvers.problem import Problem

_LEEWAY = 1.5  # the factor by which two dispersions may differ in the variance that they give


@dataclass(frozen=True)
class Estimate:
    """How far the choice has come. A checkpoint holds the fields that are known."""

    dispersion: float | None = None
    theta: Array | None = None  # the coefficients of the last turn
    least: float | None = None  # the floor that held-out rows have set
    goal: float | None = None  # the accuracy at which the turns have ended


class DispersionChoice:
    """Finds the dispersion. `after_step` is called after each turn."""

    def __init__(
        self, passes: Passes, setup: Setup, saved: Mapping[str, Any], after_step: Callable[[], None]
    ) -> None:
        self._passes, self._after_step = passes, after_step
        self._goal = max(setup.given.tol / 10, TIGHTEST)
        self._least = least_dispersion(setup.manifest.target_range[1])
        self.estimate = Estimate(*(saved.get(field.name) for field in fields(Estimate)))

    def saved(self) -> dict[str, Any]:
        """Return what a checkpoint holds of the choice."""
        return {name: value for name, value in vars(self.estimate).items() if value is not None}

    @property
    def is_past_search(self) -> bool:
        """Whether a finished search has been checked, or the final estimate has begun."""
        return self.estimate.least is not None or self.estimate.theta is not None

    @property
    def is_accurate(self) -> bool:
        """Whether the estimate is as accurate as the settings ask."""
        return self.estimate.goal is not None and self.estimate.goal <= self._goal

    def guess(self, problem: Problem) -> Problem:
        """Return the problem with a rough estimate, for a search to start with."""
        problem = self._take_turns(problem, None, ROUGH)
        self.estimate = Estimate(self.estimate.dispersion)
        return problem

    def check(
        self, problem: Problem, folds: Folds, thetas: Array, may_change: bool
    ) -> Problem | None:
        """Return the problem with another dispersion, if rows that these models left out need it.

        If they bear out the search's dispersion, the final estimate is kept from falling far below.
        """
        used, sample = problem.family.parameter, problem.small_sample()
        found = held_out_dispersion(self._passes, problem, folds, thetas, self._least)
        # The variance is mean^2 (1 / mean + A), so A matters only beside the first term.
        poisson = 1 / (np.average(sample.targets, weights=sample.weights) or 1)
        if may_change and not 1 / _LEEWAY < (poisson + found) / (poisson + used) < _LEEWAY:
            self.estimate = Estimate(found)
            return self._passes.problem(NegativeBinomial(found), problem.penalty)
        least = (poisson + min(used, found)) / _LEEWAY - poisson
        self.estimate = Estimate(used, least=max(least, self._least))
        return None

    def settle(self, problem: Problem, start: Array | None) -> Problem:
        """Return the problem with the final estimate, which starts from any given coefficients."""
        problem = self._take_turns(problem, start, self._goal)
        self.estimate = replace(self.estimate, goal=self._goal)
        return problem

    def _take_turns(self, problem: Problem, start: Array | None, goal: float) -> Problem:
        least = self.estimate.least
        turns = estimate_dispersion(self._passes, problem, start, float(least or self._least), goal)
        for problem, theta in turns:
            # Without a goal, no resume takes a solver's state for that of this dispersion.
            self.estimate = Estimate(problem.family.parameter, theta, least)
            self._after_step()
        return problem
