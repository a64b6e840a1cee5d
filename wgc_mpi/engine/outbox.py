"""The memory to which a worker writes a sum, and the reply that follows from it."""

import math
from typing import NamedTuple

import numpy as np

from wgc_mpi.engine.protocol import REPLY_HEADER, ROUND, SUBJECT, WORK, Message, stamp_reply
from wgc_mpi.engine.relay.checksums import describe_sum
from wgc_mpi.rows import Array


class KeptSum(NamedTuple):
    """A large sum that waits to be added, and the note that stands for it."""

    parts: Array  # a row for its real part, and one for any imaginary part
    reply: Message


class SumOutbox:
    """A small sum is written straight into its reply. A large one is `kept`, and a note is sent."""

    def __init__(self) -> None:
        self.kept: dict[int, KeptSum] = {}  # by the first partition of a run, or by `OWN`
        self._memory, self._shape = np.empty(REPLY_HEADER).data, tuple[int, ...]()
        self.begin(1, math.inf)

    def begin(self, parts: int, large_bytes: float) -> None:
        """Prepare for a sum, which has 2 parts if it is complex, and else 1."""
        self._parts, self._large_bytes = parts, large_bytes
        self._large_sum: Array | None = None

    def room(self, shape: tuple[int, ...]) -> memoryview:
        """Return the flat memory for a sum of this shape: see `statistic.Outbox`."""
        self._shape, length = shape, math.prod(shape)
        if 8 * length >= self._large_bytes:
            # New memory each time, as slices of the last sum may still be on their way.
            if self._large_sum is None or self._large_sum.shape[1] != length:
                self._large_sum = np.empty((self._parts, length))
            return self._large_sum.reshape(-1).data
        size = REPLY_HEADER + self._parts * length
        if len(self._memory) < size:
            self._memory = np.empty(size).data
        return self._memory[REPLY_HEADER:size]

    def reply(self, key: int, header: tuple[float, ...], has_result: bool) -> Message:
        """Return the reply for the sum, given its header up to the size."""
        shape = self._shape if has_result else (0,)
        # A flat result, which is the usual one, needs no attachment to tell its shape.
        attached = None if len(shape) == 1 else shape
        parts, self._large_sum = self._large_sum, None
        if parts is None or not has_result:
            size = self._parts * math.prod(shape)
            stamp_reply(reply := self._memory[: REPLY_HEADER + size], 0, *header, size, 0)
        else:
            reply = np.append(np.empty(REPLY_HEADER), note := describe_sum(parts)).data
            stamp_reply(reply, 0, *header, len(note), parts.shape[1])
            self.kept[key] = KeptSum(parts, (reply, attached))
        return reply, attached

    def reply_again(self, key: int, subject: int, round_id: int, work: int) -> Message | None:
        """Return the note of a large sum for another round, if that very sum is still kept."""
        if key not in self.kept or (reply := self.kept[key].reply)[0][SUBJECT] != subject:
            return None
        reply[0][ROUND], reply[0][WORK] = round_id, work
        return reply
