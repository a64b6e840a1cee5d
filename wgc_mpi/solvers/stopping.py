"""When a fit ends, and whether it has converged. One rule judges every solver.

A small gradient says little, as its size depends on the user's units. The Newton step does not, so
`converged` needs both: a gradient within `tol`, and a distance from the optimum within 100 `tol`.
"""

from dataclasses import dataclass

from wgc_mpi.solvers.newton import Newton
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.separation import Separation, SeparationTest
from wgc_mpi.solvers.solver import Solver
from wgc_mpi.solvers.steps import NewtonStep

_DISTANCE_PER_TOL = 100
_NEAR = 1e-4  # a distance that counts as converged where rounding allows no less
_SAFETY = 2  # the distance is an estimate
_STEPS_AHEAD = 20  # of Newton's method from another solver's last point, to show separation
_LONG_ROUGH_FIT = 30  # iterations


@dataclass(frozen=True)
class Verdict:
    """Why a fit has ended, and how far from the optimum."""

    reason: str  # tolerance, rounding, stalled, separation or max-iter
    distance: float | None  # from the optimum, as a share of the coefficients, if it was estimated
    separation: Separation | None = None

    @property
    def is_converged(self) -> bool:
        """Whether the coefficients are as near to the optimum as was asked, or as can be."""
        return self.reason in ("tolerance", "rounding")


class StoppingRule:
    """Judges a solver after each step. Any solver but Newton's is followed by a `Newton` for that.

    With `doubts_hessians`, a Hessian alone, which no second worker has checked, ends no fit.
    """

    def __init__(
        self, problem: Problem, solver: Solver, tol: float, doubts_hessians: bool = False
    ) -> None:
        self._problem, self._solver, self._tol = problem, solver, tol
        self._test, self._bound = SeparationTest(problem), _DISTANCE_PER_TOL * tol
        self._newton = solver if isinstance(solver, Newton) else Newton(problem)
        self._is_newton, self._doubts_hessians = self._newton is solver, doubts_hessians
        # Other solvers pay a round for a Hessian, which a loose tolerance does not need.
        self._can_measure = self._is_newton or (problem.is_exact and 0 < self._bound < 1)
        self._last_length = 0.0
        self._failed_tests = self._next_test = 0  # of separation, with ever longer pauses

    def verdict(self) -> Verdict | None:
        """Return why the fit should end now, or None if the solver should go on."""
        if not self._tol:
            return None
        is_small, is_stuck = self._solver.meets(self._tol), self._solver.is_at_rounding_limit()
        if not (is_small or is_stuck):
            return _verdict_of(self._separation_of_rough_fit())
        if not self._can_measure:
            return self._conclude("tolerance" if is_small else "rounding")
        step = self._newton_step()
        if is_small and (self._bound >= 1 or _SAFETY * step.distance <= self._bound):
            return None if self._is_misled() else self._conclude("tolerance")
        if not is_stuck:
            return _verdict_of(self._separation_of_slow_steps(step))
        if _SAFETY * step.distance > max(self._bound, _NEAR):
            return self._conclude("stalled")
        return None if self._is_misled(self._doubts_hessians) else self._conclude("rounding")

    def at_max_iter(self) -> Verdict:
        """Return the verdict on a fit that has used up its iterations."""
        is_small = self._tol and self._solver.point.gradient_norm <= self._tol
        can_tell = is_small and self._can_measure and self._problem.family.has_exact_curvature
        is_near = can_tell and _SAFETY * self._newton_step().distance <= self._bound
        return self._conclude("tolerance" if is_near else "max-iter")

    def _is_misled(self, has_doubt: bool = False) -> bool:
        """Check the distance with one more round, as a user's curvature may shorten every step."""
        if (self._problem.family.has_exact_curvature and not has_doubt) or self._bound >= 1:
            return False
        return self._newton.falls_beyond(max(self._bound, _NEAR) / _SAFETY)

    def _conclude(self, reason: str) -> Verdict:
        """End the fit for this reason, unless the rows turn out to be separated."""
        step = self._newton_step() if self._can_measure else None
        found = self._separation(step, is_stuck=reason == "stalled") or self._separation_ahead(step)
        if found := found or self._separation_behind():
            return Verdict(reason if reason == "max-iter" else "separation", None, found)
        return Verdict(reason, step.distance if step else None)

    def _separation(self, step: NewtonStep | None, is_stuck: bool = False) -> Separation | None:
        """Try the model, then any step, and then each feature alone."""
        if not self._problem.family.may_separate or (step and step.distance <= _NEAR):
            return None
        found = self._test.by_model((self._newton if step else self._solver).point.theta)
        if step and not found:
            flat = self._newton.curvature.flat_directions()
            found = self._test.by_step(step.direction, flat, is_stuck)
        # Newton's own steps name every feature in time, those that separate together too.
        if found or (self._is_newton and not (is_stuck or self._newton.curvature.is_rough)):
            return found
        return self._test.by_single_features

    def _separation_of_slow_steps(self, step: NewtonStep) -> Separation | None:
        """Test for separation where the gradient is small, and yet the steps do not halve."""
        is_slow, self._last_length = step.length > self._last_length / 2, step.length
        if not is_slow or self._solver.iteration < self._next_test:
            return None
        self._failed_tests += 1
        self._next_test = self._solver.iteration + self._failed_tests + 1
        return self._separation(step)

    def _separation_of_rough_fit(self) -> Separation | None:
        """Test early, since rough steps take thousands of rounds to give a small gradient."""
        is_long = self._is_newton and self._solver.iteration >= _LONG_ROUGH_FIT
        is_rough = is_long and self._newton.curvature.is_rough
        return self._test.by_single_features if is_rough else None

    def _separation_ahead(self, step: NewtonStep | None) -> Separation | None:
        """Take Newton's steps from a slower solver's point, if that all but separates the rows."""
        if not step or self._is_newton or step.distance <= _NEAR:
            return None
        if not self._test.is_nearly_separated_by(self._solver.point.theta):
            return None
        for _ in range(_STEPS_AHEAD):
            self._newton.step()
            step = self._newton.next_step()
            if (found := self._separation(step)) or step.distance <= _NEAR:
                break
        return found

    def _separation_behind(self) -> Separation | None:
        """Test for rows that steps have separated so far that no later step shows it."""
        if not (self._can_measure and self._test.is_possible):
            return None
        if self._newton.curvature.is_rough:
            return self._test.by_single_features
        flat, theta = self._newton.curvature.flat_directions(), self._solver.point.theta
        return None if flat is None else self._test.by_flat_directions(theta, flat)

    def _newton_step(self) -> NewtonStep:
        newton, point = self._newton, self._solver.point
        if not newton.has_started or newton.point is not point:
            newton.follow(point)
        return newton.next_step()


def _verdict_of(separation: Separation | None) -> Verdict | None:
    return Verdict("separation", None, separation) if separation else None
