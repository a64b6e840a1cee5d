"""Triangular factors of a Hessian with a unit diagonal, however close to singular it is."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from wgc_mpi.rows import Array

# Given directions in which the Hessian is lost in rounding, it returns a root of the true
# curvature within them, and the ones that have none.
Remeasure: TypeAlias = Callable[[Array], tuple[Array, Array]]

_UNRESOLVED = 1e-12
_BLOCK = 64


class _Factor:
    """Solves with R.T @ R for an upper triangle R. NumPy has no such solver, and importing SciPy's
    takes longer than many whole fits."""

    def __init__(self, triangle: Array) -> None:
        self._triangle = triangle
        cuts = [slice(start, start + _BLOCK) for start in range(0, len(triangle), _BLOCK)]
        self._blocks = [(cut, np.linalg.inv(triangle[cut, cut])) for cut in cuts]

    @classmethod
    def of(cls, matrix: Array) -> "_Factor":
        return cls(np.ascontiguousarray(np.linalg.cholesky(matrix).T))

    def solve(self, vector: Array) -> Array:
        if len(self._blocks) == 1:
            return (inverse := self._blocks[0][1]) @ (vector @ inverse)
        result = vector.copy()
        for cut, inverse in self._blocks:
            result[cut] = result[cut] @ inverse
            result[cut.stop :] -= result[cut] @ self._triangle[cut, cut.stop :]
        for cut, inverse in reversed(self._blocks):
            rest = self._triangle[cut, cut.stop :] @ result[cut.stop :]
            result[cut] = inverse @ (result[cut] - rest)
        return result

    def least_eigenvalue(self) -> float:
        """An estimate from above, by inverse iteration."""
        vector = np.sin(np.arange(1, len(self._triangle) + 1) ** 2)
        with np.errstate(all="ignore"):
            for _ in range(3):
                vector = self.solve(vector / np.linalg.norm(vector))
            return float(1 / np.linalg.norm(vector))


class Hessian:
    def __init__(self, matrix: Array, remeasure: Remeasure) -> None:
        self._matrix = matrix
        self._root: Array | None = None  # root.T @ root, where that matrix would lose too much
        self._factors: dict[int, tuple[Array, _Factor]] = {}
        with suppress(np.linalg.LinAlgError):
            factor = _Factor.of(matrix)
            if factor.least_eigenvalue() > 3 * _UNRESOLVED * np.abs(matrix).sum(axis=0).max():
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
        if slot not in self._factors or self._factors[slot][0].tobytes() != variables.tobytes():
            if self._root is None:
                factor = _Factor.of(self._matrix[np.ix_(variables, variables)])
            else:
                factor = _Factor(np.asarray(np.linalg.qr(self._root[:, variables], mode="r")))
            self._factors[slot] = variables, factor
        return self._factors[slot][1].solve(vector)
