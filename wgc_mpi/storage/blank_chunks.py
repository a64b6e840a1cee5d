"""The damage that HDF5's checksum misses: a chunk of zeros has the Fletcher-32 sum zero.

So has one whose bits are all set. Each array therefore lists the chunks that are meant to be blank.
"""

from pathlib import Path
from typing import Any

import numpy as np

from wgc_mpi.errors import Unreadable
from wgc_mpi.rows import Array

_ATTRIBUTE = "blank_chunks"


def is_blank(values: Array) -> bool:
    """Say whether the bits of these values are all zeros or all ones."""
    data = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    first = data[0]
    return bool(first in (0, 255) and (data[:256] == first).all() and (data == first).all())


def note_blank_chunks(stored: Any, are_blank: list[bool]) -> None:
    """Record with an HDF5 array which of its chunks are meant to be blank."""
    stored.attrs[_ATTRIBUTE] = np.packbits(are_blank)


def lists_blank_chunks(stored: Any) -> bool:
    """Say whether an HDF5 array has that record, which those of the first release lack."""
    return _ATTRIBUTE in stored.attrs


def has_unlisted_blank(stored: Any, values: Array, start: int = 0) -> bool:
    """Say whether these values, read from row `start` on, touch an unlisted blank chunk."""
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


def blanked(path: Path) -> Unreadable:
    """Return the error for a file in which a chunk has been blanked."""
    return Unreadable(f"{path} is damaged: a chunk has been blanked, and a checksum does not match")
