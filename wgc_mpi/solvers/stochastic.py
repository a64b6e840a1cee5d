"""Descent on a fresh sample in each round, with steps that shrink as the noise takes over.

The step is cut each time the direction turns back (Kesten's rule). Far from the optimum that is
rare, and near it every other step turns. So the steps end up as a power of the iteration between
-1/2 and -1, for which an unbiased gradient leads to the optimum of all rows.
"""

from typing import Any

import numpy as np

from wgc_mpi.errors import WgcError
from wgc_mpi.rows import Array
from wgc_mpi.solvers.descent import GradientDescent
from wgc_mpi.solvers.problem import Problem

_TURNS, _DECAY = 5, 0.9  # the step is the first one over (1 + turns / _TURNS) ** _DECAY
_BLOW_UP = 100  # times the first objective, which no sample's noise explains


class StochasticDescent(GradientDescent):
    saved = (*GradientDescent.saved, "turns", "move", "is_exact")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert problem.resampling is not None
        self._estimate, self._test_every = problem.resampling
        self._unsettled: dict[str, Any] = {}

    def start(self, theta: Array) -> None:
        super().start(theta)
        self.turns, self.move = 0, np.zeros_like(theta)
        self.is_exact = True  # whether the point was evaluated on all rows

    def step(self) -> None:
        here, first_size, number = self.point, self.step_size, self.iteration + 1
        is_exact = bool(self._test_every) and number % self._test_every == 0
        while True:
            size = first_size / (1 + self.turns / _TURNS) ** _DECAY
            plain = here.penalty.proximal(here.theta - size * here.gradient, size)
            has_turned = bool(np.vdot(plain - here.theta, self.move) < 0)
            streak = self.streak if self.has_momentum and not has_turned else 0
            theta = plain + streak / (streak + 3) * (plain - self.previous)
            there = self._evaluate(theta) if is_exact else self._estimate(theta, number)
            is_sane = there.is_finite and there.value <= _BLOW_UP * (abs(self.first[0]) + 1)
            if is_sane or self._given_step:
                break
            if (first_size := first_size / 4) < 1e-30 * self.step_size:
                raise WgcError("no step is short enough: the loss is not smooth and convex")
        self._check_divergence(there)
        self.move, self.turns = plain - self.previous, self.turns + has_turned
        self.point, self.previous, self.streak = there, plain, streak + 1
        self.step_size, self.is_exact, self.iteration = first_size, is_exact, number

    def meets(self, tol: float) -> bool:
        return self.is_exact and super().meets(tol)

    def settle(self) -> None:
        if not self.is_exact:
            state, self.point = self.state(), self._evaluate(self.point.theta)
            self._unsettled, self.is_exact = state, True

    def state(self) -> dict[str, Any]:
        """A resume goes on as though the run had not been ended."""
        return self._unsettled or super().state()


class StochasticNesterov(StochasticDescent):
    has_momentum = True
