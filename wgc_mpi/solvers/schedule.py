"""Which Hessian Newton's method has in hand, and when it measures a new one."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature import choice
from wgc_mpi.solvers.curvature.base import Curvature, HessianEstimator, Precision
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.steps import NewtonStep

DAMPING = 0.15  # far from the optimum, a row's least curvature as a share of its slope
_FAR = 0.05  # half the mean square of a step's change in z, from which the optimum is far
_LONG_STEP, _LONG_DRIFT = 3e-3, 0.3  # as shares of the coefficients
_SHORTEST_OPENING = 6  # iterations
_RECENT_STEPS = 3


class HessianRequest(NamedTuple):
    """How a Hessian is to be measured."""

    columns: Array  # all features that vary, or the working set
    is_opening: bool  # whether the rough estimator of the first steps is used
    damping: float = 0.0


class HessianSchedule:
    """Holds the current Hessian, and knows enough about it to measure it again after a resume."""

    _SAVED = "anchor", "age", "lengths"

    def __init__(self, problem: Problem) -> None:
        self._problem, self._opening = problem, choice.opening_estimator(problem)
        self._curvature: Curvature | None = None
        self._known: tuple[tuple[Array, Precision], HessianEstimator] | None = None
        self.has_working_set, self.precision = choice.needs_working_set(problem), Precision.SINGLE
        self.request = HessianRequest(choice.all_columns(problem), self._opening is not None)
        self.anchor = np.empty(0)  # the coefficients at which the Hessian was taken
        self.age = 0  # rounds since then
        self.lengths = np.empty(0)  # of the last few steps

    @property
    def curvature(self) -> Curvature:
        """The current Hessian. If it has not been measured yet, that takes a round."""
        if self._curvature is None:
            self._curvature = self.measure(self.anchor, self.request)[1]
        return self._curvature

    def estimator(self, request: HessianRequest | None = None) -> HessianEstimator:
        """Return the estimator that serves a request, by default the current one."""
        request = request or self.request
        if request.is_opening and self._opening:
            return self._opening
        # An estimator remembers what it has learnt of its columns.
        known, key = self._known, (request.columns, self.precision)
        if not (known and known[0][0] is key[0] and known[0][1] == key[1]):
            known = self._known = key, choice.choose_estimator(self._problem, *key)
        return known[1]

    def measure(self, theta: Array, request: HessianRequest) -> tuple[Point, Curvature]:
        """Evaluate the objective together with a Hessian, which does not become the current one."""
        return self.estimator(request).measure(theta, request.damping)

    def renew(self, theta: Array, request: HessianRequest, curvature: Curvature | None) -> None:
        """Make the Hessian at theta the current one. If it is not given, it is measured later."""
        self.anchor, self.request, self.age, self._curvature = theta, request, 0, curvature

    def carry_on(self, earlier: "HessianSchedule", point: Point) -> None:
        """Keep the earlier schedule's Hessian, if it is undamped and has the needed features."""
        is_opening = self.request.is_opening and earlier.request.is_opening
        self.request = self.request._replace(is_opening=is_opening)
        self.precision, needed = earlier.precision, self.request.columns
        if self.has_working_set:
            gradient = self._problem.units.centred_gradient(point.gradient)
            needed = needed[point.penalty.pull(point.theta, gradient).max(axis=0)[needed] > 0]
        if np.isin(needed, earlier.request.columns).all() and not earlier.request.damping:
            self.renew(earlier.anchor, HessianRequest(earlier.request.columns, is_opening), None)
        else:
            self.renew(point.theta, self.request_at(point), None)

    def use_double(self) -> None:
        """Measure the current Hessian again, and all later ones, in float64."""
        self.precision, self._curvature = Precision.DOUBLE, None

    def note_step(self, length: float, rounds: int) -> None:
        """Record a step, with its relative length and the rounds of its line search."""
        self.age += rounds
        self.lengths = np.append(self.lengths, length)[-_RECENT_STEPS:]

    def first_request(self) -> HessianRequest:
        """Return the request for the starting point, which under softmax counts as far."""
        return self._damped(self.request, is_far=self._problem.outputs > 1)

    def request_at(self, point: Point, direction: Array | float = 0.0) -> HessianRequest:
        """Return an undamped request, with the working set for a step in this direction."""
        columns = self.request.columns
        if self.has_working_set:
            columns = choice.working_set(self._problem, point, direction)
        return HessianRequest(columns, self.request.is_opening)

    def next_request(self, point: Point, step: NewtonStep, iteration: int) -> HessianRequest:
        """Return the request for the end of a step. The opening lasts while steps halve."""
        request = self.request_at(point, step.direction)
        if iteration >= _SHORTEST_OPENING and self._is_slow(step.length):
            request = request._replace(is_opening=False)
        return self._damped(request, step.gap > _FAR * self.curvature.level * self._problem.outputs)

    def is_due(self, length: float, drift: float) -> bool:
        """Tell whether a step of this length should bring a new Hessian along.

        `drift` is the way from the anchor to the step's end. A Hessian that costs c rounds is due
        after c / 2 rounds if steps are long and the drift exceeds its own error. It is due after
        c rounds if steps have stopped halving, as where the curvature of some rows is vanishing.
        """
        if self._problem.family.is_quadratic:
            return False
        estimator, cost = self.estimator(), self.estimator().rounds
        if drift > min(2 * estimator.error, _LONG_DRIFT) and length > _LONG_STEP * math.sqrt(cost):
            return self.age >= (cost - 1) / 2
        is_behind = self.age >= cost and drift > _LONG_STEP and not estimator.is_rough
        return is_behind and self._is_slow(length)

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint holds. Its key for the precision is `care`."""
        own = {name: getattr(self, name) for name in self._SAVED}
        return own | self.request._asdict() | {"care": int(self.precision)}

    def restore(self, state: Mapping[str, Array]) -> None:
        """Go on from a checkpoint."""
        self.anchor, self.age, self.lengths = state["anchor"], int(state["age"]), state["lengths"]
        is_opening, damping = bool(state["is_opening"]), float(state["damping"])
        self.request = HessianRequest(state["columns"], is_opening, damping)
        self.precision = Precision(bool(state["care"]))

    def _is_slow(self, length: float) -> bool:
        """Tell whether the last few steps have on average failed to halve."""
        return bool(len(self.lengths) and length > self.lengths[0] / 2 ** len(self.lengths))

    def _damped(self, request: HessianRequest, is_far: bool) -> HessianRequest:
        """Under a log link, a row that is far off has no curvature to keep a step short."""
        is_damped = is_far and self._problem.family.may_separate
        return request._replace(damping=DAMPING if is_damped else 0.0)
