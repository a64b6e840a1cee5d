"""Messages as bytes, for those that have an attachment or outgrow the receiver's buffer.

Such a message is announced by [ENVELOPE, its length, its bytes], and both ends then take that
length as the buffer's. Only this job's own ranks make these pickles, never a user's file.
"""

import io
import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np

from wgc_mpi.engine.protocol import Message
from wgc_mpi.rows import Array

ENVELOPE = -1
FIRST_CAPACITY = 16
# MPI counts in 32 bits. So longer numbers always travel in an envelope, and that in whole blocks.
MOST_CAPACITY, BLOCK_BYTES = 1 << 27, 1 << 12


class Envelopes:
    """Pickles messages. Every rank has its own `residents`, so only their numbers travel."""

    def __init__(self, residents: Sequence[object]) -> None:
        self._residents = residents
        self._numbers = {id(r): n for n, r in enumerate(residents) if r is not None}

    def seal(self, numbers: memoryview, attachment: object) -> tuple[memoryview, memoryview]:
        """Return the announcement of a message, and its bytes."""
        content = io.BytesIO()
        _Pickler(content, self._numbers).dump((np.asarray(numbers), attachment))
        if content.tell() > 8 * MOST_CAPACITY:
            content.write(bytes(-content.tell() % BLOCK_BYTES))
        sealed = content.getbuffer()
        return np.array([ENVELOPE, len(numbers), len(sealed)], np.float64).data, sealed

    def pack(self, objects: object) -> Array:
        """Return objects as 64-bit words, which can be cut into slices like numbers."""
        content = io.BytesIO()
        _Pickler(content, self._numbers).dump(objects)
        content.write(bytes(-content.tell() % 8))
        return np.frombuffer(content.getbuffer(), np.uint64)

    def unpack(self, words: Array) -> Any:
        """Return the objects that these words hold."""
        return _Unpickler(io.BytesIO(words.data), self._residents).load()

    def open(self, sealed: bytearray | memoryview) -> Message:
        """Return the message that these bytes hold."""
        numbers, attachment = _Unpickler(io.BytesIO(sealed), self._residents).load()
        return numbers.data, attachment


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, numbers: dict[int, int]) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._numbers = numbers

    def persistent_id(self, value: Any) -> int | None:
        """Return a resident's number, or None for any other object."""
        return self._numbers.get(id(value))


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, residents: Sequence[object]) -> None:
        super().__init__(file)
        self._residents = residents

    def persistent_load(self, number: int) -> object:
        """Return this rank's own resident."""
        return self._residents[number]
