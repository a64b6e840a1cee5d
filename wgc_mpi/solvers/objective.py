"""The function that is minimised: a data term plus a penalty."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from wgc_mpi.glm.kernel import divided
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array

# From flat coefficients for the stored rows to the gradient, with the loss as one more entry.
DataTerm: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class Point:
    """Coefficients, with the objective and its gradient there.

    Each array has a row for each output: the coefficients, and then the intercept.
    """

    theta: Array
    value: float  # of the whole objective
    gradient: Array  # of its smooth part
    penalty: Penalty

    @cached_property
    def gradient_norm(self) -> float:
        """The length of the shortest subgradient, which is zero at the optimum."""
        with np.errstate(over="ignore"):
            return float(np.linalg.norm(self.penalty.steepest_slope(self.theta, self.gradient)))

    @property
    def is_finite(self) -> bool:
        """Whether neither the value nor the gradient has overflowed."""
        return bool(np.isfinite(self.value + self.gradient_norm))


Evaluate: TypeAlias = Callable[[Array], Point]


@dataclass(frozen=True)
class Objective:
    """The weighted mean loss plus the penalty. Calling it evaluates a `Point`.

    The coefficients are those of the stored features divided by `divide_by`.
    """

    data_term: DataTerm
    penalty: Penalty
    intercept: bool = True
    divide_by: float = 1.0

    def __call__(self, theta: Array) -> Point:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.point(theta, self.data_term(self.argument(theta)))

    def rescaled(self, table: Array) -> Array:
        """Divide all but the intercept's entry on the last axis by `divide_by`.

        That turns coefficients into those of the stored features, and a gradient by those back.
        """
        return table / np.append(np.full(table.shape[-1] - 1, self.divide_by), 1)

    def argument(self, theta: Array) -> Array:
        """Return the flat coefficients for the stored features, which the data term takes."""
        return divided(theta, self.divide_by).ravel()

    def theta_of(self, argument: Array, outputs: int) -> Array:
        """Undo `argument`."""
        return divided(argument.reshape(outputs, -1), 1 / self.divide_by)

    def split(self, theta: Array, result: Array) -> tuple[Point, Array]:
        """Split the result of a `RowStatistic` into the point and the statistic's own entries."""
        return self.point(theta, result[: theta.size + 1].copy()), result[theta.size + 1 :]

    def data_result(self, point: Point) -> Array:
        """Undo `point`. Without an intercept, the slope along it comes back as zero."""
        smooth = np.zeros_like(point.gradient)
        self.penalty.add_gradient(point.theta, smooth)
        gradient = divided(point.gradient - smooth, 1 / self.divide_by)
        return np.append(gradient, point.value - self.penalty.value(point.theta))

    def point(self, theta: Array, result: Array) -> Point:
        """Add the penalty to the data term's result at theta."""
        with np.errstate(over="ignore", invalid="ignore"):
            value, gradient = result[-1], divided(result[:-1].reshape(theta.shape), self.divide_by)
            value += self.penalty.value(theta)
            self.penalty.add_gradient(theta, gradient)
        if not self.intercept:
            gradient[:, -1] = 0
        return Point(theta, float(value), gradient, self.penalty)
