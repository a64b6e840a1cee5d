"""The inverse of a Hessian with about a unit diagonal, however close to singular it is."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.solvers.cholesky import Cholesky, restore, shifted_cholesky
from wgc_mpi.solvers.problem import Problem

# Eigenvalues below the first share of the largest are lost in rounding. If there are any, all
# below the second are measured again from the rows.
_UNRESOLVED, _DOUBTFUL = 3e-12, 1e-8
_SMALL_ORDER, _LARGE_ORDER = 500, 2500  # up to which an eigendecomposition is quick, and bearable
# A combination of features counts as constant if it varies by less than these shares of their
# spread, or of their size in float64 and in float32.
_FAINTEST, _DOUBLE_NOISE, _SINGLE_NOISE = 1e-10, 5e-14, 1e-7


class NeedsDouble(Exception):
    """The Hessian is too close to singular for float32."""


@dataclass(frozen=True)
class Remeasured:
    """The Hessian between a few directions, from rows that were multiplied by them first.

    That keeps the digits of a faint curvature, which rounding takes from a whole Gram matrix.
    """

    coefs: Array  # the directions as columns, in the features' own units
    gram: Array  # the data's curvature between them
    penalty: Array  # the penalty's curvature between them
    noise: Array  # for each row of `coefs`, the root of the curvature that its rounding makes

    @classmethod
    def of(cls, problem: Problem, moves: Array, products: Array, level: float) -> "Remeasured":
        """Make one from the Hessian's `products` with `moves`, given its intercepts' entry."""
        rounding = _SINGLE_NOISE if problem.costs.dtype == np.float32 else _DOUBLE_NOISE
        noise = np.tile(rounding * np.sqrt(level) * problem.units.sizes, problem.outputs)
        ridge = moves.T * np.tile(problem.ridge, problem.outputs) @ moves
        return cls(moves, moves.T @ products, ridge, noise)


Remeasure: TypeAlias = Callable[[Array], Remeasured | None]


def single_resolution(order: int) -> float:
    """Return the least eigenvalue that float32 resolves in a matrix with a unit diagonal."""
    return max(2e-6 * order**0.5, 3e-5)


class Inverse:
    """A Cholesky factor, with a correction for eigenvalues that are too small for it.

    Their directions are doubtful, and are passed to `remeasure`. Those in which the data then has
    no curvature, as with duplicated features, are the columns of `flat`. They get a curvature of 1,
    since a tiny one would blow rounding errors up into long steps. If `remeasure` gives None, all
    doubtful directions count as flat, and `is_sure` is false. The matrix is overwritten.
    """

    def __init__(self, matrix: Array, remeasure: Remeasure, threads: int = 1) -> None:
        self.flat = self._faint = np.empty((len(matrix), 0))
        self.is_sure, is_single = True, matrix.dtype == np.float32
        top = 0.0 if is_single else _largest_eigenvalue(matrix)
        with suppress(np.linalg.LinAlgError):
            self._factor = Cholesky(matrix, threads, in_place=True)
            least = single_resolution(len(matrix)) if is_single else _UNRESOLVED * top
            if self._factor.least_eigenvalue() > least:
                return
            del self._factor
        if is_single:
            raise NeedsDouble
        restore(matrix)
        if (doubtful := _doubtful_directions(matrix, top, threads)) is None:
            self._factor, self.is_sure = shifted_cholesky(matrix, threads, _DOUBTFUL)[0], False
            return
        lifted = doubtful @ doubtful.T
        lifted += matrix
        self._factor, _ = shifted_cholesky(lifted, threads, 1e-16 * top)
        if (found := remeasure(doubtful) if doubtful.size else None) is None:
            self.flat, self.is_sure = doubtful, not doubtful.size
        else:
            self._tell_apart(doubtful, found)

    def solve(self, vector: Array) -> Array:
        """Apply the inverse to a vector, or to each row of a table."""
        result = self._factor.solve(vector)
        if self._faint.size:
            result += ((vector @ self._faint) * self._gains) @ self._faint.T
        return result

    def _tell_apart(self, directions: Array, found: Remeasured) -> None:
        curvatures, turn = np.linalg.eigh((found.gram + found.gram.T) / 2)
        rounding = found.noise @ np.abs(found.coefs @ turn)
        least = max(_FAINTEST**2, 1e-15 * curvatures[-1])
        is_real = curvatures > np.maximum(rounding**2, least)
        self.flat, real = directions @ turn[:, ~is_real], turn[:, is_real]
        whole = np.diag(curvatures[is_real]) + real.T @ found.penalty @ real
        values, second_turn = np.linalg.eigh(whole)
        self._faint = directions @ real @ second_turn
        self._gains = 1 / np.maximum(values, least) - 1 / (1 + values)


def _largest_eigenvalue(matrix: Array) -> float:
    """Estimate the largest eigenvalue, by the largest row sum or else by power iteration."""
    if len(matrix) <= _SMALL_ORDER:
        return max(float(np.abs(matrix).sum(axis=0).max()), 1)
    vector = matrix[np.abs(matrix[:, :: len(matrix) // 16]).sum(axis=1).argmax()]
    for _ in range(2):
        vector = matrix @ (vector / (np.linalg.norm(vector) or 1))
    return max(2 * float(np.linalg.norm(vector)), 1)


def _doubtful_directions(matrix: Array, top: float, threads: int) -> Array | None:
    """Return the eigenvectors of the tiny eigenvalues as columns, or None if that takes too long.

    In a large matrix, inverse iteration on a block finds them if they are few.
    """
    if (order := len(matrix)) > _SMALL_ORDER:
        factor, shift = shifted_cholesky(matrix, threads, _UNRESOLVED * top)
        count = int((factor.pivots() < 100 * _DOUBTFUL * top).sum()) + 16
        while 4 * count < order and count < _SMALL_ORDER:
            block = np.random.default_rng(0).standard_normal((order, count))
            for _ in range(4):
                block = np.linalg.qr(factor.solve(block.T).T)[0]
            values, turn = np.linalg.eigh(block.T @ (matrix @ block))
            if (is_doubtful := values < max(_DOUBTFUL * top, shift)).sum() < count - 8:
                return block @ turn[:, is_doubtful]
            count *= 4
    if order > _LARGE_ORDER:
        return None
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values < _DOUBTFUL * top]
