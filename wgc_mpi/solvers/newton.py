"""Newton's method on a Hessian that rides along with a gradient, as often as is worth its cost.

Between two Hessians, and to mend a sketched or rough one, L-BFGS corrects the steps. With an L1
penalty or bounds it is proximal Newton, on a working set of features where there are many.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from wgc_mpi.errors import WgcError
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature.base import ROUGH_MARGIN, Curvature, without_common_move
from wgc_mpi.solvers.curvature.choice import why_rough
from wgc_mpi.solvers.inverse import NeedsDouble
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.quasi_newton import QuasiNewton
from wgc_mpi.solvers.schedule import HessianRequest, HessianSchedule
from wgc_mpi.solvers.steps import NewtonStep, proximal_step

T = TypeVar("T")

_POLISHED = 1e-13  # least squares goes on to here, as QR would: that takes a round or two
_USUAL_MARGIN = 10  # from a rough step's length to the distance
_SAMPLE_GOAL, _SAMPLE_STEPS = 0.01, 12  # of the fit that gives a warm start


class Newton(QuasiNewton):
    """The default solver. Its steps also tell how far any solver's point is from the optimum."""

    saved = ("iteration", "first_value", "least_gap", "stalled")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._schedule = HessianSchedule(problem)
        self._next_step: NewtonStep | None = None

    @property
    def curvature(self) -> Curvature:
        """The schedule's current Hessian."""
        return self._schedule.curvature

    @property
    def hessian(self) -> str:
        """The kind of the schedule's current Hessian."""
        return self._schedule.estimator().name

    def why_rough(self) -> str | None:
        """Return why no better Hessian is to be had. A rough opening is no such case."""
        return why_rough(self._problem, self._schedule.request.columns, self._schedule.precision)

    def start(self, theta: Array) -> None:
        """Start from the first guess that proves good enough. The last guess is theta."""
        request = self._schedule.first_request()
        for guess, limit in self._guesses(theta):
            if self._try_start(self._problem.within_bounds(guess), request, limit):
                return
        raise WgcError("the objective is not finite at the start: the data is too large")

    def start_near(self, theta: Array) -> None:
        """Start from theta, unless the objective is not finite there."""
        if self._problem.penalty.is_smooth:  # no step would change the classes' sum
            theta = without_common_move(theta)
        if not self._try_start(theta, self._schedule.request):
            self.start(np.zeros_like(theta))

    def carry_on(self, earlier: "Newton") -> None:
        """Take over the point, the pairs and the Hessian of a fit under other penalty strengths."""
        theta, before, schedule = earlier.point.theta, earlier._problem, self._schedule
        point = self._problem.objective.point(theta, before.objective.data_result(earlier.point))
        ridges = np.tile(self._problem.ridge - before.ridge, len(theta))
        self._pairs.extend((move, change + move * ridges) for move, change in earlier._pairs)
        self.point, self.first_value = point, earlier.first_value
        schedule.carry_on(earlier._schedule, point)

    def follow(self, point: Point) -> None:
        """Go to a point that another solver has reached, to judge it."""
        schedule = self._schedule
        is_near = self.has_started and self._drift(point.theta) <= 1e-2
        if is_near and not self.next_step().misses_features:
            self.point, self._next_step = point, None
            schedule.age += 1
        else:
            self._start_at(point, schedule.request_at(point)._replace(is_opening=False), None)

    def approach(self, goal: float, most_steps: int) -> bool:
        """Step until the optimum is about so near, without proof. Tell if the steps sufficed."""
        for _ in range(most_steps):
            step = self.next_step()
            is_near = min(step.distance, _USUAL_MARGIN * step.length) <= goal
            is_flat = step.gap <= (1e-3 * goal) ** 2 * self._scale()
            if ((is_near or is_flat) and not step.misses_features) or self.is_at_rounding_limit():
                return True
            self.step()
        return False

    def next_step(self) -> NewtonStep:
        """Return the step from the current point, without taking it."""
        self._next_step = self._next_step or self._in_enough_precision(self._find_step)
        return self._next_step

    def step(self) -> None:
        """Search along the next step. If a new Hessian is due, the same rounds measure it."""
        schedule, step, was_rough = self._schedule, self.next_step(), self.curvature.is_rough
        request = schedule.next_request(self.point, step, self.iteration)
        ends_opening = request.is_opening != schedule.request.is_opening
        drift = self._drift(self.point.theta + self._units.plain_move(step.direction))
        is_due = ends_opening or step.misses_features or schedule.is_due(step.length, drift)
        trials, measured = 0, None

        def evaluate(theta: Array) -> Point:
            nonlocal trials, measured
            trials, measured = trials + 1, None  # the last trial's Hessian is let go
            if is_due and trials == 1:
                measured = schedule.measure(theta, request)
                return measured[0]
            return self._evaluate(theta)

        there = self._search(step, evaluate)
        self._advance(there, step.gap)
        self._next_step = None
        schedule.note_step(step.length, trials)
        if is_due:
            curvature = measured[1] if measured and measured[0] is there else None
            schedule.renew(self.point.theta, request, curvature)
            if ends_opening or not was_rough:
                self._pairs.clear()

    def meets(self, tol: float) -> bool:
        """Tell whether the gradient is small. Exact least squares goes on while it gains digits."""
        if not super().meets(tol):
            return False
        is_gaining = _POLISHED < self.next_step().length < 0.1 * self._last_length()
        is_exact = not (self.curvature.is_rough or self._schedule.estimator().error)
        return not (self._problem.family.is_quadratic and is_exact and is_gaining and tol <= 1e-6)

    def is_at_rounding_limit(self) -> bool:
        """Also give up when steps that the objective cannot feel have long ceased to shrink."""
        if not self.stalled or self._schedule.request.is_opening:
            return False
        if self.stalled >= 3 * self._patience() and self.least_gap <= self._noise():
            return self.next_step().length > 0.7 * self._last_length()
        return super().is_at_rounding_limit()

    def falls_beyond(self, length: float) -> bool:
        """Spend a round to see whether the objective still falls this far along the step.

        It does if the curvature is far too high. The fit then goes on from there.
        """
        here, step = self.point, self.next_step()
        if not 0 < step.length < length:
            return False
        move = step.direction * (length / step.length)
        move = move.clip(*here.penalty.leeway(here.theta, past_zero=True))
        theta = here.penalty.confine(here.theta + self._units.plain_move(move), here.theta)
        there = self._evaluate(theta)
        if not (there.is_finite and np.vdot(self._slope(there), move) < 0):
            return False
        self._move_to(there)
        self.stalled, self._next_step = 0, None
        return True

    def gap_of(self, gradient: Array) -> float:
        """Return g' H^-1 g / 2 for another gradient g, on the coefficients that are in use."""
        centred, free = self._units.centred_gradient(gradient), None
        if not self.point.penalty.is_smooth:
            centred *= (free := ~self.point.penalty.is_at_kink(self.point.theta))
        move = self._in_enough_precision(lambda: self.curvature.solve(centred, free))
        return float(np.vdot(centred, move)) / 2

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint holds, with the schedule's state."""
        return super().state() | self._schedule.state()

    def restore(self, state: Mapping[str, Array], penalty: Penalty) -> None:
        """Go on from a checkpoint. The Hessian is measured again where it was taken."""
        super().restore(state, penalty)
        self._schedule.restore(state)

    def _guesses(self, zeros: Array) -> Iterator[tuple[Array, float]]:
        """Yield starting points, each with an objective above which the next one is tried."""
        problem, estimator = self._problem, self._schedule.estimator()
        if problem.has_warm_start:
            # A sample's solution can be far off at rows that the sample does not have.
            sample = problem.large_sample()
            plain = sample.objective(sample.constant_model()).value
            least = float(sample.weights @ problem.family.least_loss(sample.targets))
            yield solve_sample(problem), plain + abs(plain - least) / 2
        if not (problem.family.is_quadratic and estimator.is_exact):  # or one step ends the fit
            yield problem.small_sample().constant_model(), np.inf
        yield zeros, np.inf

    def _try_start(self, theta: Array, request: HessianRequest, limit: float = np.inf) -> bool:
        if self._schedule.has_working_set:  # which is chosen by the gradient
            point, curvature = self._evaluate(theta), None
        else:
            point, curvature = self._schedule.measure(theta, request)
        if not (point.is_finite and point.value <= limit):
            return False
        columns = self._schedule.request_at(point).columns
        self._start_at(point, request._replace(columns=columns), curvature)
        return True

    def _start_at(self, point: Point, request: HessianRequest, curvature: Curvature | None) -> None:
        self.first_value, self.point, self._next_step = point.value, point, None
        self._schedule.renew(point.theta, request, curvature)
        self._pairs.clear()

    def _in_enough_precision(self, solve: Callable[[], T]) -> T:
        with suppress(NeedsDouble):
            return solve()
        self._schedule.use_double()
        return solve()

    def _find_step(self) -> NewtonStep:
        curvature, point, family = self.curvature, self.point, self._problem.family
        if curvature.margin == 1 and (family.is_quadratic or self._drift(point.theta) < 1e-4):
            self._pairs.clear()  # they could add nothing but rounding errors
        step = None
        if not point.penalty.is_smooth:
            gradient = self._units.centred_gradient(point.gradient)
            step = proximal_step(point, gradient, curvature, self._apply_inverse)
        if step is None:
            step = self._quasi_newton_step()
            direction = curvature.with_least_ridge(point, step.direction)
            step = replace(step, direction=direction)
        length = distance = self._relative(step.direction, point.theta)
        if self.stalled >= 2:  # steps are rounding errors, and this one may be short by luck
            distance = max(length, *self._schedule.lengths[-2:])
        beyond = self._distance_outside_working_set()
        distance = max(distance * self._margin(step.direction), beyond)
        return NewtonStep(
            step.direction, step.gap, step.stops_at_zero, length, distance, beyond > 0
        )

    def _distance_outside_working_set(self) -> float:
        """Guess how far the features without a Hessian should move. The gradient has them all."""
        curvature, units = self.curvature, self._units
        if not self._schedule.has_working_set or curvature.covers is None:
            return 0.0
        slope = self._slope(self.point) * (~curvature.covers & units.movable)
        if np.abs(slope).max() <= 1e-10 * self.point.penalty.l1:
            return 0.0
        guess = slope * units.inverse_spread**2 / curvature.level
        return min(ROUGH_MARGIN * self._relative(guess, self.point.theta), 1)

    def _margin(self, direction: Array) -> float:
        """Return how many times further than this step the optimum may be."""
        margin, l2 = self.curvature.margin, self.point.penalty.least_curvature
        if not (self._problem.family.is_quadratic or self.curvature.is_rough):
            # A Hessian goes out of date by moves, and by steps.
            margin *= 1 + min(100 * self._drift(self.point.theta), 1 + self._schedule.age / 2)
        if l2 and margin > 2 and (length := np.linalg.norm(direction[:, :-1])):
            # No curvature is below the ridge's.
            furthest = float(np.linalg.norm(self._slope(self.point)[:, :-1]) / l2 / length)
            margin = min(margin, max(furthest, 2))
        return margin

    def _drift(self, theta: Array) -> float:
        """Return the relative length of the way from where the Hessian was taken to theta."""
        return self._relative(self._units.centred_move(theta - self._schedule.anchor), theta)

    def _relative(self, move: Array, theta: Array) -> float:
        """Return the length of a centred move as a share of the coefficients."""
        problem, residual = self._problem, (abs(self.first_value) / self.curvature.level) ** 0.5
        share = self._units.relative(move, theta, residual)
        if problem.family.may_separate and not problem.penalty.restrains_all:
            # A rare feature's coefficient can run away and be a tiny share of them all.
            share = max(share, 1e-2 * self._units.largest_share(move, theta))
        return min(share, 1e3)

    def _last_length(self) -> float:
        return float(self._schedule.lengths[-1]) if len(self._schedule.lengths) else np.inf

    def _patience(self) -> int:
        return super()._patience() if self.curvature.is_rough else 3


def solve_sample(problem: Problem) -> Array:
    """Return about the optimum of the problem's large sample. It takes no round."""
    on_sample = problem.on_large_sample()
    newton, start = Newton(on_sample), on_sample.small_sample().constant_model()
    has_started = newton._try_start(start, newton._schedule.request)
    # A sample that does not settle is separated, as by rare levels of which it has no event.
    is_settled = has_started and newton.approach(_SAMPLE_GOAL, _SAMPLE_STEPS)
    return newton.point.theta if is_settled else start
