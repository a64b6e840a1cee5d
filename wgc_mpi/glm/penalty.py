"""What is added to the mean loss. A table has a row for each output, with its intercept last."""

from dataclasses import dataclass

import numpy as np

from wgc_mpi.rows import Array


@dataclass(frozen=True)
class Penalty:
    """The elastic net, l2/2 |coef|^2 + l1 |coef|_1. Intercepts are free."""

    l2: float = 0.0
    l1: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.l2 or self.l1)

    @property
    def is_smooth(self) -> bool:
        return not self.l1

    def value(self, theta: Array) -> float:
        coef, value = theta[:, :-1], 0.0
        if self.l2:
            value += self.l2 / 2 * float(np.vdot(coef, coef))
        return value + self.l1 * float(np.abs(coef).sum()) if self.l1 else value

    def add_gradient(self, theta: Array, gradient: Array) -> None:
        """Of the smooth part."""
        if self.l2:
            gradient[:, :-1] += self.l2 * theta[:, :-1]

    def curvature(self, features: int) -> Array:
        """The diagonal of the smooth part's Hessian."""
        return np.append(np.full(features, self.l2), 0)

    def proximal(self, table: Array, step: float) -> Array:
        """Move each coefficient towards zero, but not past it."""
        if self.is_smooth:
            return table
        coef, amount = table[:, :-1], step * self.l1
        return np.column_stack([coef - np.clip(coef, -amount, amount), table[:, -1]])

    def steepest_slope(self, theta: Array, gradient: Array) -> Array:
        """The shortest subgradient, from the smooth part's gradient. It is zero at the minimum."""
        if self.is_smooth:
            return gradient
        slope = np.where(
            theta == 0, self.proximal(gradient, 1), gradient + self.l1 * np.sign(theta)
        )
        slope[:, -1] = gradient[:, -1]
        return slope

    def best_common_move(self, table: Array) -> Array:
        """Add to all outputs of each feature the one number that makes the penalty least.

        That is the median of the kinks and of the minima between them (Li and Osher).
        """
        coef, outputs = table[:, :-1], len(table)
        slopes = np.arange(-outputs, outputs + 1, 2)[:, None] + 0 * coef[0]
        if self.l2:
            minima = self.l1 / self.l2 / outputs * slopes - coef.mean(axis=0)
        else:
            minima = np.where(slopes == 0, 0, np.copysign(np.inf, slopes))
        move = np.sort(np.vstack([-coef, minima]), axis=0)[outputs]
        return np.column_stack([coef + move, table[:, -1]])

    def kink_change(self, theta: Array, move: Array) -> float:
        """What a move adds to the part that is not smooth. A tiny one does not cancel."""
        if self.is_smooth:
            return 0.0
        coef, step = theta[:, :-1], move[:, :-1]
        stays = coef * (coef + step) > 0
        changes = np.where(stays, np.sign(coef) * step, np.abs(coef + step) - np.abs(coef))
        return self.l1 * float(changes.sum())
