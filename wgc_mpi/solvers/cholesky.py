"""Cholesky factors on threads, in NumPy alone: importing SciPy outlasts many whole fits."""

from functools import partial

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.threads import run_all

_PANEL, _TILE, _BLOCK = 256, 768, 64


class Cholesky:
    """The factor R with R'R = matrix + shift * I, in the matrix's precision.

    It raises a `LinAlgError` if there is none. With `in_place`, it takes the matrix's upper half
    until `restore` is called.
    """

    def __init__(
        self, matrix: Array, threads: int = 1, shift: float = 0.0, *, in_place: bool = False
    ) -> None:
        order = len(matrix)
        self._upper = matrix if in_place else np.zeros_like(matrix)
        self._blocks: list[tuple[slice, Array]] = []  # each panel, and its diagonal block's inverse
        for start in range(0, order, _PANEL):
            self._factor_panel(matrix, slice(start, min(start + _PANEL, order)), shift, threads)

    def solve(self, vectors: Array) -> Array:
        """Apply the inverse of R'R to a vector, or to each row of a table."""
        if len(self._blocks) == 1:
            return vectors @ (inverse := self._blocks[0][1]) @ inverse.T
        size = float(np.abs(vectors).max()) or 1.0  # float32 has a short range
        result = (vectors / size).astype(self._upper.dtype, copy=False)
        for cut, inverse in self._blocks:
            result[..., cut] = result[..., cut] @ inverse
            result[..., cut.stop :] -= result[..., cut] @ self._upper[cut, cut.stop :]
        for cut, inverse in reversed(self._blocks):
            rest = result[..., cut.stop :] @ self._upper[cut, cut.stop :].T
            result[..., cut] = (result[..., cut] - rest) @ inverse.T
        return size * result.astype(np.float64, copy=False)

    def pivots(self) -> Array:
        """Return the squares of the diagonal of R."""
        return np.concatenate([inverse.diagonal() ** -2.0 for _, inverse in self._blocks])

    def least_eigenvalue(self) -> float:
        """Estimate the least eigenvalue from above, by inverse iteration."""
        vector = np.sin(np.arange(1, len(self._upper) + 1) ** 2)
        with np.errstate(all="ignore"):
            for _ in range(3):
                vector = self.solve(vector / np.linalg.norm(vector))
            return float(1 / np.linalg.norm(vector))

    def _factor_panel(self, matrix: Array, rows: slice, shift: float, threads: int) -> None:
        """Find these rows of R, in tiles of a fixed size so that the threads change no bit."""
        above = self._upper[: rows.start, rows]
        inverse = _invert_upper(_upper_factor(matrix[rows, rows] - above.T @ above, shift))
        self._blocks.append((rows, inverse))
        tiles = [slice(start, start + _TILE) for start in range(rows.stop, len(matrix), _TILE)]
        run_all(partial(self._fill_tile, matrix, rows, inverse), tiles, threads)

    def _fill_tile(self, matrix: Array, rows: slice, inverse: Array, columns: slice) -> None:
        above = self._upper[: rows.start]
        rest = matrix[rows, columns] - above[:, rows].T @ above[:, columns]
        self._upper[rows, columns] = inverse.T @ rest


def restore(matrix: Array) -> None:
    """Undo a factoring in place, whole or not, which leaves the lower half as it was."""
    for end in range(_PANEL, len(matrix), _PANEL):
        matrix[end - _PANEL : end, end:] = matrix[end:, end - _PANEL : end].T


def _upper_factor(matrix: Array, shift: float) -> Array:
    if shift:
        matrix = matrix.copy()
        matrix.flat[:: len(matrix) + 1] += shift
    upper = np.ascontiguousarray(np.linalg.cholesky(matrix).T)
    if not np.isfinite(upper.diagonal()).all():
        raise np.linalg.LinAlgError("the matrix is not finite")
    return upper


def _invert_upper(upper: Array) -> Array:
    if len(upper) <= _BLOCK:
        return np.linalg.inv(upper)
    half, inverse = len(upper) // 2, np.zeros_like(upper)
    inverse[:half, :half] = first = _invert_upper(upper[:half, :half])
    inverse[half:, half:] = second = _invert_upper(upper[half:, half:])
    inverse[:half, half:] = -first @ upper[:half, half:] @ second
    return inverse


def shifted_cholesky(matrix: Array, threads: int, shift: float) -> tuple[Cholesky, float]:
    """Factor with this shift, or a larger one if rounding needs it. Return the shift as well."""
    while True:
        try:
            return Cholesky(matrix, threads, shift), shift
        except np.linalg.LinAlgError:
            if not 0 < (shift := 30 * shift) < 1e3 * len(matrix):
                raise
