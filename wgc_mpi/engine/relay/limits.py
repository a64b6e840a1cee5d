"""Which messages are large. The others travel straight between rank 0 and each worker."""

import math

GROUP = 16  # the most sums that one worker adds, and the most workers that it passes a slice to
_LEAST_SLICE_BYTES = 64 << 10
_LEAST_BYTES_FOR_TWO = 256 << 20  # workers. A detour hardly spares rank 0's link, but its memory
_LEAST_BYTES, _LEAST_BYTES_IN_ALL = 16 << 10, 4 << 20


def least_large_bytes(workers: int) -> float:
    """Return the size from which a message for so many workers, or from each, is relayed."""
    if workers <= 2:
        return math.inf if workers == 1 else _LEAST_BYTES_FOR_TWO
    return max(_LEAST_BYTES, _LEAST_BYTES_IN_ALL / workers)


def most_slices(size: int) -> int:
    """Return into how many slices a message of so many bytes is cut, given enough workers."""
    return min(max(size // _LEAST_SLICE_BYTES, 1), GROUP)
