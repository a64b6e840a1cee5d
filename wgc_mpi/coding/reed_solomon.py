"""The balanced Reed-Solomon code of Halbawi et al. (arXiv:1706.05436), with checked decoding.

Worker i has a point x_i among the n-th roots of unity. B[i, j] is the product of 1 - x_i / x_l
over the workers l that do not hold j: a polynomial in x_i of degree f - 1 with constant term 1.
Decoding interpolates it at 0.
"""

import math
from functools import cached_property

import numpy as np

from wgc_mpi.coding.code import WORST_ERROR, Decoding, GradientCode
from wgc_mpi.rows import Array

_GOOD_ERROR = 1e-13  # no second method is tried below this
_LEAST_SQUARES_FLOPS = 2e9  # above this, asking the workers again is quicker


class ReedSolomon(GradientCode):
    """The paper's code, with complex coefficients and s + 1 consecutive holders a partition."""

    name = "reed-solomon"

    def decode(self, replied: Array) -> Decoding | None:
        """Decode in closed form, or by least squares where that is impossible or inaccurate."""
        if len(replied) < self.needed and not self.covers(replied):
            return None
        best, least_error = None, WORST_ERROR
        for method in (self._interpolate, self._least_squares):
            with np.errstate(all="ignore"):
                if (multipliers := method(replied)) is None:
                    continue
            decoding, error = self._check(replied, multipliers)
            if error <= least_error:
                best, least_error = decoding, error
            if least_error <= _GOOD_ERROR:
                break
        return best

    @cached_property
    def stride(self) -> int:
        """The step between neighbours' points: x_i is root number i * stride.

        The golden angle would be ideal, but the nearest stride can be close to a simple fraction
        of n, as 381 / 1000 is to 8 / 21. Small terms in the continued fraction rule that out.
        """
        n = self.workers
        coprime = (stride for stride in range(1, n + 1) if math.gcd(stride, n) == 1)
        return min(coprime, key=lambda stride: (_term_sum(n, stride), abs(stride - 0.382 * n)))

    @cached_property
    def _factors(self) -> Array:
        """The factor 1 - x_i / x_l at index i - l, modulo n, in a form that does not cancel."""
        n = self.workers
        half_angle = np.pi * ((np.arange(n) * self.stride + n // 2) % n - n // 2) / n
        return -2j * np.sin(half_angle) * np.exp(1j * half_angle)

    def _place(self) -> Array:
        copies = self.stragglers + 1
        return np.arange(self.partitions * copies).reshape(-1, copies) % self.workers

    def _copy_coefficients(self) -> Array:
        if self.stragglers in (0, self.workers - 1):
            return np.ones(1)  # a constant column: real messages are half the size
        # The factors of all other workers multiply to n, so the few holders' factors suffice.
        earlier = np.cumprod(np.concatenate([[1], self._factors[1 : self.stragglers + 1]]))
        return self.workers / (earlier * earlier[::-1].conj())

    def _interpolate(self, replied: Array) -> Array | None:
        if len(replied) < self.needed:
            return None
        if self.coefficients.dtype.kind != "c":
            return np.full(len(replied), 1 / len(replied) if self.stragglers else 1.0)
        is_present = np.zeros(self.workers, bool)
        is_present[replied] = True
        gaps = replied - (~is_present).nonzero()[0][:, None]
        return np.multiply.reduce(self._factors[gaps], initial=1 / self.workers)

    def _least_squares(self, replied: Array) -> Array | None:
        # The placement repeats, and with it the columns of B.
        period = self.workers // math.gcd(self.workers, self.stragglers + 1)
        columns = min(period, self.partitions)
        if columns * len(replied) * min(columns, len(replied)) > _LEAST_SQUARES_FLOPS:
            return None
        transposed = np.zeros((columns, self.workers), self.coefficients.dtype)
        transposed[np.arange(columns)[:, None], self.holders[:columns]] = self.coefficients[0]
        return np.linalg.lstsq(transposed[:, replied], np.ones(columns), rcond=None)[0]


def _term_sum(numerator: int, denominator: int) -> int:
    """Return the sum of the terms of a continued fraction."""
    term, rest = divmod(numerator, denominator)
    return term + (_term_sum(denominator, rest) if rest else 0)
