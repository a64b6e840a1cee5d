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

_LEEWAY = 1.5  # the factor by which two dispersions may differ in the variance that they give


@dataclass(frozen=True)
class Estimate:
    """How far the choice has come. A checkpoint holds the fields that are known."""

    dispersion: float | None = None
    theta: Array | None = None  # the coefficients of the last turn
    least: float | None = None  # the floor that held-out rows have set
    goal: float | None = None  # the accuracy at which the turns have ended


class DispersionChoice:
    """Aims the passes at the dispersion that it finds. `after_step` is called after each turn."""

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

    def guess(self) -> None:
        """Make a rough estimate under the present penalty, for a search to start with."""
        self._take_turns(None, ROUGH)
        self.estimate = Estimate(self.estimate.dispersion)

    def check(self, folds: Folds, thetas: Array, may_change: bool) -> bool:
        """Tell whether the rows that these models left out bear out the search's dispersion.

        If so, the final estimate is kept from falling far below it. If not, theirs is taken.
        """
        passes, problem = self._passes, self._passes.problem
        used, sample = problem.family.parameter, problem.small_sample()
        found = held_out_dispersion(passes, folds, thetas, self._least)
        # The variance is mean^2 (1 / mean + A), so A matters only beside the first term.
        poisson = 1 / (np.average(sample.targets, weights=sample.weights) or 1)
        if may_change and not 1 / _LEEWAY < (poisson + found) / (poisson + used) < _LEEWAY:
            self.estimate = Estimate(found)
            passes.aim_at(NegativeBinomial(found), problem.penalty)
            return False
        least = (poisson + min(used, found)) / _LEEWAY - poisson
        self.estimate = Estimate(used, least=max(least, self._least))
        return True

    def settle(self, start: Array | None) -> None:
        """Make the final estimate, starting from these coefficients if there are any."""
        self._take_turns(start, self._goal)
        self.estimate = replace(self.estimate, goal=self._goal)

    def _take_turns(self, start: Array | None, goal: float) -> None:
        passes, least = self._passes, self.estimate.least
        for theta in estimate_dispersion(passes, start, float(least or self._least), goal):
            # Without a goal, no resume takes a solver's state for that of this dispersion.
            self.estimate = Estimate(passes.problem.family.parameter, theta, least)
            self._after_step()
