"""The penalty that is added to the mean loss, and the bounds on the coefficients.

Theta, a gradient and a move are tables here, with a row for each output and the intercept last. A
coefficient's penalty is smooth but for its kinks: its bounds, and zero if it has an L1 term.
"""

from dataclasses import dataclass

import numpy as np

from wgc_mpi.rows import Array

_ROUNDING = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Penalty:
    """The elastic net, the sum of factor * (l2/2 coef^2 + l1 |coef|), within bounds.

    Intercepts are free.
    """

    l2: float = 0.0
    l1: float = 0.0
    # One for each feature, or one for all.
    factors: Array | float = 1.0
    lower: Array | float = -np.inf
    upper: Array | float = np.inf

    @property
    def has_bounds(self) -> bool:
        """Whether bounds were given."""
        return np.ndim(self.lower) > 0

    @property
    def is_smooth(self) -> bool:
        """Whether the penalty has no kinks, which means no L1 term and no bounds."""
        return not (self.l1 or self.has_bounds)

    @property
    def restrains_all(self) -> bool:
        """Whether the penalty grows without limit along every feature."""
        return bool((self.l2 or self.l1) and np.all(self.factors))

    @property
    def least_curvature(self) -> float:
        """The least second derivative of the L2 term along any feature."""
        return self.l2 * float(np.min(self.factors))

    def value(self, theta: Array) -> float:
        """Return the penalty of a theta that lies within the bounds."""
        coef, value = theta[:, :-1], 0.0
        if self.l2:
            value += self.l2 / 2 * float(np.vdot(coef, self._weighted(coef)))
        return value + self.l1 * float(self._weighted(np.abs(coef)).sum()) if self.l1 else value

    def add_gradient(self, theta: Array, gradient: Array) -> None:
        """Add the gradient of the L2 term, l2 * factor * coef, to `gradient`."""
        if self.l2:
            gradient[:, :-1] += self.l2 * self.factors * theta[:, :-1]

    def curvature(self, features: int) -> Array:
        """Return the diagonal of the L2 term's Hessian: l2 * factor, and 0 for the intercept."""
        return _row(self.l2 * self.factors, features, 0)

    def steepness(self, features: int) -> Array:
        """Return the multiplier of each |coef|: l1 * factor, and 0 for the intercept."""
        return _row(self.l1 * self.factors, features, 0)

    def bounds(self, features: int) -> tuple[Array, Array]:
        """Return the lower and the upper bounds, with infinite ones for the intercept."""
        return _row(self.lower, features, -np.inf), _row(self.upper, features, np.inf)

    def confine(self, table: Array, origin: Array | float = 0.0) -> Array:
        """Clip a table to the bounds, and onto any that a move from `origin` missed by rounding."""
        if not self.has_bounds:
            return table
        lower, upper = self.bounds(table.shape[1] - 1)
        margin = _ROUNDING * (np.abs(table) + np.abs(origin))
        return np.where(
            table - margin <= lower, lower, np.where(table + margin >= upper, upper, table)
        )

    def proximal(self, table: Array, step: float) -> Array:
        """Apply the proximal operator: shrink towards zero by step * l1 * factor, and clip."""
        if self.l1:
            amount = step * self.steepness(table.shape[1] - 1)
            table = table - np.clip(table, -amount, amount)
        return self.confine(table)

    def is_fixed(self, features: int) -> Array:
        """Say for each feature whether equal bounds make its coefficient a constant."""
        return np.equal(*self.bounds(features))[:-1]

    def is_at_bound(self, theta: Array) -> Array:
        """Say for each entry of theta whether it equals one of its bounds."""
        lower, upper = self.bounds(theta.shape[1] - 1)
        return (theta == lower) | (theta == upper)

    def is_at_kink(self, theta: Array) -> Array:
        """Say for each entry of theta whether it is at a bound, or at zero with an L1 term."""
        at_zero = (theta == 0) & (self.steepness(theta.shape[1] - 1) > 0)
        return at_zero | self.is_at_bound(theta) if self.has_bounds else at_zero

    def leeway(self, theta: Array, *, past_zero: bool = False) -> tuple[Array, Array]:
        """Return the moves down and up that take each coefficient to its next kink.

        With `past_zero`, only bounds count as kinks.
        """
        lower, upper = self.bounds(features := theta.shape[1] - 1)
        down, up = lower - theta, upper - theta
        if self.l1 and not past_zero:
            has_kink = self.steepness(features) > 0
            np.maximum(down, -theta, out=down, where=has_kink & (theta > 0))
            np.minimum(up, -theta, out=up, where=has_kink & (theta < 0))
        return down, up

    def pull(self, theta: Array, gradient: Array) -> Array:
        """Return how steeply the objective falls along each coefficient, in the better direction.

        The result is negative where the objective rises both ways.
        """
        left, right = self._slopes(theta, gradient)
        return np.maximum(left, -right)

    def steepest_slope(self, theta: Array, gradient: Array) -> Array:
        """Return the shortest subgradient, given the smooth gradient. It is 0 at a minimum."""
        if self.is_smooth:
            return gradient
        left, right = self._slopes(theta, gradient)
        return np.maximum(left, 0, out=left) + np.minimum(right, 0, out=right)

    def unopposed(self, move: Array) -> Array:
        """Keep the entries of a move that no penalty or bound would stop, and zero the rest."""
        lower, upper = self.bounds(features := move.shape[1] - 1)
        is_free = self.curvature(features) + self.steepness(features) == 0
        return move * (is_free & np.isinf(np.where(move > 0, upper, lower)))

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
        move = np.sort(np.vstack([-coef, minima]), axis=0)[outputs] * bool(self.l1 or self.l2)
        move = move.clip(self.lower - coef.min(axis=0), self.upper - coef.max(axis=0))
        return np.column_stack([coef + move * (self.factors > 0), table[:, -1]])

    def kink_change(self, theta: Array, move: Array) -> float:
        """Return what a move adds to the L1 term, without cancellation if the move is tiny."""
        if not self.l1:
            return 0.0
        coef, step = theta[:, :-1], move[:, :-1]
        stays = coef * (coef + step) > 0
        changes = np.where(stays, np.sign(coef) * step, np.abs(coef + step) - np.abs(coef))
        return self.l1 * float(self._weighted(changes).sum())

    def _weighted(self, coef: Array) -> Array:
        return coef * self.factors if np.ndim(self.factors) else coef

    def _slopes(self, theta: Array, gradient: Array) -> tuple[Array, Array]:
        """Return the objective's slopes just below each coefficient, and just above it."""
        steepness = self.steepness(features := theta.shape[1] - 1)
        left = gradient + np.where(theta > 0, steepness, -steepness)
        right = gradient + np.where(theta < 0, -steepness, steepness)
        if self.has_bounds:
            lower, upper = self.bounds(features)
            left[theta <= lower], right[theta >= upper] = -np.inf, np.inf
        return left, right


def _row(values: Array | float, features: int, of_intercept: float) -> Array:
    row = np.empty(features + 1)
    row[:-1], row[-1] = values, of_intercept
    return row
