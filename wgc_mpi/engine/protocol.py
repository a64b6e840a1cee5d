"""The messages between the server and a worker.

A message is a view of float64 numbers that starts with a header, and perhaps an attached object. A
worker has at most one task outstanding, and ends it with one final reply. So no backlog forms at a
slow worker, and no send ever needs cancelling. Workers are numbered from 0, one below their ranks.
"""

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from wgc_mpi.engine.delays import Delays
from wgc_mpi.engine.relay.exchange import Peers
from wgc_mpi.rows import Array
from wgc_mpi.threads import Steps

# An order is [kind, round, first, stop, size, numbers...]. Sums count their rounds up from 1, and
# all other rounds down from -1, so that they do not shift the delays injected into the sums.
#   SUM      the coded sum of all that the worker holds
#   ADD      the plain sum of the partitions from `first` to `stop`, one after the other
#   TRIM     end the ADD in hand at `stop`, or as soon after it as can be
#   COLLECT  an object for each partition that the numbers name
#   RUN      an object for each attached task; an argument sets the seconds between heartbeats
#   RELAY    the transfers in the numbers, for a message of the kind `first` and the length `stop`
#   LOOK     say which of those transfers are missing
# The numbers of a SUM or an ADD are its argument.
ASSIGN, SUM, ADD, COLLECT, RUN, TRIM, CANCEL, STOP, RELAY, LOOK = range(10)
TOTAL, ARGUMENT, OBJECTS = range(3)  # the kinds of message that are relayed
ORDER_HEADER = 5
OWN = -1  # in place of `first`: what the assignment says
SAME_ARGUMENT = -1  # in place of `size`
read_order = struct.Struct(f"{ORDER_HEADER}d").unpack_from

# A reply is [kind, round, subject, seconds spent computing, work so far, size, kept,
# payload...]. A large sum stays with its worker: `kept` is its length, and the payload a note. All
# but ALIVE are final. READY answers ASSIGN, and RAN answers RUN; their subject is the worker's
# number of threads. Any other subject is the partition that an ADD has reached.
ALIVE, READY, RAN, RESULT, GAVE_UP, FAILED, BYE = range(7)
KIND, ROUND, SUBJECT, SECONDS, WORK, SIZE, KEPT = range(REPLY_HEADER := 7)
stamp_reply = struct.Struct(f"{REPLY_HEADER}d").pack_into

LOADING = -1  # as the subject of an ALIVE: the order needs partitions that are still spare

Message: TypeAlias = tuple[memoryview, Any]


class Stage(NamedTuple):
    """One step in loading a partition: `(what the stage before gave, threads) -> anything`."""

    serial: int  # never used twice, so a worker cannot mistake old data for new
    run: Callable[[Any, int], Any]


class InputCheck(Protocol):
    """Makes sure that a worker sees the input that rank 0 sees, before any of its results count."""

    def inspect(self) -> Steps[Any]:
        """Look at the input on a worker. What this returns is attached to an ALIVE."""

    def verify(self, worker: str, found: Any, /) -> bool:
        """On rank 0, raise to end the job, or return whether this worker need not look again."""


@dataclass(frozen=True)
class Assignment:
    """The partitions that a worker is to load, and how it is to behave."""

    stages: dict[int, Sequence[Stage]]  # by partition, first those that the worker owns
    coefficients: Array
    first_run: range  # the partitions that it adds up first
    share: float  # how many partitions an nth of them is
    delays: Delays
    heartbeat_seconds: float
    progress_seconds: float  # at least, between its notes of how far an ADD has come
    introduce: Callable[[], object] | None  # its result is attached to READY
    input_check: InputCheck | None
    spare: frozenset[int] = frozenset()  # partitions that it loads only when an order needs them


class Query(NamedTuple):
    """What the next rounds are about. It is attached to an order only when it has changed."""

    statistic: Any
    weights: Array  # in an order, only those of the worker's own partitions
    large_bytes: float = math.inf  # from which a worker keeps a sum, and sends a note


class Received(NamedTuple):
    """Stands for one of the objects that were spread last, for a worker that has them."""

    place: int


class Failure(NamedTuple):
    """An error that a worker sends in place of a result."""

    error: Exception
    # Where the node may be to blame, as for an I/O error: its cause in a line, and the partition.
    local_cause: str | None = None
    partition: int | None = None


class Arrivals(NamedTuple):
    """What one poll of the transport has brought."""

    workers: list[int]  # whose replies have come into their inboxes
    attachments: dict[int, Any]  # by worker
    deaths: list[int]


class Transport(Protocol):
    """The server's end of its links to the workers. Only `hosts` and `poll` wait."""

    workers: int
    is_remote: bool  # whether the workers are other processes
    inboxes: Array  # a row for each worker's last reply. Polling may put a wider table in its place

    @property
    def peers(self) -> Peers:
        """The server's end of the transfers of large messages."""

    @property
    def received_bytes(self) -> int:
        """All that the server has received so far."""

    @property
    def sent_bytes(self) -> int:
        """All that the server has sent so far."""

    def now(self) -> float:
        """Return the time in seconds, on a real or a simulated clock."""

    def hosts(self) -> Sequence[str]:
        """Return each worker's host, or an empty name if it has not told."""

    def send(self, workers: Sequence[int], order: memoryview, attachment: object = None) -> None:
        """Start to send an order, which must never change afterwards."""

    def expect(self, workers: Sequence[int]) -> None:
        """Let these workers' next replies come in, which may overwrite their last ones."""

    def poll(self, timeout: float) -> Arrivals | None:
        """Wait up to so many seconds for expected replies and for deaths."""

    def seal(self, objects: object) -> Array:
        """Return objects as 64-bit words, which are none where objects need not be copied."""


class Link(Protocol):
    """A worker's end of its link to the server."""

    work_seconds: float  # what a unit of work takes on a simulated clock; 0 on a real one
    longest_nap: float  # in seconds, while transfers with other workers are under way

    @property
    def peers(self) -> Peers:
        """This worker's end of the transfers of large messages."""

    def now(self) -> float:
        """Return the time in seconds, on a real or a simulated clock."""

    def has_order(self) -> bool:
        """Return whether an order is waiting."""

    def receive(self) -> Message:
        """Return the next order. Its numbers last until the next call to the link."""

    def unseal(self, words: Array) -> Any:
        """Return the objects that the server's transport has sealed."""


def make_order(
    kind: int, round_id: int = 0, numbers: ArrayLike | None = None, first: int = OWN, stop: int = 0
) -> memoryview:
    """Return an order. Without numbers, the worker's last argument stays."""
    if numbers is None:
        return np.array([kind, round_id, first, stop, SAME_ARGUMENT], np.float64).data
    header = kind, round_id, first, stop, np.size(numbers)
    return np.concatenate([header, numbers], dtype=np.float64).data


def is_local_failure(outcome: Any) -> bool:
    """Return whether this is a failure for which the worker's node may be to blame."""
    return isinstance(outcome, Failure) and outcome.local_cause is not None


def progress_seconds(workers: int) -> float:
    """Return the time between a worker's notes at which all take a tenth of the server's time."""
    return max(2e-3, 4e-5 * workers)
