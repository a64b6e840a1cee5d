"""L-BFGS that asks the workers for gradients alone, and takes its Hessian from a sample."""

from collections.abc import Mapping
from typing import Protocol

from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array
from wgc_mpi.solvers.objective import Evaluate
from wgc_mpi.solvers.quasi_newton import QuasiNewton, Step
from wgc_mpi.solvers.units import Units


class Preconditioner(Protocol):
    units: Units
    objective_scale: float
    total_weight: float

    def warm_start(self) -> Array: ...

    def fit(self, theta: Array) -> Array:
        """Approximate the Hessian at theta, or at an earlier point as good, and return which."""

    def solve(self, gradient: Array, free: Array | None) -> Array:
        """Apply the inverse of the Hessian of the free variables."""


class Lbfgs(QuasiNewton):
    saved = ("iteration", "anchor", "least_gap", "stalled")

    def __init__(self, evaluate: Evaluate, preconditioner: Preconditioner) -> None:
        super().__init__(evaluate, preconditioner.units)
        self._preconditioner = preconditioner
        self._planned: Step | None = None

    def first_guess(self, zeros: Array) -> Array:
        return self._preconditioner.warm_start()

    def start(self, theta: Array) -> None:
        # Fitted first: the workers are still reading their partitions.
        self.anchor = self._preconditioner.fit(theta)
        super().start(theta)

    def step(self) -> None:
        step = self._next_step()
        self._advance(self._search(step, self._evaluate), step.gap)
        self._planned = None
        if _is_time_to_refit(self.iteration):
            self.anchor = self._preconditioner.fit(self.point.theta)

    def meets(self, tol: float) -> bool:
        """In very small units any gradient is small, so the gap must be small as well."""
        return super().meets(tol) and self._next_step().gap <= tol * self._scale()

    def is_at_rounding_limit(self) -> bool:
        patience = max(8, self.iteration // 5)
        return self.stalled >= patience and self.least_gap <= self._smallest_gap()

    def restore(self, state: Mapping[str, Array], penalty: Penalty) -> None:
        super().restore(state, penalty)
        self._preconditioner.fit(self.anchor)

    def _next_step(self) -> Step:
        self._planned = self._planned or self._quasi_newton_step()
        return self._planned

    def _solve(self, gradient: Array, free: Array | None) -> Array:
        return self._preconditioner.solve(gradient, free)

    def _scale(self) -> float:
        return abs(self.point.value) + self._preconditioner.objective_scale

    def _rounding_gap(self) -> float:
        return self._preconditioner.total_weight * self._units.rounding_error(self.point.theta) ** 2


def _is_time_to_refit(iteration: int) -> bool:
    """The Hessian changes ever less, so the pauses grow."""
    return iteration in (3, 9, 27, 81, 243)
