"""Triangular factors of a Hessian with a unit diagonal, however close to singular it is."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import cho_solve, lapack, qr

from wgc_mpi.rows import Array

# Given directions in which the Hessian is lost in rounding, it returns a root of the true
# curvature within them, and the ones that have none.
Remeasure: TypeAlias = Callable[[Array], tuple[Array, Array]]

_UNRESOLVED = 1e-12


class Hessian:
    def __init__(self, matrix: Array, remeasure: Remeasure) -> None:
        self._matrix = matrix
        self._root: Array | None = None  # root.T @ root, where that matrix would lose too much
        self._factors: dict[int, tuple[Array, Array]] = {}
        factor, failed = lapack.dpotrf(matrix)
        if not failed and lapack.dpocon(factor, np.abs(matrix).sum(axis=0).max())[0] > _UNRESOLVED:
            self._factors[0] = np.ones(len(matrix), bool), factor
            return
        values, vectors = np.linalg.eigh(matrix)
        clear = values > _UNRESOLVED * max(values[-1], 1)
        faint, flat = remeasure(vectors[:, ~clear])
        # Flat directions, as of duplicated features, get a fair curvature: a tiny one would blow
        # rounding errors up into long steps.
        if faint.size:
            self._root = np.hstack([vectors[:, clear] * np.sqrt(values[clear]), faint, flat]).T
        else:
            self._matrix = matrix + flat @ flat.T

    def solve(self, vector: Array, variables: Array, slot: int) -> Array:
        """With the block of these variables, whose factor is kept in `slot`."""
        if slot not in self._factors or not np.array_equal(self._factors[slot][0], variables):
            if self._root is None:
                factor = lapack.dpotrf(self._matrix[np.ix_(variables, variables)])[0]
            else:
                factor = qr(self._root[:, variables], mode="r")[0][: len(vector)]
            self._factors[slot] = variables, factor
        return cho_solve((self._factors[slot][1], False), vector, check_finite=False)
