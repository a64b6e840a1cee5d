"""Newton's method on a Hessian that rides along with a gradient, as often as is worth its cost.

Between two Hessians, and to mend a sketched or rough one, L-BFGS corrects the steps. With an L1
penalty it is proximal Newton, on a working set of features where there are many.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from wgc_mpi.errors import WgcError
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature import choice
from wgc_mpi.solvers.curvature.full import FullCurvature
from wgc_mpi.solvers.curvature.gauge import ROUGH, Curvature, Gauge
from wgc_mpi.solvers.inverse import NeedsDouble
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.quasi_newton import QuasiNewton, Step
from wgc_mpi.solvers.starts import starting_points

_GOAL = 1e-6  # the distance that a new Hessian is meant to reach sooner
_DAMPING, _FAR = 0.15, 0.05  # the second is half the mean square of a step's change in z
_RATE_STEPS = 3
_SHORTEST_OPENING, _LONGEST_OPENING = 6, 16
_MOST_SAVING = 12  # rounds: a Hessian that saves so many is taken whatever its cost
_POLISHED = 1e-13  # least squares goes on to here, as QR would: that takes a round or two


class Outlook(NamedTuple):
    """What the Hessian says of the way from the current point to the optimum."""

    step: Step
    length: float  # of the step, as a share of the coefficients
    distance: float  # to the optimum, likewise: the length, times a margin for the Hessian's faults
    is_confined: bool = False  # whether features outside the working set want to leave zero


class Newton(QuasiNewton):
    saved = (
        *("iteration", "least_gap", "stalled", "first_value"),
        *("anchor", "columns", "may_be_single", "is_opening", "damping", "age", "lengths"),
    )

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.evaluate, problem.units)
        self._problem, self._has_working_set = problem, choice.needs_working_set(problem)
        self.columns, self.may_be_single = choice.all_columns(problem), True
        self.damping = 0.0
        self.age = 0  # steps since the Hessian was taken at `anchor`
        self.lengths = np.empty(0)  # of the last few of them
        self._opening = choice.opening_gauge(problem)
        self.is_opening = self._opening is not None
        self._curvature: Curvature | None = None
        self._outlook: Outlook | None = None
        self._gauge: tuple[Array, bool, Gauge] | None = None

    def start(self, theta: Array) -> None:
        """From the best of `starting_points`, unless an earlier one is below its limit."""
        found: list[tuple[Point, Curvature | None]] = []
        damping = _DAMPING * (self.is_opening and self._problem.family.may_separate)
        for guess, limit in starting_points(self._problem, theta, self._gauge_of(self.columns)):
            if self._has_working_set:
                point, curvature = self._evaluate(guess), None
            else:
                point, curvature = self._gauge_of(self.columns).measure(guess, damping)
            found += [(point, curvature)] if point.is_finite else []
            if point.is_finite and point.value <= limit:
                break
        if not found:
            raise WgcError("the objective is not finite at the start: the data is too large")
        point, curvature = min(found, key=lambda pair: pair[0].value)
        self._take(point, curvature, damping)

    def follow(self, point: Point) -> None:
        """Go to a point that another solver has reached, to judge it."""
        self.is_opening = False
        if not self.has_started or self._moved(point.theta) > 1e-2 or self.outlook().is_confined:
            self._take(point, None, 0.0)
        else:
            self.point, self.age, self._outlook = point, self.age + 1, None

    def step(self) -> None:
        outlook, columns = self.outlook(), self.columns
        gauge, measured = None, list[tuple[Point, Curvature]]()
        is_opening = self.is_opening and not self._has_outgrown_opening(outlook)
        if is_opening != self.is_opening or self._wants_curvature(outlook):
            columns = self._next_columns(outlook.step.direction)
            gauge = self._opening if is_opening else self._best_gauge(columns)

        damping = self._damping_for(outlook, is_opening)

        def evaluate(theta: Array) -> Point:
            if gauge is None or (measured and (is_opening or self._patience(gauge) > 1)):
                return self._evaluate(theta)
            measured[:] = [gauge.measure(theta, damping)]
            return measured[0][0]

        there = self._search(outlook.step, evaluate)
        is_rough = self._current().distrust >= ROUGH
        self._advance(there, outlook.step.gap, 1.0 if is_rough else 0.25)
        self.age, self._outlook = self.age + 1, None
        self.lengths = np.append(self.lengths, outlook.length)[-_RATE_STEPS:]
        has_switched, self.is_opening = is_opening != self.is_opening, is_opening
        is_lost = there is None and self._moved(self.point.theta) > 1e-6
        if measured and measured[0][0] is there:
            self._renew(columns, measured[0][1], damping, keep_pairs=is_rough and not has_switched)
        elif has_switched or outlook.is_confined or is_lost:
            self._renew(columns, None, damping)

    def meets(self, tol: float) -> bool:
        if not super().meets(tol):
            return False
        length, is_exact = self.outlook().length, not self._current().error
        is_polishing = _POLISHED < length < 0.1 * self._last_length() and tol <= _GOAL
        return not (self._problem.family.is_quadratic and is_exact and is_polishing)

    def is_at_rounding_limit(self) -> bool:
        if not self.stalled or self.is_opening:
            return False
        patience = max(8, self.iteration // 5) if self._current().distrust >= ROUGH else 3
        if self.stalled >= 3 * patience and self.least_gap <= self._noise():
            return self.outlook().length > 0.7 * self._last_length()
        return self.stalled >= patience and self.least_gap <= self._smallest_gap()

    def outlook(self) -> Outlook:
        if self._outlook is None:
            try:
                self._outlook = self._look()
            except NeedsDouble:
                self.may_be_single, self._curvature = False, None
                self._outlook = self._look()
        return self._outlook

    def gap_of(self, gradient: Array) -> float:
        """What a step would gain against this gradient, on the coefficients that are in use."""
        centred, free = self._units.centred_gradient(gradient), None
        if not self.point.penalty.is_smooth:
            centred *= (free := self._in_use())
        return float(np.vdot(centred, self._solve(centred, free))) / 2

    def flat_directions(self) -> Array | None:
        return self._current().flat_directions()

    def restore(self, state: Mapping[str, Array], penalty: Penalty) -> None:
        super().restore(state, penalty)
        self.may_be_single, self.is_opening = bool(self.may_be_single), bool(self.is_opening)

    def _take(self, point: Point, curvature: Curvature | None, damping: float) -> None:
        self.first_value, self.point = point.value, point
        self._renew(self._next_columns(0 * point.theta), curvature, damping)

    def _renew(
        self, columns: Array, curvature: Curvature | None, damping: float, keep_pairs: bool = False
    ) -> None:
        """Without a curvature, one is measured when it is needed."""
        self.anchor, self.columns, self.age = self.point.theta, columns, 0
        self._curvature, self.damping, self._outlook = curvature, damping, None
        if not keep_pairs:
            self._pairs.clear()

    def _current(self) -> Curvature:
        if self._curvature is None:
            self._curvature = self._gauge_of(self.columns).measure(self.anchor, self.damping)[1]
        return self._curvature

    def _gauge_of(self, columns: Array) -> Gauge:
        return self._opening if self._opening and self.is_opening else self._best_gauge(columns)

    def _best_gauge(self, columns: Array) -> Gauge:
        if not (self._gauge and self._gauge[0] is columns and self._gauge[1] == self.may_be_single):
            gauge = choice.choose_gauge(self._problem, columns, self.may_be_single)
            self._gauge = columns, self.may_be_single, gauge
        return self._gauge[2]

    def _next_columns(self, direction: Array) -> Array:
        if not self._has_working_set:
            return self.columns
        coef = self.point.theta[:, :-1]
        in_use = ((coef != 0) | (direction[:, :-1] != 0)).any(axis=0)
        gradient = self._units.centred_gradient(self.point.gradient)
        return choice.working_set(self._problem, in_use, gradient)

    def _damping_for(self, outlook: Outlook, is_opening: bool) -> float:
        """For a Hessian that is rough anyway, or is taken far from the optimum."""
        is_far = outlook.step.gap > _FAR * self._current().level * self._problem.outputs
        return _DAMPING * (self._problem.family.may_separate and (is_opening or is_far))

    def _patience(self, gauge: Gauge) -> int:
        """How many steps a Hessian must serve."""
        return max(round(1.3 * math.sqrt(gauge.seconds / self._problem.costs.round_seconds)), 1)

    def _wants_curvature(self, outlook: Outlook) -> bool:
        if outlook.is_confined or self._problem.family.is_quadratic:
            return outlook.is_confined
        gauge, length = self._gauge_of(self.columns), outlook.length
        if self.age + 1 < self._patience(gauge) or length < 1e-12:
            return False
        moved = self._moved(self.point.theta + self._units.plain_move(outlook.step.direction))
        if moved < 1e-4:
            return False
        if self._current().distrust >= ROUGH:
            return moved > 0.3
        rate = max(self._rate(length, self.age), moved / 4) if self.age else moved
        fresh_rate = max(1.5 * self._current().error, min(length / 4, 0.2), 1e-3)
        saving = _steps_left(length, rate) - _steps_left(length, fresh_rate)
        cost = min(gauge.seconds / self._problem.costs.round_seconds, _MOST_SAVING)
        return saving > cost or (rate > 0.5 and moved > 1e-2 and self.age > cost)

    def _has_outgrown_opening(self, outlook: Outlook) -> bool:
        if self.iteration < _SHORTEST_OPENING:
            return False
        steps_left = _steps_left(outlook.distance / 30, self._rate(outlook.length, _RATE_STEPS))
        return self.iteration + steps_left > _LONGEST_OPENING + _MOST_SAVING or self.stalled > 2

    def _rate(self, length: float, steps: int) -> float:
        """By what factor the last so many steps have shrunk, each."""
        steps = min(steps, len(self.lengths))
        return (length / (self.lengths[-steps] or 1e-300)) ** (1 / steps)

    def _last_length(self) -> float:
        return float(self.lengths[-1]) if len(self.lengths) else np.inf

    def _look(self) -> Outlook:
        curvature, theta, is_confined = self._current(), self.point.theta, False
        if self.point.penalty.is_smooth or not isinstance(curvature, FullCurvature):
            step = self._along_flat_directions(self._quasi_newton_step())
        else:
            step = self._proximal_step(curvature)
        length = distance = self._relative(step.direction, theta)
        distance *= self._margin(step.direction)
        if self._has_working_set and isinstance(curvature, FullCurvature):
            # The gradient is that of all features, so none that should be in use goes unseen.
            slope = self._slope() * (~curvature.covers & self._units.movable)
            is_confined = bool(np.abs(slope).max() > 1e-10 * self.point.penalty.l1)
            if is_confined:
                guess = slope * self._units.inverse_spread**2 / curvature.level
                distance = max(distance, min(ROUGH * self._relative(guess, theta), 1))
        return Outlook(step, length, distance, is_confined)

    def _proximal_step(self, curvature: FullCurvature) -> Step:
        theta, penalty = self.point.theta, self.point.penalty
        gradient = self._units.centred_gradient(self.point.gradient)
        move = curvature.lasso_step(theta, gradient)
        slope = float(np.vdot(gradient, move)) + penalty.kink_change(theta, move)
        if (np.sign(theta + move) != np.sign(theta))[:, :-1].any():
            return Step(move, -slope / 2)
        # The zeros are settled, so the rest is smooth and has all that smooth problems have.
        steepest = self._slope() * (free := self._in_use())
        smooth = -self._apply_inverse(steepest, free)
        gap = -float(np.vdot(steepest, smooth)) / 2
        smooth_slope = float(np.vdot(gradient, smooth)) + penalty.kink_change(theta, smooth)
        crosses = (theta * (theta + smooth) < 0)[:, :-1].any()
        if crosses and smooth_slope + gap > slope / 2:
            return Step(move, -slope / 2)
        return Step(smooth, -smooth_slope / 2 if crosses else gap)

    def _in_use(self) -> Array:
        free = self.point.theta != 0
        free[:, -1] = True
        return free

    def _along_flat_directions(self, step: Step) -> Step:
        """Where the data has no say, the ridge alone decides, however faint it is."""
        flat = self._current().flat_directions()
        if flat is None or not self.point.penalty.l2:
            return step
        ridge = np.tile(self.point.penalty.curvature(self._problem.width), self._problem.outputs)
        roots, target = np.sqrt(ridge / ridge.max()), (self.point.theta + step.direction).ravel()
        amounts = np.linalg.lstsq(flat * roots[:, None], -target * roots, rcond=None)[0]
        return step._replace(
            direction=step.direction + (flat @ amounts).reshape(step.direction.shape)
        )

    def _margin(self, direction: Array) -> float:
        margin, l2 = self._current().distrust, self.point.penalty.l2
        if not self._problem.family.is_quadratic:  # curvature fades by steps, and by moves
            margin *= 1 + min(100 * self._moved(self.point.theta), 1 + self.age / 2)
        if l2 and margin > 2 and (length := np.linalg.norm(direction[:, :-1])):
            # No curvature is below the ridge's.
            furthest = float(np.linalg.norm(self._slope()[:, :-1]) / l2 / length)
            margin = min(margin, max(furthest, 2))
        return margin

    def _moved(self, theta: Array) -> float:
        return self._relative(self._units.centred_move(theta - self.anchor), theta)

    def _relative(self, move: Array, theta: Array) -> float:
        problem, units = self._problem, self._units
        intercepts = np.abs(theta[:, -1] + theta[:, :-1] @ units.center).max()
        z_scale = max(intercepts, (abs(self.first_value) / self._current().level) ** 0.5)
        share = units.relative(move, theta, z_scale)
        if problem.family.may_separate and not problem.penalty:
            # A rare feature's coefficient can run away and be a tiny share of them all.
            share = max(share, 1e-2 * units.largest_share(move, theta))
        return min(share, 1e3)

    def _solve(self, gradient: Array, free: Array | None) -> Array:
        return self._current().solve(gradient, free)

    def _scale(self) -> float:
        return abs(self.point.value) + abs(self.first_value)

    def _rounding_gap(self) -> float:
        return self._current().level * self._units.rounding_error(self.point.theta) ** 2


def _steps_left(length: float, rate: float) -> float:
    return math.log(_GOAL / max(length, _GOAL)) / math.log(min(max(rate, 1e-9), 0.9))
