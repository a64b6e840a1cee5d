"""L-BFGS around any approximate Hessian: what `newton` and `lbfgs` have in common.

Directions and curvature pairs are kept for centred features, so a coefficient can be cut off at
zero without a jolt to the fit. With L1 or bounds, a step stays within one orthant, as in OWL-QN.
"""

from abc import abstractmethod
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature.base import Curvature
from wgc_mpi.solvers.line_search import search_line
from wgc_mpi.solvers.objective import Evaluate, Point
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.solver import Solver
from wgc_mpi.solvers.steps import Step

_FEWEST_PAIRS, _MOST_PAIRS = 4, 40
_HISTORY_ENTRIES = 1 << 22  # of all remembered moves together
_KINK_DAMPING = 0.3


class QuasiNewton(Solver):
    """A solver that corrects its `curvature` by the last steps, and searches along the result."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.evaluate)
        self._problem, self._units = problem, problem.units
        self._pairs: deque[tuple[Array, Array]] = deque()  # each move, and the change in gradient
        self.first_value = 0.0  # of the objective, which gives a scale where it falls to zero
        self.least_gap = np.inf  # of the steps since the objective last fell clearly
        self.stalled = 0  # steps in a row that have not lowered it

    @property
    @abstractmethod
    def curvature(self) -> Curvature:
        """The approximate Hessian from which the two-loop recursion starts."""

    def release_history(self) -> None:
        """Drop the L-BFGS pairs."""
        self._pairs.clear()

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint holds, with the L-BFGS pairs."""
        pairs = {}
        for age, (move, change) in enumerate(self._pairs):
            pairs[f"move_{age}"], pairs[f"change_{age}"] = move, change
        return super().state() | pairs

    def restore(self, state: Mapping[str, Array], penalty: Penalty) -> None:
        """Go on from a checkpoint."""
        super().restore(state, penalty)
        count = sum(name.startswith("move_") for name in state)
        self._pairs = deque((state[f"move_{age}"], state[f"change_{age}"]) for age in range(count))

    def is_at_rounding_limit(self) -> bool:
        """Tell whether steps have stalled for long, and promise no more than rounding errors."""
        return self.stalled >= self._patience() and self.least_gap <= self._smallest_gap()

    def _patience(self) -> int:
        return max(8, self.iteration // 5)

    def _scale(self) -> float:
        return abs(self.point.value) + abs(self.first_value)

    def _rounding_gap(self) -> float:
        """Return the gap that rounded predictions leave."""
        return self.curvature.level * self._units.rounding_error(self.point.theta) ** 2

    def _smallest_gap(self) -> float:
        return 1e-15 * self._scale() + self._rounding_gap()

    def _noise(self) -> float:
        """Return the largest change of the objective that may be a rounding error."""
        value = abs(self.point.value)
        return 1e-9 * value + (value * self._rounding_gap()) ** 0.5 + 1e-15 * self._scale()

    def _slope(self, point: Point) -> Array:
        """Return the shortest subgradient, for centred features."""
        centred = self._units.centred_gradient(point.gradient)
        return point.penalty.steepest_slope(point.theta, centred)

    def _quasi_newton_step(self) -> Step:
        slope, is_smooth = self._slope(self.point), self.point.penalty.is_smooth
        direction = -self._apply_inverse(slope, None) if is_smooth else self._orthant_step(slope)
        return Step(direction, -float(np.vdot(slope, direction)) / 2, not is_smooth)

    def _orthant_step(self, slope: Array) -> Array:
        """Keep a coefficient at its kink, unless the slope and the step lead the same way out."""
        held = self.point.penalty.is_at_kink(self.point.theta)
        free = ~held | (slope != 0)
        # The nearer its kink, the more a coefficient is held back, as in Coleman and Li's scaling.
        down, up = self.point.penalty.leeway(self.point.theta)
        room = np.where(held, np.inf, np.minimum(-down, up))
        curvature = self.curvature.with_ridge(_KINK_DAMPING * np.abs(slope) / room)
        for _ in range(5):
            direction = -self._apply_inverse(slope * free, free, curvature)
            uphill = held & (direction * slope > 0)
            if not uphill.any():
                break
            free &= ~uphill
        return np.where(uphill, 0, direction)

    def _apply_inverse(
        self, slope: Array, free: Array | None, curvature: Curvature | None = None
    ) -> Array:
        """Run the two-loop recursion of L-BFGS on the `free` coefficients, or on all."""
        places = slice(None) if free is None else np.flatnonzero(free)

        def whole(vector: Array) -> Array:
            if free is None:
                return vector.reshape(slope.shape)
            table = np.zeros_like(slope)
            table.flat[places] = vector
            return table

        def solve(vector: Array) -> Array:
            return (curvature or self.curvature).solve(whole(vector), free).ravel()[places]

        pairs = [(move[places], change[places]) for move, change in self._pairs]
        usable = [(s, y, sy) for s, y in pairs if (sy := s @ y) > 0]
        vector, alphas = slope.flatten()[places], []
        for move, change, product in reversed(usable):
            alphas.append(move @ vector / product)
            _add_multiple(vector, -alphas[-1], change)
        vector = solve(vector)
        if usable:
            _, change, product = usable[-1]
            vector *= product / (change @ solve(change))
        for move, change, product in usable:
            _add_multiple(vector, alphas.pop() - change @ vector / product, move)
        return whole(vector)

    def _search(self, step: Step, evaluate: Evaluate) -> Point | None:
        """Return a better point along the step, or None if there is none."""
        here, penalty, units = self.point, self.point.penalty, self._units

        def try_length(length: float) -> tuple[Point, float]:
            move = length * step.direction
            if not penalty.is_smooth:
                move = move.clip(*penalty.leeway(here.theta, past_zero=not step.stops_at_zero))
            there = evaluate(penalty.confine(here.theta + units.plain_move(move), here.theta))
            with np.errstate(over="ignore", invalid="ignore"):
                slope = np.vdot(units.centred_gradient(there.gradient), move)
                slope += penalty.kink_change(here.theta, move)
            return there, float(slope) / length

        return search_line(try_length, here.value, -2 * step.gap, self._noise())

    def _advance(self, there: Point | None, gap: float) -> None:
        """End an iteration. It counts as stalled unless its gap is the least so far."""
        if there is None:
            self._pairs.clear()
        else:
            if there.value < self.point.value - self._noise():
                self.least_gap = np.inf  # whatever was expected, there was more to gain
            self._move_to(there)
        self.stalled = 0 if 0 < gap < self.least_gap else self.stalled + 1
        self.least_gap = min(gap, self.least_gap)
        self.iteration += 1

    def _move_to(self, there: Point) -> None:
        move = self._units.centred_move(there.theta - self.point.theta)
        change = self._units.centred_gradient(there.gradient - self.point.gradient)
        move, change = move.ravel(), change.ravel()
        if self._pairs and self.curvature.is_rough:
            _make_conjugate(move, change, *self._pairs[-1])
        self._pairs.append((move, change))
        if len(self._pairs) > min(max(_HISTORY_ENTRIES // move.size, _FEWEST_PAIRS), _MOST_PAIRS):
            self._pairs.popleft()
        self.point = there


def _make_conjugate(move: Array, change: Array, last_move: Array, last_change: Array) -> None:
    """Take out of a pair its part along the last one, where the objective is nearly quadratic.

    The pairs are then those that exact line searches would have given, at no round's cost. So
    L-BFGS converges like conjugate gradients, however few pairs it keeps.
    """
    own, last = move @ change, last_move @ last_change
    mixed, mirrored = move @ last_change, last_move @ change  # which are equal for a quadratic
    if not (min(own, last) > 0 and mixed * mirrored < (1 - 1e-4) * own * last):
        return  # nothing but rounding errors would be left
    if abs(mixed - mirrored) < 0.1 * (own * last) ** 0.5:
        _add_multiple(move, -mixed / last, last_move)
        _add_multiple(change, -mixed / last, last_change)


def _add_multiple(vector: Array, factor: float, other: Array, stretch: int = 1 << 14) -> None:
    """Add in place, a stretch at a time, so that the product never leaves the cache."""
    for start in range(0, len(vector), stretch):
        vector[start : start + stretch] += factor * other[start : start + stretch]
