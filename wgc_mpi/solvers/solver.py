"""What the training loop asks of a solver."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from wgc_mpi.errors import WgcError
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array
from wgc_mpi.solvers.objective import Evaluate, Point


class Solver(ABC):
    """An optimizer that the training loop drives step by step.

    `SOLVERS` calls a subclass with a `Problem`, whose `evaluate` it passes on to this class.

    Its state changes only after the last evaluation of a step. So when an evaluation is
    interrupted, `state()` is still that of the last whole step.
    """

    point: Point
    # Attributes that a checkpoint holds, besides the point.
    saved: tuple[str, ...] = ("iteration",)

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate
        self.iteration = 0

    @property
    def has_started(self) -> bool:
        """Whether there is a current `point`."""
        return hasattr(self, "point")

    @property
    def hessian(self) -> str | None:
        """The kind of Hessian that the steps are taken with, if any."""
        return None

    def why_rough(self) -> str | None:
        """Return why the solver has to make do with a rough Hessian, if it does."""
        return None

    def first_guess(self, zeros: Array) -> Array:
        """Return the coefficients to start from, if nothing better is known."""
        return zeros

    def start(self, theta: Array) -> None:
        """Evaluate the starting point."""
        point = self._evaluate(theta)
        if not point.is_finite:
            raise WgcError("the objective is not finite at the start: the data is too large")
        self.point = point

    def start_near(self, theta: Array) -> None:
        """Start from a point that is known to be better than any guess."""
        self.start(theta)

    @abstractmethod
    def step(self) -> None:
        """Take one iteration, which may need several evaluations."""

    def meets(self, tol: float) -> bool:
        """Tell whether the gradient is small enough for the stopping rule to look closer."""
        return self.point.gradient_norm <= tol

    def is_at_rounding_limit(self) -> bool:
        """Tell whether rounding errors keep further steps from gaining anything."""
        return False

    def settle(self) -> None:  # noqa: B027
        """Make the last point's value and gradient those of all rows, if they were estimated."""

    def check_outcome(self) -> None:  # noqa: B027
        """Raise an error if the last point is worse than the start."""

    def release_history(self) -> None:  # noqa: B027
        """Drop what only speeds up further steps."""

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint holds: the point, and the attributes named in `saved`."""
        point = {name: getattr(self.point, name) for name in ("theta", "value", "gradient")}
        return point | {name: getattr(self, name) for name in self.saved}

    def restore(self, state: Mapping[str, Array], penalty: Penalty) -> None:
        """Go on from a checkpoint, in place of `start`."""
        plain: dict[str, Any] = {name: a if a.ndim else a.item() for name, a in state.items()}
        self.point = Point(plain["theta"], plain["value"], plain["gradient"], penalty)
        for name in self.saved:
            setattr(self, name, plain[name])
