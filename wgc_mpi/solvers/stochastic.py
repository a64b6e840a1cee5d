"""Descent on a fresh sample in each round, with steps that shrink as the noise takes over.

The step is cut each time the direction turns back (Kesten's rule). Far from the optimum that is
rare, and near it every other step turns. The steps shrink slowly, so that flat directions still
move, and the result is a mean of the iterates, in which their noise cancels (Polyak and Ruppert).
"""

from typing import Any

import numpy as np

from wgc_mpi.errors import WgcError
from wgc_mpi.rows import Array
from wgc_mpi.solvers.descent import GradientDescent
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

_TURNS, _DECAY = 150, 0.6  # the step is the first one over (1 + turns / _TURNS) ** _DECAY
_RECENCY = 3  # iterate t weighs about t ** _RECENCY in the mean, so the start is forgotten
_BLOW_UP = 100  # times the first objective, which no sample's noise explains


class StochasticDescent(GradientDescent):
    """Gradient descent on estimated gradients, whose result is a weighted mean of the iterates."""

    saved = (*GradientDescent.saved, "turns", "move", "mean")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert problem.resampling is not None
        self._problem, (self._data_term, self._test_every) = problem, problem.resampling
        self._iterate: Point | None = None  # while `point` is the mean, evaluated on all rows

    def start(self, theta: Array) -> None:
        """Evaluate the starting point on all rows."""
        super().start(theta)
        self.turns, self.move, self.mean = 0, np.zeros_like(theta), theta

    def step(self) -> None:
        """Take one step on a fresh sample, and now and then evaluate the mean on all rows."""
        here, first_size, number = self._iterate or self.point, self.step_size, self.iteration + 1
        while True:
            size = first_size / (1 + self.turns / _TURNS) ** _DECAY
            plain = here.penalty.proximal(here.theta - size * here.gradient, size)
            has_turned = bool(np.vdot(plain - here.theta, self.move) < 0)
            streak = self.streak if self.has_momentum and not has_turned else 0
            ahead = plain + streak / (streak + 3) * (plain - self.previous)
            there = self._problem.evaluate(here.penalty.confine(ahead), self._data_term(number))
            is_sane = there.is_finite and there.value <= _BLOW_UP * (abs(self.first[0]) + 1)
            if is_sane or self._given_step:
                break
            if (first_size := first_size / 4) < 1e-30 * self.step_size:
                raise WgcError("no step is short enough: the loss is not smooth and convex")
        self._check_divergence(there)
        self.mean = self.mean + (_RECENCY + 1) / (number + _RECENCY) * (plain - self.mean)
        self.move, self.turns = plain - self.previous, self.turns + has_turned
        self.point, self.previous, self.streak = there, plain, streak + 1
        self.step_size, self.iteration, self._iterate = first_size, number, None
        if self._test_every and number % self._test_every == 0:
            self.settle()

    def meets(self, tol: float) -> bool:
        """Tell whether the gradient is small. Only one of all rows counts."""
        return self._iterate is not None and super().meets(tol)

    def settle(self) -> None:
        """Evaluate the mean of the iterates on all rows, and make it the `point`."""
        if self._iterate:
            return
        point, size = self._evaluate(self.mean), self.step_size
        if not point.penalty.is_smooth:  # a mean has no exact zeros, and a proximal step has
            point = self._evaluate(point.penalty.proximal(self.mean - size * point.gradient, size))
        self._iterate, self.point = self.point, point

    def state(self) -> dict[str, Any]:
        """Return the state of the iterate, so that a resume goes on as if it had not stopped."""
        point = self._iterate or self.point
        return super().state() | {
            name: getattr(point, name) for name in ("theta", "value", "gradient")
        }


class StochasticNesterov(StochasticDescent):
    """Stochastic descent with momentum, which is dropped whenever the direction turns back."""

    has_momentum = True
