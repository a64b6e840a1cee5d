"""Conjugate gradients for several right-hand sides, which share each product with the matrix."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wgc_mpi.rows import Array

MOST_PRODUCTS = 10_000
_MOST_VALUES = 1 << 25  # of the vectors in one product
# Along a direction with less than this share of its diagonal, only rounding errors are left.
_FLAT = 1e-11


class Solution(NamedTuple):
    """The solutions x and their residuals b - A x, in a row for each right-hand side."""

    x: Array
    residuals: Array
    has_converged: bool


def conjugate_gradients(
    multiply: Callable[[Array], Array], diagonal: Array, b: Array, goals: Array, shares: Array
) -> Solution:
    """Solve A x = b for each row of `b`, which is overwritten. A may be singular, if b suits it.

    `multiply` applies A to each row of an array, and the `diagonal` is the preconditioner. A row is
    done when its error e has e'A e below goal + share * x'A x. That is estimated from the residual,
    and from the least curvature that any direction has shown.
    """
    inverse = np.divide(1, diagonal, np.zeros(len(diagonal)), where=diagonal > 1e-300)
    x, has_converged, step = np.zeros_like(b), True, max(_MOST_VALUES // len(diagonal), 1)
    for start in range(0, len(b), step):
        rows = slice(start, start + step)
        has_converged &= _iterate(multiply, inverse, x[rows], b[rows], goals[rows], shares[rows])
    return Solution(x, b, has_converged)


def _iterate(
    multiply: Callable[[Array], Array],
    inverse: Array,
    x: Array,
    residuals: Array,
    goals: Array,
    shares: Array,
) -> bool:
    directions, room = residuals * inverse, np.empty(len(inverse))
    sizes = np.einsum("ij,ij->i", residuals, directions)  # r'r, in the preconditioner's norm
    lengths, energies, least = sizes.copy(), np.zeros(len(x)), 1.0  # p'p likewise, and x'A x
    active, is_open = np.arange(len(x)), sizes > goals
    for _ in range(MOST_PRODUCTS):
        if not is_open.all():
            active, directions = active[is_open], directions[is_open]
        if not len(active):
            return True
        is_open, products = np.zeros(len(active), bool), multiply(directions)
        for place, j in enumerate(active.tolist()):
            direction, product = directions[place], products[place]
            if not np.isfinite(bend := direction @ product):
                return False
            if bend <= _FLAT * lengths[j]:
                continue
            step, before, least = sizes[j] / bend, sizes[j], min(least, bend / lengths[j])
            x[j] += np.multiply(direction, step, out=room)
            residuals[j] -= np.multiply(product, step, out=room)
            sizes[j] = residuals[j] @ np.multiply(residuals[j], inverse, out=room)
            direction *= (turn := sizes[j] / before)
            direction += room
            lengths[j] = sizes[j] + turn**2 * lengths[j]
            energies[j] += step * before
            is_open[place] = sizes[j] > least * (goals[j] + shares[j] * energies[j])
    return False
