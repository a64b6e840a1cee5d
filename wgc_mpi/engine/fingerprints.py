"""A few numbers that stand for a partition's result, for its holders to compare."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from wgc_mpi.engine.holdings import Glanceable
from wgc_mpi.engine.statistic import Outbox, Statistic, Summation
from wgc_mpi.rows import Array
from wgc_mpi.threads import Task, side_by_side

TOLERANCE = 1e-9  # instruction sets differ by about 1e-15
_PAUSE = object()


@dataclass(frozen=True, eq=False)
class Fingerprints:
    """A statistic that gives a fingerprint of another one for each partition that has a scale.

    A fingerprint is a random projection of the result times each of `units`, followed by the
    tolerance of each. Near a perfect fit a gradient is all rounding error. With `measures_noise`,
    the tolerance takes in what a tiny change of the argument does, at the cost of a second pass.
    With `may_glance`, a back-up need not be loaded, so a dispute is no proof of a wrong worker.
    """

    statistic: Statistic
    units: Sequence[Array | float] = (1.0,)
    tolerance: float = TOLERANCE  # relative to the length of what is projected
    measures_noise: bool = False
    may_glance: bool = False

    @property
    def width(self) -> int:
        """The length of a fingerprint."""
        return 2 * len(self.units)

    def of(self, result: Array) -> Array:
        """Return the fingerprint of a flat result."""
        rng, projections = np.random.default_rng(0), []
        for units in self.units:
            direction = rng.uniform(-0.5, 0.5, len(result))
            direction += np.copysign(0.5, direction)  # so that every entry has a say
            projections.append((result * units) @ direction)
        return np.append(projections, self.tolerance * self._lengths_of(result))

    def bind(self, partitions: Sequence[Any], scales: Array, threads: int) -> Summation:
        """Return the summation that writes these fingerprints one after the other."""

        def summation(argument: memoryview, outbox: Outbox) -> Iterator[int]:
            rows = []
            nudge = 1 + self.tolerance * np.random.default_rng(1).uniform(0.5, 1.5, len(argument))
            yield 0
            for partition in _each(list(compress(partitions, scales)), threads):
                if partition is _PAUSE:
                    yield 0
                    continue
                own = self.statistic.bind([partition], np.ones(1), threads)
                result = nudged = yield from _result_of(own, argument)
                if self.measures_noise:
                    nudged = yield from _result_of(own, (np.asarray(argument) * nudge).data)
                with np.errstate(all="ignore"):
                    rows.append(self.of(result))
                    rows[-1][len(self.units) :] += self._lengths_of(nudged - result)
            out = np.asarray(outbox((size := len(rows) * self.width,)))
            out[:size], out[size:] = np.ravel(rows), 0

        return summation

    def _lengths_of(self, result: Array) -> Array:
        return np.array([np.linalg.norm(result * units) for units in self.units])


def _each(partitions: Sequence[Any], threads: int) -> Iterator[Any]:
    """Yield the partitions, with pauses while it glances at one on each thread."""
    for first in range(0, len(partitions), at_once := max(threads, 1)):
        turn, glanced = partitions[first : first + at_once], list[Any]()
        glances: list[Task[Any]] = [p.glance for p in turn if isinstance(p, Glanceable)]
        with closing(steps := side_by_side(glances, threads)):
            try:
                while True:
                    next(steps)
                    yield _PAUSE
            except StopIteration as end:
                glanced = end.value
        yield from (glanced.pop(0) if isinstance(p, Glanceable) else p for p in turn)


def _result_of(summation: Summation, argument: memoryview) -> Generator[int, None, Array]:
    """Run a summation into an array of its own. Its rows do not count as work."""
    arrays: list[Array] = []

    def outbox(shape: tuple[int, ...]) -> memoryview:
        arrays[:] = arrays or [np.zeros(shape).reshape(-1)]
        return arrays[0].data

    for _ in summation(argument, outbox):
        yield 0
    return arrays[0]
