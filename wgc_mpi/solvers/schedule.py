"""Which Hessian Newton's method has in hand, and when a new one is worth its cost."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature import choice
from wgc_mpi.solvers.curvature.full import FullGauge
from wgc_mpi.solvers.curvature.gauge import ROUGH_ERROR, Care, Curvature, Gauge
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.outlook import Outlook, relative_length
from wgc_mpi.solvers.problem import Problem

GOAL = 1e-6  # the distance that a new Hessian is meant to reach sooner
_DAMPING, _FAR = 0.15, 0.05  # the second is half the mean square of a step's change in z
_RATE_STEPS = 3
# Iterations: an opening has so many, and may expect to end a fit within so many.
_SHORTEST_OPENING, _LONGEST_OPENING = 6, 26
_LONGEST_SKETCHED = 40
_MOST_SAVING = 12  # rounds: a Hessian that saves so many is taken whatever its cost


class Renewal(NamedTuple):
    """How a Hessian is measured."""

    columns: Array
    is_opening: bool
    damping: float


class Schedule:
    def __init__(self, problem: Problem) -> None:
        self._problem, self.has_working_set = problem, choice.needs_working_set(problem)
        self._opening, self.care = choice.opening_gauge(problem), Care.ROUNDED
        self._chosen: tuple[Array, Care, Gauge] | None = None
        self._curvature: Curvature | None = None
        self.how = Renewal(choice.all_columns(problem), self._opening is not None, 0.0)
        self.anchor = np.empty(0)  # where the Hessian was taken
        self.first_value = 0.0  # of the objective
        self.age = 0  # rounds since then
        self.was_cut = False  # whether the last step had to be shortened
        self.lengths = np.empty(0)  # of the last few steps

    @property
    def curvature(self) -> Curvature:
        if self._curvature is None:
            self._curvature = self.measure(self.anchor, self.how)[1]
        return self._curvature

    def measure(self, theta: Array, how: Renewal) -> tuple[Point, Curvature]:
        return self.gauge(how).measure(theta, how.damping)

    def gauge(self, how: Renewal) -> Gauge:
        if how.is_opening and self._opening:
            return self._opening
        if not (self._chosen and self._chosen[0] is how.columns and self._chosen[1] == self.care):
            gauge = choice.choose_gauge(self._problem, how.columns, self.care)
            self._chosen = how.columns, self.care, gauge
        return self._chosen[2]

    def renew(self, theta: Array, how: Renewal, curvature: Curvature | None = None) -> None:
        """Without a curvature, one is measured when it is needed."""
        self.anchor, self.how, self.age, self._curvature = theta, how, 0, curvature

    def carry_on(self, earlier: "Schedule", point: Point) -> None:
        """With the earlier one's Hessian, if that is of the features that are needed now."""
        self.first_value, self.care = earlier.first_value, earlier.care
        is_opening = self.how.is_opening and earlier.how.is_opening
        how = earlier.how._replace(is_opening=is_opening)
        needed = self.how.columns
        if self.has_working_set:
            gradient = self._problem.units.centred_gradient(point.gradient)
            needed = np.flatnonzero(point.penalty.pull(point.theta, gradient).max(axis=0)[:-1] > 0)
            needed = np.intersect1d(needed, self.how.columns)
        if np.isin(needed, how.columns).all() and not how.damping:
            self.renew(earlier.anchor, how)
        else:
            columns = self.columns_at(point, np.zeros_like(point.theta))
            self.renew(point.theta, Renewal(columns, is_opening, 0.0))

    def take_care(self, care: Care) -> None:
        self.care, self._curvature = care, None

    def note_step(self, length: float, rounds: int) -> None:
        self.age, self.was_cut = self.age + rounds, rounds > 1
        self.lengths = np.append(self.lengths, length)[-_RATE_STEPS:]

    def first(self) -> Renewal:
        is_far = self._problem.outputs > 1 or self.gauge(self.how).error >= ROUGH_ERROR
        return self.how._replace(damping=_DAMPING * (is_far and self._problem.family.may_separate))

    def next(self, point: Point, outlook: Outlook, iteration: int) -> Renewal:
        """How a Hessian would be measured at the end of this step."""
        is_opening = self.how.is_opening and not self._is_opening_over(outlook, iteration)
        how = Renewal(self.columns_at(point, outlook.step.direction), is_opening, 0.0)
        is_far = outlook.step.gap > _FAR * self.curvature.level * self._problem.outputs
        is_far |= self.was_cut and outlook.length > 0.05
        is_damped = is_far or self.gauge(how).error >= ROUGH_ERROR
        return how._replace(damping=_DAMPING * (is_damped and self._problem.family.may_separate))

    def columns_at(self, point: Point, direction: Array) -> Array:
        if not self.has_working_set:
            return self.how.columns
        in_use = (~point.penalty.is_at_kink(point.theta) | (direction != 0))[:, :-1].any(axis=0)
        gradient = self._problem.units.centred_gradient(point.gradient)
        return choice.working_set(self._problem, in_use, point.theta, gradient)

    def is_due(self, point: Point, outlook: Outlook) -> bool:
        if outlook.is_confined or self._problem.family.is_quadratic:
            return outlook.is_confined
        length, cost = outlook.length, self.rounds_for(self.how)
        if self.age + 1 < round(1.3 * math.sqrt(cost)) or length < 1e-12:
            return False
        if self.curvature.is_rough and self.lengths.sum() + length < 0.03:
            return False
        moved = self.moved(point.theta + self._problem.units.plain_move(outlook.step.direction))
        if moved < 1e-4:
            return False
        if self.curvature.is_rough:
            return moved > 0.3 and self.age >= min(cost / 5 - 1, 20)
        rate = max(self._rate(length, self.age), moved / 4) if self.age else moved
        fresh_rate = max(1.5 * self.gauge(self.how).error, min(length / 4, 0.2), 1e-3)
        saving = _steps_left(length, rate) - _steps_left(length, fresh_rate)
        cost = min(cost, _MOST_SAVING)
        is_slow = self.was_cut or (rate > 0.5 and self.age > cost)
        return saving > cost or (is_slow and moved > 1e-2 and (length > 1e-4 or cost < 3))

    def is_let_down(self, outlook: Outlook, iteration: int, stalled: int) -> bool:
        """Whether a sketch keeps a fit from its end, as where rows have next to no curvature."""
        is_slow = stalled >= 2 or iteration >= _LONGEST_SKETCHED
        if not is_slow or self.care == Care.EXACT or self.how.is_opening or outlook.distance < GOAL:
            return False
        exact = choice.choose_gauge(self._problem, self.how.columns, Care.EXACT)
        return isinstance(exact, FullGauge) and exact.error < self.gauge(self.how).error

    def rounds_for(self, how: Renewal) -> float:
        """What a Hessian costs."""
        return self.gauge(how).seconds / self._problem.costs.round_seconds

    def moved(self, theta: Array) -> float:
        """Since the Hessian was taken."""
        return self.relative(self._problem.units.centred_move(theta - self.anchor), theta)

    def relative(self, move: Array, theta: Array) -> float:
        z_scale = (abs(self.first_value) / self.curvature.level) ** 0.5
        return relative_length(self._problem, move, theta, z_scale)

    def state(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in _SAVED}
        return own | self.how._asdict() | {"care": int(self.care)}

    def restore(self, state: Mapping[str, Array]) -> None:
        for name in _SAVED:
            setattr(self, name, state[name] if state[name].ndim else state[name].item())
        self.how = Renewal(state["columns"], bool(state["is_opening"]), float(state["damping"]))
        self.care = Care(int(state["care"]))

    def _is_opening_over(self, outlook: Outlook, iteration: int) -> bool:
        if iteration < _SHORTEST_OPENING:
            return False
        steps_left = _steps_left(outlook.distance / 30, self._rate(outlook.length, _RATE_STEPS))
        return iteration + steps_left > _LONGEST_OPENING

    def _rate(self, length: float, steps: int) -> float:
        """By what factor the last so many steps have shrunk, each."""
        steps = min(steps, len(self.lengths))
        return (length / (self.lengths[-steps] or 1e-300)) ** (1 / steps)


_SAVED = "anchor", "first_value", "age", "was_cut", "lengths"


def _steps_left(length: float, rate: float) -> float:
    return math.log(GOAL / max(length, GOAL)) / math.log(min(max(rate, 1e-9), 0.9))
