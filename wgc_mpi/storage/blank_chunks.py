"""The damage that HDF5's checksum misses: a chunk of zeros has the Fletcher-32 sum zero.

So has one whose bits are all set. Each array therefore lists the chunks that are meant to be blank.
"""

from typing import Any

import numpy as np

from wgc_mpi.rows import Array

_ATTRIBUTE = "blank_chunks"


def is_blank(values: Array) -> bool:
    data = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    first = data[0]
    return bool(first in (0, 255) and (data[:256] == first).all() and (data == first).all())


def note_blank_chunks(stored: Any, are_blank: list[bool]) -> None:
    stored.attrs[_ATTRIBUTE] = np.packbits(are_blank)


def lists_blank_chunks(stored: Any) -> bool:
    """Files of earlier releases do not."""
    return _ATTRIBUTE in stored.attrs


def has_odd_blank(stored: Any, values: Array, start: int = 0) -> bool:
    """Whether these values, read from row `start` on, lie in a blank chunk that is not listed."""
    if not (values.ndim and values.size and (chunks := stored.chunks)):
        return False
    step, listed = chunks[0], None
    for chunk in range(start // step, -(-(start + len(values)) // step)):
        if is_blank(values[max(chunk * step - start, 0) : (chunk + 1) * step - start]):
            if listed is None and lists_blank_chunks(stored):
                listed = np.unpackbits(stored.attrs[_ATTRIBUTE])
            is_meant = listed is not None and listed[chunk]
            if not is_meant and is_blank(stored[chunk * step : (chunk + 1) * step]):
                return True
    return False
