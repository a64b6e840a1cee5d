"""L-BFGS that asks the workers for gradients alone, and takes its Hessian from a sample."""

from functools import cached_property

from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature.base import Curvature, Precision
from wgc_mpi.solvers.curvature.choice import all_columns
from wgc_mpi.solvers.curvature.diagonal import DiagonalCurvature, guess_diagonal
from wgc_mpi.solvers.curvature.full import FullEstimator
from wgc_mpi.solvers.newton import solve_sample
from wgc_mpi.solvers.problem import WIDEST_SAMPLE_HESSIAN, Problem
from wgc_mpi.solvers.quasi_newton import QuasiNewton
from wgc_mpi.solvers.schedule import DAMPING
from wgc_mpi.solvers.steps import Step

_RENEWALS = 3, 9, 27, 81, 243  # iterations; the Hessian changes ever less, so the pauses grow


class Lbfgs(QuasiNewton):
    """L-BFGS that is preconditioned by a sample's Hessian, or on wide data by a diagonal."""

    saved = ("iteration", "anchor", "least_gap", "stalled")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._on_sample = problem.on_large_sample()
        self.first_value = self._on_sample.evaluate(problem.zeros()).value

    @cached_property
    def curvature(self) -> Curvature:
        """The sample's Hessian at the `anchor`."""
        problem, theta = self._on_sample, self.anchor
        if self.why_rough():
            return DiagonalCurvature(problem, theta, guess_diagonal(problem, theta))
        estimator = FullEstimator(problem, all_columns(problem), Precision.DOUBLE)
        return estimator.measure(theta, DAMPING * problem.family.may_separate)[1]

    @property
    def hessian(self) -> str:
        """Either "sample" or "diagonal"."""
        return "diagonal" if self.why_rough() else "sample"

    def why_rough(self) -> str | None:
        """Return why the sample's Hessian is only a diagonal, if it is."""
        count = self._problem.outputs * (self._problem.width + 1)
        if count <= WIDEST_SAMPLE_HESSIAN:
            return None
        return f"lbfgs takes a sample's for up to {WIDEST_SAMPLE_HESSIAN} parameters, not {count}"

    def first_guess(self, zeros: Array) -> Array:
        """Return the sample's solution, or else the best constant."""
        if self._problem.has_warm_start:
            return solve_sample(self._problem)
        return self._on_sample.small_sample().constant_model()

    def start(self, theta: Array) -> None:
        """Evaluate the starting point, which is the first anchor."""
        self.anchor = theta
        super().start(theta)

    def step(self) -> None:
        """Take one step, and at a few iterations renew the Hessian."""
        step = self._next_step
        self._advance(self._search(step, self._evaluate), step.gap)
        del self._next_step
        if self.iteration in _RENEWALS and not self._problem.family.is_quadratic:
            self.anchor = self.point.theta
            del self.curvature

    def meets(self, tol: float) -> bool:
        """Ask for a small gap as well, since in very small units any gradient is small."""
        return super().meets(tol) and self._next_step.gap <= tol * self._scale()

    @cached_property
    def _next_step(self) -> Step:
        return self._quasi_newton_step()
