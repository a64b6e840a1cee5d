"""A few numbers that stand for a partition's gradient and loss, for its holders to compare."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.statistics import Gradient, Partition
from wgc_mpi.rows import Array

_PROJECTIONS = 3
TOLERANCE = 1e-9  # instruction sets differ by about 1e-15


@dataclass(frozen=True, eq=False)
class Fingerprints:
    """Random projections of the gradient, and the loss, followed by a tolerance for each.

    Near a perfect fit a gradient is all rounding error. With `measures_noise`, the tolerance takes
    in what a tiny change of theta does to it, at the cost of a second pass.
    """

    family: Family
    units: Array  # for each entry of the gradient; zero for one that is left out
    measures_noise: bool = False

    def of(self, result: Array) -> Array:
        """From a result of `Gradient`."""
        scaled, signs = result[:-1] * self.units, np.random.default_rng(0)
        projections = [scaled @ signs.uniform(-1, 1, len(scaled)) for _ in range(_PROJECTIONS)]
        return np.array([*projections, result[-1], *(TOLERANCE * self.sizes_of(result))])

    def sizes_of(self, result: Array) -> Array:
        return np.array(
            [np.linalg.norm(result[:-1] * self.units)] * _PROJECTIONS + [abs(result[-1])]
        )

    def bind(
        self, partitions: Sequence[Partition], scales: Array, threads: int
    ) -> Callable[[memoryview, Callable[[tuple[int]], memoryview]], Iterator[int]]:
        def summation(theta: memoryview, outbox: Callable) -> Iterator[int]:
            rows = np.zeros((len(partitions), 2, _PROJECTIONS + 1))
            nudge = 1 + TOLERANCE * np.random.default_rng(1).uniform(0.5, 1.5, len(theta))
            yield 0
            for place in np.flatnonzero(scales).tolist():
                gradient = Gradient(self.family).bind([partitions[place]], np.ones(1), threads)
                result = yield from _result_of(gradient, theta)
                nudged = result
                if self.measures_noise:
                    nudged = yield from _result_of(gradient, (np.asarray(theta) * nudge).data)
                with np.errstate(all="ignore"):
                    rows[place] = self.of(result).reshape(2, -1)
                    rows[place, 1] += self.sizes_of(nudged - result)
            out = np.asarray(outbox((rows.size,)))
            out.fill(0)
            out[: rows.size] = rows.ravel()

        return summation


def _result_of(summation: Callable, theta: memoryview) -> Generator[int, None, Array]:
    """Its rows do not count as work."""
    result = np.zeros(len(theta) + 1)
    for _ in summation(theta, lambda _: result.data):
        yield 0
    return result
