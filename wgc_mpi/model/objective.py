"""The function that is minimised: a data term, plus l2/2 |coef|^2, plus l1 |coef|_1."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from wgc_mpi.rows import Array

# From flat coefficients for the stored rows to the gradient, with the loss as one more entry.
DataTerm: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class Point:
    """Arrays have a row for each output: the coefficients, then the intercept."""

    theta: Array
    value: float  # of the whole objective
    gradient: Array  # of its smooth part
    l1: float

    @cached_property
    def gradient_norm(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.linalg.norm(steepest_slope(self.theta, self.gradient, self.l1)))

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient_norm))


Evaluate: TypeAlias = Callable[[Array], Point]


@dataclass(frozen=True)
class Objective:
    data_term: DataTerm
    l2: float = 0.0
    l1: float = 0.0
    intercept: bool = True
    divide_by: float = 1.0

    def __call__(self, theta: Array) -> Point:
        with np.errstate(over="ignore", invalid="ignore"):
            result = self.data_term(divided(theta, self.divide_by).ravel())
            value, gradient = result[-1], divided(result[:-1].reshape(theta.shape), self.divide_by)
            coef = theta[:, :-1]
            if self.l2:
                value += self.l2 / 2 * np.vdot(coef, coef)
                gradient[:, :-1] += self.l2 * coef
            if self.l1:
                value += self.l1 * np.abs(coef).sum()
        if not self.intercept:
            gradient[:, -1] = 0
        return Point(theta, float(value), gradient, self.l1)


def divided(table: Array, divisor: float) -> Array:
    """Dividing coefficients has the effect of dividing features, which can then stay uint8."""
    if divisor == 1:
        return table
    return np.column_stack([table[:, :-1] / divisor, table[:, -1]])


def shrink(table: Array, amount: float) -> Array:
    """Move each coefficient towards zero, but not past it. Intercepts stay."""
    if not amount:
        return table
    coef = table[:, :-1]
    return np.column_stack([coef - np.clip(coef, -amount, amount), table[:, -1]])


def steepest_slope(theta: Array, gradient: Array, l1: float) -> Array:
    """The shortest subgradient, which vanishes at the minimum."""
    if not l1:
        return gradient
    slope = np.where(theta == 0, shrink(gradient, l1), gradient + l1 * np.sign(theta))
    slope[:, -1] = gradient[:, -1]
    return slope
