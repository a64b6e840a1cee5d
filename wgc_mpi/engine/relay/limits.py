"""Which messages are large. The others travel straight between rank 0 and each worker."""

import math

GROUP = 16  # the most sums that one worker adds, and the most workers that it passes a slice to
_LEAST_SLICE_BYTES = 64 << 10
_FEWEST_WORKERS = 3  # with fewer, a detour would hardly spare rank 0's link
_LEAST_BYTES, _LEAST_BYTES_IN_ALL = 16 << 10, 4 << 20


def least_large_bytes(workers: int) -> float:
    """Return the size from which a message for so many workers, or from each, is relayed."""
    if workers < _FEWEST_WORKERS:
        return math.inf
    return max(_LEAST_BYTES, _LEAST_BYTES_IN_ALL / workers)


def most_slices(size: int) -> int:
    """Return into how many slices a message of so many bytes is cut, given enough workers."""
    return min(max(size // _LEAST_SLICE_BYTES, 1), GROUP)
