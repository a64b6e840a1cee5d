"""The minimum of a quadratic with an L1 penalty, which is one step of proximal Newton.

Coordinate descent finds the non-zeros, and would then crawl where the matrix is ill-conditioned.
So it takes turns with exact steps on them, each of which ends where the first reaches zero.
"""

import numpy as np

from wgc_mpi.native import compiled
from wgc_mpi.rows import Array
from wgc_mpi.solvers.cholesky import shifted_cholesky

_SWEEPS, _MOST_TURNS, _MOST_DROPS = 20, 60, 200


def solve_lasso(matrix: Array, l1: Array, theta: Array, gradient: Array, threads: int) -> Array:
    """Minimise `gradient . d + d' matrix d / 2 + l1 . |theta + d|`, and return theta + d."""
    found, slope = theta.copy(), gradient.copy()
    for _ in range(_MOST_TURNS):
        _descend(matrix, l1, found, slope)
        is_least = _step_on_support(matrix, l1, found, slope, threads)
        slope = gradient + matrix @ (found - theta)
        if is_least and not ((found == 0) & (np.abs(slope) > l1 * (1 + 1e-10)) & (l1 > 0)).any():
            break
    return found


def _descend(matrix: Array, l1: Array, theta: Array, slope: Array) -> None:
    if compiled:
        compiled.descend(matrix, l1, theta, slope, _SWEEPS)
        return
    for j in np.tile(np.arange(len(theta)), _SWEEPS).tolist():
        pull = matrix[j, j] * theta[j] - slope[j]
        best = np.sign(pull) * max(abs(pull) - l1[j], 0) / matrix[j, j]
        if move := best - theta[j]:
            theta[j] = best
            slope += move * matrix[j]


def _step_on_support(matrix: Array, l1: Array, theta: Array, slope: Array, threads: int) -> bool:
    """Whether it came to the minimum among the coefficients that are not zero then."""
    if not len(support := np.flatnonzero((theta != 0) | (l1 == 0))):
        return True
    factor, _ = shifted_cholesky(matrix[np.ix_(support, support)], threads, 1e-14)
    values, has_kink = theta[support], l1[support] > 0
    step = -factor.solve(slope[support] + l1[support] * np.sign(values))
    # Holding one more coefficient at zero takes one of these outer products off the inverse.
    held, is_least = np.zeros((min(len(support), _MOST_DROPS), len(support))), False
    for count in range(len(held)):
        crossing = np.flatnonzero(has_kink & (values * (values + step) < 0))
        if is_least := not len(crossing):
            values += step
            break
        shares = -values[crossing] / step[crossing]
        first, share = crossing[shares.argmin()], shares.min()
        values += share * step
        values[first] = 0
        column = factor.solve(np.eye(1, len(support), first)[0])
        column -= held[:count, first] @ held[:count]
        if not column[first] > 0:
            break
        held[count] = column / np.sqrt(column[first])
        step = (1 - share) * (step - column * step[first] / column[first])
        step[has_kink & (values == 0)] = 0
    theta[support] = values
    return is_least
