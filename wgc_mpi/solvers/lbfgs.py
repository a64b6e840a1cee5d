"""Preconditioned L-BFGS. With an L1 penalty it moves within one orthant, so zeros are exact.

Directions and curvature pairs are kept for centred features. There the intercept is nearly
independent of the coefficients, so one of them can be cut off at zero without a jolt to the fit.
"""

from collections import deque
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array
from wgc_mpi.solvers.line_search import search_line
from wgc_mpi.solvers.objective import Evaluate, Point
from wgc_mpi.solvers.solver import Solver

_HISTORY_ENTRIES, _CACHED_ENTRIES = 1 << 22, 1 << 14


class Preconditioner(Protocol):
    center: Array  # of the features; zero without an intercept
    objective_scale: float

    def warm_start(self) -> Array: ...

    def fit(self, theta: Array) -> Array:
        """Approximate the Hessian at theta, or at an earlier point as good, and return which."""

    def solve(self, gradient: Array, free: Array | None) -> Array:
        """Apply the inverse of the Hessian of the free variables."""

    def rounding_gap(self, theta: Array) -> float:
        """The gap that rounded predictions leave, which is large where large terms cancel."""


class Lbfgs(Solver):
    saved = ("iteration", "anchor", "least_gap", "stalled")

    def __init__(self, evaluate: Evaluate, preconditioner: Preconditioner) -> None:
        super().__init__(evaluate)
        self._preconditioner = preconditioner
        self._pairs: deque[tuple[Array, Array]] = deque()  # each move, and the change in gradient
        self._plan: tuple[Array, float] | None = None
        self.least_gap = np.inf
        self.stalled = 0

    def first_guess(self, zeros: Array) -> Array:
        return self._preconditioner.warm_start()

    def start(self, theta: Array) -> None:
        # Fitted first: the workers are still reading their partitions.
        self.anchor = self._preconditioner.fit(theta)
        super().start(theta)

    def step(self) -> None:
        here, (direction, gap) = self.point, self._direction_and_gap()
        there = search_line(
            lambda length: self._try(direction, length), here.value, -2 * gap, self._noise()
        )
        if there is None:
            self._pairs.clear()
        else:
            if there.value < here.value - self._noise():
                self.least_gap = np.inf  # whatever was expected, there was more to gain
            self._remember(here, there)
            self.point = there
        self.stalled = 0 if gap < self.least_gap else self.stalled + 1
        self.least_gap, self._plan = min(gap, self.least_gap), None
        self.iteration += 1
        if _is_time_to_refit(self.iteration):
            self.anchor = self._preconditioner.fit(self.point.theta)

    def meets(self, tol: float) -> bool:
        """In very small units any gradient is small, so the gap must be small as well."""
        return super().meets(tol) and self._direction_and_gap()[1] <= tol * self._scale()

    def is_at_rounding_limit(self) -> bool:
        patience = max(8, self.iteration // 5)
        return self.stalled >= patience and self.least_gap <= self._smallest_gap()

    def release_history(self) -> None:
        self._pairs.clear()

    def state(self) -> dict[str, Any]:
        pairs = {}
        for age, (move, change) in enumerate(self._pairs):
            pairs[f"move_{age}"], pairs[f"change_{age}"] = move, change
        return super().state() | pairs

    def restore(self, state: Mapping[str, Array], penalty: Penalty) -> None:
        super().restore(state, penalty)
        count = sum(name.startswith("move_") for name in state)
        self._pairs = deque((state[f"move_{age}"], state[f"change_{age}"]) for age in range(count))
        self._preconditioner.fit(self.anchor)

    def _scale(self) -> float:
        return abs(self.point.value) + self._preconditioner.objective_scale

    def _noise(self) -> float:
        """A rise of the objective by less than this may be rounding."""
        value, gap = abs(self.point.value), self._preconditioner.rounding_gap(self.point.theta)
        return 1e-9 * value + (value * gap) ** 0.5 + 1e-15 * self._scale()

    def _smallest_gap(self) -> float:
        return 1e-15 * self._scale() + self._preconditioner.rounding_gap(self.point.theta)

    def _centred(self, gradient: Array) -> Array:
        centred = gradient.copy()
        centred[:, :-1] -= gradient[:, -1:] * self._preconditioner.center
        return centred

    def _direction_and_gap(self) -> tuple[Array, float]:
        """The quasi-Newton step, and by how much it is expected to lower the objective."""
        if self._plan is None:
            point, penalty = self.point, self.point.penalty
            slope = penalty.steepest_slope(point.theta, self._centred(point.gradient))
            if penalty.is_smooth:
                direction = -self._apply_inverse(slope, None)
            else:
                direction = self._orthant_step(slope)
            self._plan = direction, -float(np.vdot(slope, direction)) / 2
        return self._plan

    def _orthant_step(self, slope: Array) -> Array:
        """Zeros stay where they are, unless both the slope and the step lead the same way out."""
        zero = self.point.theta == 0
        zero[:, -1] = False
        free = ~zero | (slope != 0)
        for _ in range(5):
            direction = -self._apply_inverse(slope * free, free)
            uphill = zero & (direction * slope > 0)
            if not uphill.any():
                break
            free &= ~uphill
        return np.where(uphill, 0, direction)

    def _apply_inverse(self, slope: Array, free: Array | None) -> Array:
        """The two-loop recursion."""

        def solve(vector: Array) -> Array:
            return self._preconditioner.solve(vector.reshape(slope.shape), free).ravel()

        mask = None if free is None else free.ravel()
        pairs = [(s, y) if mask is None else (s * mask, y * mask) for s, y in self._pairs]
        usable = [(s, y, sy) for s, y in pairs if (sy := s @ y) > 0]
        vector, alphas = slope.flatten(), []
        for move, change, product in reversed(usable):
            alphas.append(move @ vector / product)
            _add_multiple(vector, -alphas[-1], change)
        vector = solve(vector)
        if usable:
            _, change, product = usable[-1]
            vector *= product / (change @ solve(change))
        for move, change, product in usable:
            _add_multiple(vector, alphas.pop() - change @ vector / product, move)
        return vector.reshape(slope.shape)

    def _try(self, direction: Array, length: float) -> tuple[Point, float]:
        """The point at this length along the direction, and the slope on the way there."""
        here, move = self.point, length * direction
        if not here.penalty.is_smooth:
            coef = here.theta[:, :-1]
            crossing = coef * (coef + move[:, :-1]) < 0
            move[:, :-1][crossing] = -coef[crossing]
        theta = here.theta + move
        theta[:, -1] -= move[:, :-1] @ self._preconditioner.center
        there = self._evaluate(theta)
        with np.errstate(over="ignore", invalid="ignore"):
            slope = np.vdot(self._centred(there.gradient), move)
            slope += here.penalty.slope_along(here.theta + theta, move)
        return there, float(slope) / length

    def _remember(self, here: Point, there: Point) -> None:
        move = there.theta - here.theta
        move[:, -1] += move[:, :-1] @ self._preconditioner.center
        self._pairs.append((move.ravel(), self._centred(there.gradient - here.gradient).ravel()))
        if len(self._pairs) > min(max(_HISTORY_ENTRIES // move.size, 8), 40):
            self._pairs.popleft()


def _add_multiple(vector: Array, factor: float, other: Array) -> None:
    """In place, a stretch at a time, so that the product never leaves the cache."""
    for start in range(0, len(vector), _CACHED_ENTRIES):
        vector[start : start + _CACHED_ENTRIES] += factor * other[start : start + _CACHED_ENTRIES]


def _is_time_to_refit(iteration: int) -> bool:
    """The Hessian changes ever less, so the pauses grow."""
    return iteration in (3, 9, 27, 81, 243)
