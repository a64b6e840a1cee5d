"""L-BFGS around any approximate Hessian. Where the penalty has kinks, it moves between them.

Directions and curvature pairs are kept for centred features, so a coefficient can be cut off at
zero without a jolt to the fit.
"""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array
from wgc_mpi.solvers.line_search import search_line
from wgc_mpi.solvers.objective import Evaluate, Point
from wgc_mpi.solvers.solver import Solver
from wgc_mpi.solvers.units import Units

_HISTORY_ENTRIES, _CACHED_ENTRIES = 1 << 22, 1 << 14


class Step(NamedTuple):
    direction: Array
    gap: float  # by how much it is expected to lower the objective
    stops_at_zero: bool = False  # whether a coefficient that would cross zero stays there


class QuasiNewton(Solver):
    def __init__(self, evaluate: Evaluate, units: Units) -> None:
        super().__init__(evaluate)
        self._units = units
        self._pairs: deque[tuple[Array, Array]] = deque()  # each move, and the change in gradient
        self.least_gap = np.inf
        self.stalled = 0

    @abstractmethod
    def _solve(self, gradient: Array, free: Array | None) -> Array:
        """Apply the approximate inverse of the Hessian of the free variables."""

    @abstractmethod
    def _scale(self) -> float:
        """The size of the objective, which may itself be near zero."""

    @abstractmethod
    def _rounding_gap(self) -> float:
        """The gap that rounded predictions leave."""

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

    def _noise(self) -> float:
        """A rise of the objective by less than this may be rounding."""
        value = abs(self.point.value)
        return 1e-9 * value + (value * self._rounding_gap()) ** 0.5 + 1e-15 * self._scale()

    def _smallest_gap(self) -> float:
        return 1e-15 * self._scale() + self._rounding_gap()

    def _slope(self) -> Array:
        point = self.point
        centred = self._units.centred_gradient(point.gradient)
        return point.penalty.steepest_slope(point.theta, centred)

    def _quasi_newton_step(self) -> Step:
        slope, is_smooth = self._slope(), self.point.penalty.is_smooth
        direction = -self._apply_inverse(slope, None) if is_smooth else self._orthant_step(slope)
        return Step(direction, -float(np.vdot(slope, direction)) / 2, not is_smooth)

    def _orthant_step(self, slope: Array) -> Array:
        """A coefficient stays at its kink, unless the slope and the step lead the same way out."""
        held = self.point.penalty.is_at_kink(self.point.theta)
        free = ~held | (slope != 0)
        for _ in range(5):
            direction = -self._apply_inverse(slope * free, free)
            uphill = held & (direction * slope > 0)
            if not uphill.any():
                break
            free &= ~uphill
        return np.where(uphill, 0, direction)

    def _apply_inverse(self, slope: Array, free: Array | None) -> Array:
        """The two-loop recursion."""

        places = slice(None) if free is None else np.flatnonzero(free)

        def whole(vector: Array) -> Array:
            if free is None:
                return vector.reshape(slope.shape)
            table = np.zeros_like(slope)
            table.flat[places] = vector
            return table

        def solve(vector: Array) -> Array:
            return self._solve(whole(vector), free).ravel()[places]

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

    def _search(self, step: Step, evaluate: Callable[[Array], Point]) -> Point | None:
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

    def _advance(self, there: Point | None, gap: float, least_gain: float = 1.0) -> None:
        """A step counts as stalled unless its gap is below `least_gain` times the least so far."""
        here = self.point
        if there is None:
            self._pairs.clear()
        else:
            if there.value < here.value - self._noise():
                self.least_gap = np.inf  # whatever was expected, there was more to gain
            self._remember(here, there)
            self.point = there
        self.stalled = 0 if 0 < gap < least_gain * self.least_gap else self.stalled + 1
        self.least_gap = min(gap, self.least_gap)
        self.iteration += 1

    def _remember(self, here: Point, there: Point) -> None:
        move = self._units.centred_move(there.theta - here.theta)
        change = self._units.centred_gradient(there.gradient - here.gradient)
        self._pairs.append((move.ravel(), change.ravel()))
        if len(self._pairs) > min(max(_HISTORY_ENTRIES // move.size, 8), 40):
            self._pairs.popleft()


def _add_multiple(vector: Array, factor: float, other: Array) -> None:
    """In place, a stretch at a time, so that the product never leaves the cache."""
    for start in range(0, len(vector), _CACHED_ENTRIES):
        vector[start : start + _CACHED_ENTRIES] += factor * other[start : start + _CACHED_ENTRIES]
