"""Checksums by which each receiver tells whether a slice was added and passed on rightly.

A sum is cut into segments, and the checksum of each is a fixed random projection. That is linear,
so rank 0 can work out the checksums of every partial sum from those of the workers' own sums.
"""

from functools import lru_cache

import numpy as np

from wgc_mpi.engine.relay.limits import most_slices
from wgc_mpi.rows import Array

TOLERANCE = 1e-10  # of a checksum, as a share of the lengths of what was added
_SEGMENTS_A_SLICE = 4  # so that fewer slices than the most are still about equal
_PRIME = 2**53 - 111  # below which float64 holds every whole number
_LEAST_LENGTH = 1e-150  # squares vanish below this


def segment_bounds(size: int) -> Array:
    """Return the bounds of the segments of so many numbers. All but the last are equally long."""
    count = _SEGMENTS_A_SLICE * most_slices(8 * size)
    return np.append(np.arange(0, size, -(-size // count)), size)


def describe_sum(parts: Array) -> Array:
    """Return the note that stands for a large sum, given its real and any imaginary part as rows.

    It has each segment's checksum in the real part, in the imaginary part, and its length.
    """
    bounds = segment_bounds(parts.shape[1])
    note = np.zeros((3, len(bounds) - 1))
    with np.errstate(all="ignore"):
        for row, part in enumerate(parts):
            for column, segment in enumerate(np.split(part, bounds[1:-1])):
                note[row, column] = checksum(segment, int(bounds[1]))
                note[2, column] += np.sqrt(segment @ segment) + _LEAST_LENGTH
    return note.ravel()


def checksum(values: Array, segment_length: int) -> float:
    """Return the checksum of a run of whole segments. That of raw 64-bit words is exact."""
    if values.dtype == np.uint64:
        return float(int(values.sum()) % _PRIME)
    direction = _direction(segment_length)
    segments = (values[i : i + segment_length] for i in range(0, len(values), segment_length))
    with np.errstate(all="ignore"):
        return float(sum(segment @ direction[: len(segment)] for segment in segments))


@lru_cache(maxsize=4)
def _direction(length: int) -> Array:
    direction = np.random.default_rng(0).uniform(-0.5, 0.5, length)
    return direction + np.copysign(0.5, direction)  # so that every entry has a say
