"""Newton's method on a Hessian that rides along with a gradient, as often as is worth its cost.

Between two Hessians, and to mend a sketched or rough one, L-BFGS corrects the steps. With an L1
penalty or bounds it is proximal Newton, on a working set of features where there are many.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from wgc_mpi.errors import WgcError
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature.full import FullCurvature
from wgc_mpi.solvers.curvature.gauge import ROUGH, Care, Curvature
from wgc_mpi.solvers.inverse import NeedsDouble
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.outlook import Outlook, along_flat_directions, proximal_step
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.quasi_newton import QuasiNewton
from wgc_mpi.solvers.schedule import GOAL, Renewal, Schedule
from wgc_mpi.solvers.starts import starting_points

T = TypeVar("T")

_POLISHED = 1e-13  # least squares goes on to here, as QR would: that takes a round or two
_USUAL_MARGIN = 10  # from a rough step's length to the distance
_CHEAP_ROUNDS = 3  # a Hessian that costs no more is taken at every trial of a line search


class Newton(QuasiNewton):
    saved = ("iteration", "least_gap", "stalled")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.evaluate, problem.units)
        self._problem, self._schedule = problem, Schedule(problem)
        self._outlook: Outlook | None = None

    @property
    def curvature(self) -> Curvature:
        return self._schedule.curvature

    def start(self, theta: Array) -> None:
        """From the best of `starting_points`, unless an earlier one is below its limit."""
        schedule, found = self._schedule, list[tuple[Point, Curvature | None]]()
        how = schedule.first()
        for guess, limit in starting_points(self._problem, theta, schedule.gauge(how)):
            guess = self._problem.within_bounds(guess)
            if schedule.has_working_set:
                point, curvature = self._evaluate(guess), None
            else:
                point, curvature = schedule.measure(guess, how)
            found += [(point, curvature)] if point.is_finite else []
            if point.is_finite and point.value <= limit:
                break
        if not found:
            raise WgcError("the objective is not finite at the start: the data is too large")
        self._start_at(*min(found, key=lambda pair: pair[0].value), how)

    def start_near(self, theta: Array) -> None:
        schedule = self._schedule
        if len(theta) > 1 and self._problem.penalty.is_smooth:  # no step would change their sum
            theta = theta - theta.mean(axis=0)
        if schedule.has_working_set:
            point, curvature = self._evaluate(theta), None
        else:
            point, curvature = schedule.measure(theta, schedule.how)
        if point.is_finite:
            self._start_at(point, curvature, schedule.how)
        else:
            self.start(np.zeros_like(theta))

    def carry_on(self, earlier: "Newton") -> None:
        """Take over from one whose penalty had other strengths, with all that it has learnt."""
        theta, before, penalty = earlier.point.theta, earlier._problem, self._problem.penalty
        point = self._problem.objective.point(theta, before.objective.data_result(earlier.point))
        ridges = penalty.curvature(before.width) - before.penalty.curvature(before.width)
        self._pairs.extend((s, y + s * np.tile(ridges, len(theta))) for s, y in earlier._pairs)
        self.point = point
        self._schedule.carry_on(earlier._schedule, point)

    def approach(self, goal: float, most_steps: int) -> bool:
        """Step until the optimum is about so near, without the proof that a `Referee` asks for."""
        for _ in range(most_steps):
            outlook = self.outlook()
            is_near = min(outlook.distance, _USUAL_MARGIN * outlook.length) <= goal
            is_flat = outlook.step.gap <= (1e-3 * goal) ** 2 * self._scale()
            if ((is_near or is_flat) and not outlook.is_confined) or self.is_at_rounding_limit():
                return True
            self.step()
        return False

    def follow(self, point: Point) -> None:
        """Go to a point that another solver has reached, to judge it."""
        schedule = self._schedule
        if not self.has_started or schedule.moved(point.theta) > 1e-2 or self.outlook().is_confined:
            self._start_at(point, None, schedule.how._replace(is_opening=False, damping=0.0))
        else:
            self.point, self._outlook = point, None
            schedule.age += 1

    def step(self) -> None:
        schedule, outlook = self._schedule, self.outlook()
        how = schedule.next(self.point, outlook, self.iteration)
        is_switching, was_rough = how.is_opening != schedule.how.is_opening, self.curvature.is_rough
        is_due = is_switching or schedule.is_due(self.point, outlook)
        trials: list[tuple[Point, Curvature | None]] = []

        def evaluate(theta: Array) -> Point:
            trials[-1:] = [(point, None) for point, _ in trials[-1:]]  # its Hessian is let go
            if is_due and (not trials or schedule.rounds_for(how) <= _CHEAP_ROUNDS):
                trials.append(schedule.measure(theta, how))
            else:
                trials.append((self._evaluate(theta), None))
            return trials[-1][0]

        there = self._search(outlook.step, evaluate)
        self._advance(there, outlook.step.gap, 1.0 if was_rough else 0.7)
        schedule.note_step(outlook.length, len(trials))
        self._outlook, measured = None, trials[-1][1] if trials[-1][0] is there else None
        is_lost = there is None and schedule.moved(self.point.theta) > GOAL
        if measured or is_switching or is_lost or outlook.is_confined:
            schedule.renew(self.point.theta, how, measured)
            if is_switching or not was_rough:
                self._pairs.clear()
        if schedule.is_let_down(outlook, self.iteration, self.stalled):
            schedule.take_care(Care.EXACT)
            schedule.renew(self.point.theta, schedule.how._replace(damping=0.0))
            self._pairs.clear()
            self.stalled = 0

    def meets(self, tol: float) -> bool:
        if not super().meets(tol):
            return False
        length, is_exact = self.outlook().length, not self.curvature.error
        is_polishing = _POLISHED < length < 0.1 * self._last_length() and tol <= GOAL
        return not (self._problem.family.is_quadratic and is_exact and is_polishing)

    def is_at_rounding_limit(self) -> bool:
        if not self.stalled or self._schedule.how.is_opening:
            return False
        patience = max(8, self.iteration // 5) if self.curvature.is_rough else 3
        if self.stalled >= 3 * patience and self.least_gap <= self._noise():
            return self.outlook().length > 0.7 * self._last_length()
        return self.stalled >= patience and self.least_gap <= self._smallest_gap()

    def outlook(self) -> Outlook:
        self._outlook = self._outlook or self._carefully(self._look)
        return self._outlook

    def lies_beyond(self, length: float) -> bool:
        """One round, for a curvature that may be far too high: whether the objective still falls
        so far along the step. If so, the fit goes on from there."""
        here, outlook = self.point, self.outlook()
        if not 0 < outlook.length < length:
            return False
        move = outlook.step.direction * (length / outlook.length)
        move = move.clip(*here.penalty.leeway(here.theta, past_zero=True))
        there = self._evaluate(
            here.penalty.confine(here.theta + self._units.plain_move(move), here.theta)
        )
        slope = here.penalty.steepest_slope(
            there.theta, self._units.centred_gradient(there.gradient)
        )
        if not (there.is_finite and np.vdot(slope, move) < 0):
            return False
        self._remember(here, there)
        self.point, self.stalled, self._outlook = there, 0, None
        return True

    def gap_of(self, gradient: Array) -> float:
        """What a step would gain against this gradient, on the coefficients that are in use."""
        centred, free = self._units.centred_gradient(gradient), None
        if not self.point.penalty.is_smooth:
            centred *= (free := ~self.point.penalty.is_at_kink(self.point.theta))
        return float(np.vdot(centred, self._carefully(lambda: self._solve(centred, free)))) / 2

    def state(self) -> dict[str, Any]:
        return super().state() | self._schedule.state()

    def restore(self, state: Mapping[str, Array], penalty: Penalty) -> None:
        super().restore(state, penalty)
        self._schedule.restore(state)

    def _start_at(self, point: Point, curvature: Curvature | None, how: Renewal) -> None:
        schedule = self._schedule
        schedule.first_value, self.point, self._outlook = point.value, point, None
        columns = schedule.columns_at(point, np.zeros_like(point.theta))
        schedule.renew(point.theta, how._replace(columns=columns), curvature)
        self._pairs.clear()

    def _carefully(self, solve: Callable[[], T]) -> T:
        with suppress(NeedsDouble):
            return solve()
        self._schedule.take_care(Care.SKETCHED)
        return solve()

    def _look(self) -> Outlook:
        schedule, curvature, point = self._schedule, self.curvature, self.point
        is_quadratic = self._problem.family.is_quadratic
        if curvature.distrust == 1 and (is_quadratic or schedule.moved(point.theta) < 1e-4):
            self._pairs.clear()  # they could add nothing but rounding errors
        if point.penalty.is_smooth or not isinstance(curvature, FullCurvature):
            step = self._quasi_newton_step()
            step = along_flat_directions(point, step, curvature.flat_directions())
        else:
            gradient = self._units.centred_gradient(point.gradient)
            step = proximal_step(point, gradient, curvature, self._apply_inverse)
        length = distance = schedule.relative(step.direction, point.theta)
        if self.stalled >= 2:  # steps are rounding errors, and this one may be short by luck
            distance = max(length, *schedule.lengths[-2:])
        distance *= self._margin(step.direction)
        if schedule.has_working_set and isinstance(curvature, FullCurvature):
            # The gradient is that of all features, so none that should be in use goes unseen.
            slope = self._slope() * (~curvature.covers & self._units.movable)
            if np.abs(slope).max() > 1e-10 * point.penalty.l1:
                guess = slope * self._units.inverse_spread**2 / curvature.level
                beyond = min(ROUGH * schedule.relative(guess, point.theta), 1)
                return Outlook(step, length, max(distance, beyond), is_confined=True)
        return Outlook(step, length, distance)

    def _margin(self, direction: Array) -> float:
        schedule, margin = self._schedule, self.curvature.distrust
        l2 = self.point.penalty.least_curvature
        if not (self._problem.family.is_quadratic or self.curvature.is_rough):
            # Curvature fades by steps, and by moves.
            margin *= 1 + min(100 * schedule.moved(self.point.theta), 1 + schedule.age / 2)
        if l2 and margin > 2 and (length := np.linalg.norm(direction[:, :-1])):
            # No curvature is below the ridge's.
            furthest = float(np.linalg.norm(self._slope()[:, :-1]) / l2 / length)
            margin = min(margin, max(furthest, 2))
        return margin

    def _last_length(self) -> float:
        return float(self._schedule.lengths[-1]) if len(self._schedule.lengths) else np.inf

    def _solve(self, gradient: Array, free: Array | None) -> Array:
        return self.curvature.solve(gradient, free)

    def _scale(self) -> float:
        return abs(self.point.value) + abs(self._schedule.first_value)

    def _rounding_gap(self) -> float:
        return self.curvature.level * self._units.rounding_error(self.point.theta) ** 2
