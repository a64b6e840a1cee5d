"""Random bits for each row that follow from its number, so that all holders of a row agree."""

import numpy as np

from wgc_mpi.rows import Array

_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


def as_numbers(numbers: range | Array) -> Array:
    """Return row numbers as an array of uint64."""
    if isinstance(numbers, range):
        return np.arange(numbers.start, numbers.stop, dtype=np.uint64)
    return numbers.astype(np.uint64)


def random_bits(numbers: Array, seed: int) -> Array:
    """Return 56 well-mixed bits for each of these uint64, with the constants of SplitMix64."""
    bits = numbers + np.uint64((seed + 1 << 40) % 2**63)
    for mixer in _MIXERS:
        bits *= mixer
        bits ^= bits >> np.uint64(31)
    return bits >> np.uint64(8)
