"""When a fit ends, and whether it has converged. One rule judges every solver.

A small gradient says little, as its size depends on the user's units. The Newton step does not, so
`converged` needs both: a gradient within `tol`, and a distance from the optimum within 100 `tol`.
"""

from dataclasses import dataclass
from functools import cached_property

from wgc_mpi.solvers.newton import Newton
from wgc_mpi.solvers.outlook import Outlook
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.separation import Separation, SeparationTest, Witness
from wgc_mpi.solvers.solver import Solver

_DISTANCE_PER_TOL, _TRUSTED = 100, 1e-4
_STEPS_AHEAD, _HOPE = 20, 30  # iterations
_SAFETY = 2  # the distance is an estimate


@dataclass(frozen=True)
class Verdict:
    reason: str  # tolerance, rounding, stalled, separation or max-iter
    distance: float | None  # from the optimum, as a share of the coefficients, if it was estimated
    separation: Separation | None = None

    @property
    def is_converged(self) -> bool:
        return self.reason in ("tolerance", "rounding")


class Referee:
    def __init__(
        self, problem: Problem, solver: Solver, tol: float, witness: Witness, is_wary: bool = False
    ) -> None:
        """If `is_wary`, a Hessian alone, which no second worker vouches for, ends no fit."""
        self._is_wary = is_wary
        self._problem, self._solver, self._tol = problem, solver, tol
        self._test, self._bound = SeparationTest(problem, witness), _DISTANCE_PER_TOL * tol
        # Other solvers pay a round for a Hessian, which a loose tolerance does not need.
        self._can_measure = isinstance(solver, Newton) or (problem.is_exact and 0 < self._bound < 1)
        self._last_length = 0.0
        self._acquittals = self._next_trial = 0

    def verdict(self) -> Verdict | None:
        """None while the solver should go on."""
        if not self._tol:
            return None
        is_small, is_stuck = self._solver.meets(self._tol), self._solver.is_at_rounding_limit()
        if not (is_small or is_stuck):
            return self._if_hopeless()
        if not self._can_measure:
            return self._unless_separated("tolerance" if is_small else "rounding")
        outlook = self._outlook()
        if is_small and (self._bound >= 1 or _SAFETY * outlook.distance <= self._bound):
            return None if self._is_misled() else self._unless_separated("tolerance")
        if is_stuck:
            is_near = _SAFETY * outlook.distance <= max(self._bound, _TRUSTED)
            if is_near and self._is_misled(self._is_wary):
                return None
            return self._unless_separated("rounding" if is_near else "stalled")
        is_slow, self._last_length = outlook.length > self._last_length / 2, outlook.length
        if is_slow and self._solver.iteration >= self._next_trial:
            if separation := self._separation(outlook):
                return Verdict("separation", None, separation)
            self._acquittals += 1
            self._next_trial = self._solver.iteration + self._acquittals + 1
        return None

    def at_max_iter(self) -> Verdict:
        is_small = self._tol and self._solver.point.gradient_norm <= self._tol
        is_near = (
            is_small and self._can_measure and _SAFETY * self._outlook().distance <= self._bound
        )
        if is_near and self._problem.family.has_exact_curvature:
            return self._unless_separated("tolerance")  # only the polish is missing
        return self._unless_separated("max-iter")

    def _is_misled(self, is_wary: bool = False) -> bool:
        """A user's own curvature may make every step look short."""
        if (self._problem.family.has_exact_curvature and not is_wary) or self._bound >= 1:
            return False
        return self._newton.lies_beyond(max(self._bound, _TRUSTED) / _SAFETY)

    def _if_hopeless(self) -> Verdict | None:
        """With rough steps, separated rows take thousands of rounds to give a small gradient."""
        solver, problem = self._solver, self._problem
        is_long = isinstance(solver, Newton) and solver.iteration >= _HOPE
        is_long = is_long and self._newton.curvature.is_rough
        if is_long and problem.family.may_separate and self._test.by_single_features:
            return Verdict("separation", None, self._test.by_single_features)
        return None

    def _unless_separated(self, reason: str) -> Verdict:
        outlook = self._outlook() if self._can_measure else None
        separation = self._separation(outlook, is_stuck=reason == "stalled")
        separation = separation or self._separation_ahead(outlook)
        if separation := separation or self._separation_behind(outlook):
            return Verdict(reason if reason == "max-iter" else "separation", None, separation)
        return Verdict(reason, outlook and outlook.distance)

    def _separation(self, outlook: Outlook | None, is_stuck: bool = False) -> Separation | None:
        if not self._problem.family.may_separate or (outlook and outlook.distance <= _TRUSTED):
            return None
        test, solver = self._test, self._newton if outlook else self._solver
        found = test.by_model(solver.point.theta)
        if outlook and not found:
            found = test.by_step(
                outlook.step.direction, self._newton.curvature.flat_directions(), is_stuck
            )
        # Newton's own steps name every feature in time, those that separate together too.
        is_rough = not outlook or solver is not self._solver or self._newton.curvature.is_rough
        return found or (test.by_single_features if is_rough or is_stuck else None)

    def _separation_ahead(self, outlook: Outlook | None) -> Separation | None:
        """A slow solver may have all but separated the classes. Newton's steps settle that."""
        problem = self._problem
        if not outlook or self._newton is self._solver or outlook.distance <= _TRUSTED:
            return None
        if problem.penalty.restrains_all or not problem.family.may_separate:
            return None
        for _ in range(_STEPS_AHEAD * self._test.is_nearly_separated_by(self._solver.point.theta)):
            self._newton.step()
            if (outlook := self._newton.outlook()).distance <= _TRUSTED:
                break
            if separation := self._separation(outlook):
                return separation
        return None

    def _separation_behind(self, outlook: Outlook | None) -> Separation | None:
        """One long step may have gone so far along a separation that no later one shows it."""
        problem = self._problem
        if not outlook or problem.penalty.restrains_all or not problem.family.may_separate:
            return None
        if self._newton.curvature.is_rough:
            return self._test.by_single_features
        flat, theta = self._newton.curvature.flat_directions(), self._solver.point.theta
        return None if flat is None else self._test.by_flat_directions(theta, flat)

    def _outlook(self) -> Outlook:
        newton, point = self._newton, self._solver.point
        if not newton.has_started or newton.point is not point:
            newton.follow(point)
        return newton.outlook()

    @cached_property
    def _newton(self) -> Newton:
        return self._solver if isinstance(self._solver, Newton) else Newton(self._problem)
