"""The messages between the server and a worker.

A message is a view of float64 numbers that starts with a header, and perhaps an attached object. A
worker has at most one order outstanding, and ends it with one final reply. So no backlog forms at a
slow worker, and no send ever needs cancelling.
"""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from wgc_mpi.engine.delays import Delays
from wgc_mpi.rows import Array

# An order is [kind, round, subject, size, argument...]. Sums count their rounds up from 1, and all
# other rounds down from -1, so that they do not shift the delays which are injected into the sums.
ASSIGN, SUM, ITEMIZE, COLLECT, RUN, CANCEL, STOP = range(7)
ORDER_HEADER = 4
OWN_PARTITIONS = -1  # the subject of ITEMIZE and COLLECT, where it is not one partition
# A reply is [kind, round, subject, seconds spent computing, work so far, size, payload...].
# The subject is a partition, or else the worker's number of threads.
ALIVE, ITEM, READY, RESULT, GAVE_UP, FAILED, BYE = range(7)
FIRST_FINAL_KIND = READY
REPLY_HEADER = 6
_REPLY_FIELDS = struct.Struct(f"{REPLY_HEADER}d")
stamp_reply, read_stamp = _REPLY_FIELDS.pack_into, _REPLY_FIELDS.unpack_from

Message: TypeAlias = tuple[memoryview, Any]


class Stage(NamedTuple):
    """One step in loading a partition: `(what the stage before gave, threads) -> anything`."""

    serial: int  # never used twice, so a worker cannot mistake old data for new
    run: Callable[[Any, int], Any]


@dataclass(frozen=True)
class Assignment:
    stages: dict[int, Sequence[Stage]]  # by partition, first those that the worker owns
    coefficients: Array
    owned: int
    delays: Delays
    heartbeat_seconds: float
    introduce: Callable[[], object] | None  # its result is attached to READY


class Query(NamedTuple):
    """What the next rounds are about. It is attached to an order only when it has changed."""

    statistic: Any
    weights: Array  # of the worker's own partitions


class Failure(NamedTuple):
    """In place of a result."""

    error: Exception


class Transport(Protocol):
    """The server's end of its links to the workers, whose ranks start at 1. Nothing blocks."""

    workers: int
    is_remote: bool  # whether the workers are other processes

    def now(self) -> float: ...

    def send(self, rank: int, order: memoryview, attachment: object = None) -> None:
        """The order must never change afterwards."""

    def expect(self, rank: int) -> None:
        """Let this worker's next reply come in, which may overwrite its last one."""

    def poll(self, timeout: float) -> list[tuple[int, Message | None]]:
        """Wait so long at most, and return ranks with their replies, or None for a death."""


class Link(Protocol):
    """A worker's end."""

    work_seconds: float  # what a unit of work takes on a simulated clock; 0 on a real one

    def now(self) -> float: ...

    def has_order(self) -> bool: ...

    def receive(self) -> Message: ...


def make_order(
    kind: int, round_id: int = 0, subject: int = 0, argument: ArrayLike = ()
) -> memoryview:
    header = kind, round_id, subject, np.size(argument)
    return np.concatenate([header, argument], dtype=np.float64).data
