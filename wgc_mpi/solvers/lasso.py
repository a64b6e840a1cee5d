"""The minimum of a quadratic with an L1 penalty and bounds, which is one step of proximal Newton.

Coordinate descent finds the variables that are off their kinks, and would then crawl where the
matrix is ill-conditioned. So it takes turns with exact steps on them, each of which ends where the
first reaches a kink.
"""

from typing import NamedTuple

import numpy as np

from wgc_mpi.native import compiled
from wgc_mpi.rows import Array
from wgc_mpi.solvers.cholesky import shifted_cholesky

_SWEEPS, _MOST_TURNS, _MOST_DROPS = 20, 60, 200


class _Kinks(NamedTuple):
    l1: Array
    lower: Array
    upper: Array

    def hold(self, theta: Array) -> Array:
        return (theta == 0) & (self.l1 > 0) | (theta == self.lower) | (theta == self.upper)

    def would_leave(self, theta: Array, slope: Array) -> Array:
        slack = 1e-10 * self.l1
        rises = (theta < self.upper) & (slope + np.where(theta < 0, -self.l1, self.l1) < -slack)
        falls = (theta > self.lower) & (slope + np.where(theta > 0, self.l1, -self.l1) > slack)
        return self.hold(theta) & (rises | falls)


def solve_lasso(
    matrix: Array,
    l1: Array,
    theta: Array,
    gradient: Array,
    threads: int,
    bounds: tuple[Array, Array] | None = None,
) -> Array:
    """Minimise `gradient . d + d' matrix d / 2 + l1 . |theta + d|`, and return theta + d."""
    kinks = _Kinks(l1, *(bounds or (np.full(len(l1), -np.inf), np.full(len(l1), np.inf))))
    found, slope = theta.copy(), gradient.copy()
    for _ in range(_MOST_TURNS):
        _descend(matrix, kinks, found, slope)
        is_least = _step_on_support(matrix, kinks, found, slope, threads)
        slope = gradient + matrix @ (found - theta)
        if is_least and not kinks.would_leave(found, slope).any():
            break
    return found


def _descend(matrix: Array, kinks: _Kinks, theta: Array, slope: Array) -> None:
    if compiled:
        compiled.descend(matrix, *kinks, theta, slope, _SWEEPS)
        return
    l1, lower, upper = kinks
    for j in np.tile(np.arange(len(theta)), _SWEEPS).tolist():
        pull = matrix[j, j] * theta[j] - slope[j]
        best = np.sign(pull) * max(abs(pull) - l1[j], 0) / matrix[j, j]
        best = min(max(best, lower[j]), upper[j])
        if move := best - theta[j]:
            theta[j] = best
            slope += move * matrix[j]


def _step_on_support(
    matrix: Array, kinks: _Kinks, theta: Array, slope: Array, threads: int
) -> bool:
    """Take exact steps on the variables off their kinks, and tell if they reached a minimum."""
    if not len(support := np.flatnonzero(~kinks.hold(theta))):
        return True
    factor, _ = shifted_cholesky(matrix[np.ix_(support, support)], threads, 1e-14)
    values, l1, low, high = (array[support] for array in (theta, *kinks))
    np.maximum(low, 0, out=low, where=(l1 > 0) & (values > 0))
    np.minimum(high, 0, out=high, where=(l1 > 0) & (values < 0))
    step = -factor.solve(slope[support] + l1 * np.sign(values))
    # Holding one more variable at its kink takes one of these outer products off the inverse.
    held, is_least = np.zeros((min(len(support), _MOST_DROPS), len(support))), False
    for count in range(len(held)):
        crossing = np.flatnonzero((values + step < low) | (values + step > high))
        if is_least := not len(crossing):
            values += step
            break
        stops = np.where(step < 0, low, high)
        shares = (stops - values)[crossing] / step[crossing]
        first, share = crossing[shares.argmin()], shares.min()
        values = np.clip(values + share * step, low, high)
        values[first] = stops[first]
        column = factor.solve(np.eye(1, len(support), first)[0])
        column -= held[:count, first] @ held[:count]
        if not column[first] > 0:
            break
        held[count] = column / np.sqrt(column[first])
        step = (1 - share) * (step - column * step[first] / column[first])
        step[(values == low) | (values == high)] = 0
    theta[support] = values
    return is_least
