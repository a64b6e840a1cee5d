"""Any rank's links to all others, for the slices of large messages."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from wgc_mpi.engine.transports.mpi.world import FIRST_SLICE_TAG, MPI, is_over, unless_dead
from wgc_mpi.rows import Array

_TAGS = 32_000  # every MPI library has 32768


class MpiPeers:
    """Transfers over MPI: see `exchange.Peers`. One with a dead rank never ends."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm, self._status, self._tag = comm, MPI.Status(), 0
        self._requests: list[MPI.Request] = []  # each holds on to its buffer
        self.received_bytes = self.sent_bytes = 0

    def send(self, peer: int, tag: int, values: Array) -> None:
        """Start to send values. They move on whenever this rank calls MPI."""
        self.sent_bytes += values.nbytes
        with unless_dead():
            request = self._comm.Isend(values, peer + 1, self._begin(tag))
            self._requests.append(request)

    def receive(self, peer: int, tag: int, room: Array) -> Callable[[], bool]:
        """Start to receive, and return a test of whether a message has filled the room."""
        with unless_dead():
            request = self._comm.Irecv(room, peer + 1, self._begin(tag))
            self._requests.append(request)
            return partial(self._is_filled, request)
        return lambda: False

    def unfinished(self) -> list[MPI.Request]:
        """Return the transfers that are under way, and let go of the others' buffers."""
        self._requests[:] = [request for request in self._requests if not is_over(request)]
        return self._requests

    def _begin(self, tag: int) -> int:
        if tag != self._tag:  # the last plan is over, so nobody tests its requests any more
            self._tag = tag
            self.unfinished()
        return FIRST_SLICE_TAG + tag % _TAGS

    def _is_filled(self, request: MPI.Request) -> bool:
        with suppress(MPI.Exception):  # a death, which rank 0 learns of by itself
            if request and request.Test(self._status):
                self.received_bytes += (size := self._status.Get_count())
                return size > 0
        return False
