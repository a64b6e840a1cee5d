"""A user's own code, and the engine's view of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wgc_mpi.coding import CODES
from wgc_mpi.coding.code import WORST_ERROR, Decoding, GradientCode
from wgc_mpi.errors import InputError
from wgc_mpi.rows import Array


class Code(ABC):
    """A linear gradient code. Subclass it, and pass an instance wherever a code's name is taken.

    Only rank 0 calls its methods, and it checks every decoding. If an exact code cannot decode a
    round, the round is asked again without coding, so a wrong code is slow and never wrong.
    """

    exact: bool = True  # if not, any n - s replies end a round, and its error bound is logged

    @property
    def name(self) -> str:
        """The code's name in the summary and the report."""
        return type(self).__name__

    @abstractmethod
    def encoding_matrix(self, workers: int, stragglers: int) -> ArrayLike:
        """Return B, real or complex, with a row for each worker and any number of columns.

        The partitions are dealt evenly to the columns. Worker i holds the columns j in which
        B[i, j] is not zero, and replies with the sum of B[i, j] times their gradients. Workers with
        neighbouring numbers are on different hosts where they can be. Raise ValueError for sizes
        that the code does not have.
        """

    def decode(self, matrix: Array, replied: Array) -> ArrayLike | None:
        """Return the a for which a @ matrix[replied] is all ones, or None to wait for more.

        `replied` holds the workers' numbers in the order of arrival. The default is least squares.
        """
        return np.linalg.lstsq(matrix[replied].T, np.ones(matrix.shape[1]), rcond=None)[0]


class OwnCode(GradientCode):
    """A user's `Code` as a `GradientCode`, which checks all that it returns."""

    code: Code

    @classmethod
    def fitting_partitions(cls, workers: int, stragglers: int) -> int:
        """Return the number of columns of the user's matrix."""
        return cls(workers, 1, stragglers)._matrix.shape[1]

    def decode(self, replied: Array) -> Decoding | None:
        """Return the user's decoding, unless its error is too large."""
        if (found := self.code.decode(self._matrix, replied.copy())) is None:
            return None
        wanted = f"a number for each of the {len(replied)} replies"
        multipliers = self._numbers(found, "decode", wanted, lambda a: a.shape == replied.shape)
        decoding, error = self._check(replied, multipliers)
        is_sound = error <= WORST_ERROR if self.exact else decoding.error_bound < 1
        return decoding if is_sound else None

    @cached_property
    def _matrix(self) -> Array:
        n, s = self.workers, self.stragglers
        try:
            found = self.code.encoding_matrix(n, s)
        except ValueError as error:
            raise InputError(f"{self.name} has no code for n = {n}, s = {s}: {error}") from error

        def fits(matrix: Array) -> bool:
            is_table = matrix.ndim == 2 and len(matrix) == n and matrix.size > 0
            return bool(is_table and np.isfinite(matrix).all() and matrix.any(axis=0).all())

        wanted = f"{n} rows of finite numbers, with no column of zeros"
        matrix = self._numbers(found, "encoding_matrix", wanted, fits)
        matrix.flags.writeable = False
        return matrix

    def _numbers(self, found: Any, method: str, wanted: str, fits: Callable[..., bool]) -> Array:
        try:
            array = np.array(found, np.complex128 if np.iscomplexobj(found) else np.float64)
        except (TypeError, ValueError):
            array = None
        if array is None or not fits(array):
            raise InputError(f"{self.name}.{method} must return {wanted}, not {found!r:.80}")
        return array

    def _place(self) -> Array:
        """A column with fewer holders than the others is filled up with its owner."""
        held = [np.flatnonzero(column) for column in self._matrix.T]
        table = np.empty((len(held), max(map(len, held))), np.intp)
        for j, workers in enumerate(held):
            table[j, : len(workers)] = np.roll(workers, -j)
            table[j, len(workers) :] = table[j, 0]
        return table[self._deal(len(table))]

    def _copy_coefficients(self) -> Array:
        coefficients = self._matrix[self.holders, self._deal(self._matrix.shape[1])[:, None]]
        coefficients[:, 1:][self.holders[:, 1:] == self.holders[:, :1]] = 0
        return coefficients


def find_code(code: str | Code) -> type[GradientCode]:
    """Return the class of the code with this name, or one that wraps a user's code."""
    if isinstance(code, str) and code in CODES:
        return CODES[code]
    if not isinstance(code, Code):
        raise InputError(
            f"code must be one of {', '.join(CODES)}, or an instance of a subclass of Code, "
            f"not {code!r}"
        )
    if not isinstance(code.name, str) or code.name in CODES:
        raise InputError(f"a code of your own needs a name of its own, not {code.name!r}")
    return type("OwnCode", (OwnCode,), {"code": code, "name": code.name, "exact": bool(code.exact)})
