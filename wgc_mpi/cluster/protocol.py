"""The messages between the server and a worker: views of float64 arrays that start with a header.

A worker has at most one order outstanding, an assignment or a task, and ends it with one final
reply. So no backlog forms at a slow worker, and no send ever needs cancelling.
"""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from wgc_mpi.cluster.delays import Delays
from wgc_mpi.dataset.store import Block
from wgc_mpi.rows import Array

# An order is [kind, round, subject, theta...]. An assignment and a stop have an attachment,
# and the transport may use their subject.
ASSIGN, SUM, ITEMIZE, CANCEL, STOP = range(5)
ORDER_HEADER = 3
OWN_PARTITIONS = -1  # the subject of ITEMIZE, where it is not one partition
# A reply is [kind, round, subject, seconds spent computing, rows so far, payload...].
# The subject is a partition; for READY, whether the kernel is native; for FAILED, an exit status.
ALIVE, ITEM, READY, RESULT, GAVE_UP, FAILED, BYE = range(7)
FIRST_FINAL_KIND = READY
REPLY_HEADER = 5
_REPLY_FIELDS = struct.Struct(f"{REPLY_HEADER}d")
stamp_reply, read_stamp = _REPLY_FIELDS.pack_into, _REPLY_FIELDS.unpack_from
COMPUTE_SECONDS = 3
SMALLEST_INBOX = 1024  # room for the text of a failure


@dataclass(frozen=True)
class Job:
    """What stays the same for all workers throughout a run."""

    dataset: Path
    fingerprint: str
    loss: str
    classes: bool  # whether targets are class numbers
    parameters: int
    delays: Delays
    heartbeat_seconds: float


@dataclass(frozen=True)
class Holding:
    partition: int
    block: Block
    weight: float


@dataclass(frozen=True)
class Assignment:
    job: Job
    holdings: list[Holding]  # first those that the worker owns
    coefficients: Array
    owned: int


class Transport(Protocol):
    """The server's end of its links to the workers, whose ranks start at 1. Nothing blocks."""

    workers: int

    def now(self) -> float: ...

    def send(self, rank: int, order: memoryview, attachment: object = None) -> None:
        """The order must never change afterwards."""

    def expect(self, rank: int, inbox: memoryview) -> None:
        """Receive this worker's next reply into `inbox`."""

    def poll(self, timeout: float) -> list[tuple[int, bool]]:
        """Wait so long at most. Each reply gives (rank, True), and each death (rank, False)."""


def make_order(kind: int, round_id: int = 0, subject: int = 0, theta: ArrayLike = ()) -> memoryview:
    return np.concatenate([(kind, round_id, subject), theta], dtype=np.float64).data


def pack_text(text: str) -> Array:
    """Keep the end of a long text: that is where a traceback names its error."""
    encoded = text.encode(errors="replace")[-8 * (SMALLEST_INBOX - REPLY_HEADER - 1) :]
    return np.frombuffer(encoded + b"\0" * (8 - len(encoded) % 8), np.float64)


def unpack_text(reply: memoryview) -> str:
    payload = reply[REPLY_HEADER:SMALLEST_INBOX].tobytes()
    return payload.partition(b"\0")[0].decode(errors="replace")
