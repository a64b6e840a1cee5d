"""Coordinates that do not depend on the features' units.

Moves and gradients are kept for centred features. There the intercept is nearly independent of the
coefficients, and large offsets do not cancel.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.sketch.moments import Moments

_EPSILON = float(np.finfo(float).eps)
# An effect below this share of the predictions is as good as zero: rounding hides its fifth digit.
_NEGLIGIBLE = 1e-11


@dataclass(frozen=True)
class Units:
    """The centre and the spread of each feature."""

    center: Array  # of the features; zero without an intercept
    # These end with the intercept's entry.
    spread: Array  # the root mean square about the centre
    sizes: Array  # and about zero

    @classmethod
    def of(cls, moments: Moments, intercept: bool) -> "Units":
        """Work them out from the moments. Features are centred only beside an intercept."""
        mean, variance = moments.mean, moments.variance
        center = mean if intercept else np.zeros_like(mean)
        spread = np.sqrt(np.append(variance + (mean - center) ** 2, float(intercept)))
        return cls(center, spread, np.sqrt(np.append(variance + mean**2, 1)))

    @cached_property
    def movable(self) -> Array:
        """A mask of the coefficients that may move. That of a constant feature stays at zero."""
        return self.spread > 0

    @cached_property
    def inverse_spread(self) -> Array:
        """One over the spread, or zero for a constant feature."""
        return np.divide(1, self.spread, out=np.zeros_like(self.spread), where=self.movable)

    def centred_gradient(self, gradient: Array) -> Array:
        """Return the gradient by the coefficients of centred features."""
        centred = gradient[:, -1:] * self._minus_center
        centred += gradient
        return centred

    @cached_property
    def _minus_center(self) -> Array:
        return np.append(-self.center, 0)

    def centred_move(self, move: Array) -> Array:
        """Return the move for centred features that changes the predictions alike."""
        return self._with_intercept(move, move[:, :-1] @ self.center)

    def plain_move(self, move: Array) -> Array:
        """Undo `centred_move`."""
        return self._with_intercept(move, -(move[:, :-1] @ self.center))

    def rounding_error(self, theta: Array) -> float:
        """Return the rounding error of a prediction, which is large where large terms cancel."""
        return _EPSILON * float((np.abs(theta) @ self.sizes).max())

    def relative(self, move: Array, theta: Array, residual: float) -> float:
        """Return a centred move's length as a share of the coefficients.

        It is the largest of three: in standard deviations, which no unit changes, and in the user's
        units with and without the intercept. Coefficients count as zero if their effect vanishes
        beside the mean prediction, or beside the typical `residual`.
        """
        z_scale = max(np.abs(theta[:, -1] + theta[:, :-1] @ self.center).max(), residual)
        step, coef, least = move[:, :-1], theta[:, :-1], (_NEGLIGIBLE * z_scale) ** 2
        variance, inverse = self._variances
        moved, size = _squares(step), _squares(coef) + least * inverse
        intercepts = np.square([move[:, -1] - step @ self.center, theta[:, -1]]).sum(axis=1)
        shares = (
            (_squares(step, variance), _squares(coef, variance) + least * len(variance)),
            (moved, size),
            (moved + intercepts[0], size + intercepts[1] + least),
        )
        return max(float(part) ** 0.5 / (float(whole) ** 0.5 or 1e-150) for part, whole in shares)

    @cached_property
    def _variances(self) -> tuple[Array, float]:
        """The features' variances, and the sum of their inverses."""
        return self.spread[:-1] ** 2, _squares(self.inverse_spread[None, :-1])

    def largest_share(self, move: Array, theta: Array) -> float:
        """Return the largest share of itself by which a coefficient with some effect moves."""
        spread = self.spread[:-1]
        effects = np.abs(theta[:, :-1]) * spread
        least = 1e-3 * (np.sqrt(np.square(effects).mean()) + 1e-3)
        return float((np.abs(move[:, :-1]) * spread / (effects + least)).max())

    @staticmethod
    def _with_intercept(move: Array, addition: Array) -> Array:
        moved = move.copy()
        moved[:, -1] += addition
        return moved


def _squares(table: Array, weights: Array | None = None) -> float:
    return float(sum(row @ (row if weights is None else row * weights) for row in table))
