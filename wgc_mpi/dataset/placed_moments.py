"""The moments of the placed partitions, with no more traffic on rank 0 than a few gradients."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from wgc_mpi.engine.server import Server
from wgc_mpi.engine.statistic import PlainStatistic
from wgc_mpi.rows import Array
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.threads import finish, steps_of

_MOST_COLLECTED_BYTES = 4 << 20  # of all partitions' moments, up to which rank 0 merges them
# A variance below this share of the mean square about the first mean is that mean's rounding error.
_ROUNDING = 1e-9


def placed_moments(
    server: Server, moments_of: Callable[[Any, int], Any], partitions: int, width: int
) -> Moments:
    """Return the moments of all partitions, given a function to `collect` that has those of one.

    Large ones are added among the workers, by the corrected two-pass algorithm: one sum finds the
    mean, and a second one the deviations from it and their squares.
    """
    if server.roster.count == 1 or 16 * width * partitions <= _MOST_COLLECTED_BYTES:
        return server.collect(moments_of, Moments.merge)

    def mean_of(terms: Callable[..., Array], argument: Array) -> tuple[float, Array]:
        statistic = PlainStatistic(partial(_weighted, moments_of, terms))
        total = server.sum_uncoded(statistic, argument, np.ones(partitions))
        return float(total[0]), total[1:] / (total[0] or 1)

    with np.errstate(over="ignore", invalid="ignore"):  # `Moments.check` reports it
        weight, mean = mean_of(_means, np.zeros(1))
        offset, square = mean_of(_deviations, mean)[1].reshape(2, width)
        variance = square - offset**2
        return Moments(weight, mean + offset, np.where(variance < _ROUNDING * square, 0, variance))


def _weighted(
    moments_of: Callable[[Any, int], Any], terms: Callable[..., Array], partition: Any, at: Array
) -> Array:
    own = finish(steps_of(partial(moments_of, partition, 1)))
    with np.errstate(over="ignore", invalid="ignore"):
        return own.weight * np.append(1, terms(own, at))


def _means(own: Moments, _: Array) -> Array:
    return own.mean


def _deviations(own: Moments, origin: Array) -> Array:
    gap = own.mean - origin
    return np.concatenate([gap, own.variance + gap**2])
