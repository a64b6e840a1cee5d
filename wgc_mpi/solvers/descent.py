"""Proximal gradient descent, with or without Nesterov's momentum."""

from collections.abc import Mapping

import numpy as np

from wgc_mpi.errors import WgcError
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array
from wgc_mpi.solvers.objective import Evaluate, Point
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.solver import Solver

_PATIENCE = 50  # steps far above the first objective that count as divergence


class GradientDescent(Solver):
    """The paper's method: theta <- prox(theta - step * gradient).

    Unless the user gave the step, one that proves too long is shortened and retaken.
    """

    saved: tuple[str, ...] = ("iteration", "step_size", "previous", "streak", "bad_steps", "first")
    has_momentum = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.evaluate)
        self._given_step, self._adaptive = problem.step, problem.step is None and problem.is_exact
        if problem.step is None:
            row_length = float(np.linalg.norm(problem.units.sizes))
            on_sample = problem.large_sample().objective
            self.step_size = safe_step(on_sample, problem.zeros(), row_length)
        else:
            self.step_size = problem.step
        self.streak = 0  # steps since the momentum was last dropped
        self.bad_steps = 0

    def start(self, theta: Array) -> None:
        """Evaluate the starting point, against which divergence is judged."""
        super().start(theta)
        self.previous = theta  # where the last plain step ended
        self.first = _height_and_slope(self.point)

    def start_near(self, theta: Array) -> None:
        """Start from theta, but judge divergence from zero, as noise can undo so good a start."""
        self.start(theta)
        if (usual := self._evaluate(self.point.penalty.confine(np.zeros_like(theta)))).is_finite:
            self.first = np.maximum(self.first, _height_and_slope(usual))

    def step(self) -> None:
        """Take one step. The momentum is dropped whenever it points uphill."""
        here, size, streak = self.point, self.step_size, self.streak
        while True:
            plain = here.penalty.proximal(here.theta - size * here.gradient, size)
            drift = plain - self.previous
            if not self.has_momentum or np.vdot(here.theta - plain, drift) > 0:
                streak = 0
            there = self._evaluate(here.penalty.confine(plain + streak / (streak + 3) * drift))
            longest = self._longest_safe_step(here, there) if self._adaptive else np.inf
            if size <= longest:
                break
            size, streak = max(0.9 * longest, size / 4), 0
            if size < 1e-30 * self.step_size:
                raise WgcError("no step is short enough: the loss is not smooth and convex")
        self._check_divergence(there)
        self.point, self.previous, self.step_size, self.streak = there, plain, size, streak + 1
        self.iteration += 1

    def restore(self, state: Mapping[str, Array], penalty: Penalty) -> None:
        """Go on from a checkpoint. A step that the user gives now replaces the stored one."""
        super().restore(state, penalty)
        self.step_size = self._given_step or self.step_size

    def check_outcome(self) -> None:
        """Raise an error if the objective ended above its first value."""
        if self.point.value > self.first[0] + 1e-6 * abs(self.first[0]):
            raise self._divergence(self.point)

    def _longest_safe_step(self, here: Point, there: Point) -> float:
        """Return one over the curvature between two points, as their gradients show it."""
        if not there.is_finite:
            return 0.0
        change = there.gradient - here.gradient
        squared = float(np.vdot(change, change))
        if np.sqrt(squared) <= 1e-10 * self.first[1]:
            return np.inf  # rounding, not curvature
        return float(np.vdot(change, there.theta - here.theta)) / squared

    def _check_divergence(self, point: Point) -> None:
        first = self.first[0]
        self.bad_steps = self.bad_steps + 1 if point.value > first + abs(first) else 0
        if not point.is_finite or self.bad_steps > _PATIENCE:
            raise self._divergence(point)

    def _divergence(self, point: Point) -> WgcError:
        return WgcError(
            f"training diverged: the objective went from {self.first[0]:.6g} to {point.value:.6g} "
            f"with a step of {self.step_size:g}. Choose a smaller --step, or none for a safe one"
        )


class Nesterov(GradientDescent):
    """Gradient descent with a momentum of k / (k + 3), k steps after the last restart."""

    has_momentum = True


def _height_and_slope(point: Point) -> Array:
    return np.array([point.value, np.linalg.norm(point.gradient)])


def safe_step(evaluate: Evaluate, theta: Array, scale: float) -> float:
    """Return 0.9 over the largest curvature at theta, found by power iteration on gradients.

    `scale` is the length of a typical row.
    """
    gradient, nudge = evaluate(theta).gradient, 1e-4 / scale
    direction, curvature = np.random.default_rng(0).standard_normal(theta.shape), 0.0
    for _ in range(20):
        if not (length := np.linalg.norm(direction)):
            return 1 / scale**2
        direction = (evaluate(theta + nudge / length * direction).gradient - gradient) / nudge
        curvature = float(np.linalg.norm(direction))
    return 0.9 / curvature
