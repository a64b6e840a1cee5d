"""A worker's link to rank 0."""

import os
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from wgc_mpi.engine.backoff import pause
from wgc_mpi.engine.protocol import Message
from wgc_mpi.engine.transports.envelopes import ENVELOPE, FIRST_CAPACITY, MOST_CAPACITY, Envelopes
from wgc_mpi.engine.transports.mpi.peers import MpiPeers
from wgc_mpi.engine.transports.mpi.world import (
    GREETING,
    MPI,
    NAME_BYTES,
    ORDER,
    REPLY,
    abandoned_requests,
    in_blocks,
)
from wgc_mpi.engine.worker import Worker
from wgc_mpi.errors import ServerLost
from wgc_mpi.processes import process_table_id

_EAGER_TESTS = (None,) * 50  # so many tests run back to back, with no Python in between
_LAST_TRANSFER_SECONDS = 1.0


def serve(comm: MPI.Intracomm, threads: int, residents: Sequence[object] = ()) -> Any:
    """Be a worker until dismissed, and return the server's farewell."""
    try:
        link = _Link(comm, Envelopes(residents))
        advance, send = Worker(comm.rank, link, threads).run().__next__, link.send
        while True:
            if (step := advance()) is None:
                continue
            if isinstance(step, tuple):
                send(*step)
            else:
                time.sleep(step)
    except StopIteration as end:
        link.close()
        return end.value
    except MPI.Exception as error:
        raise ServerLost(f"lost rank 0: {error}") from error


class _Link:
    """A worker's end: see `protocol.Link`."""

    work_seconds, longest_nap = 0.0, 1e-3
    now = staticmethod(time.monotonic)

    def __init__(self, comm: MPI.Intracomm, envelopes: Envelopes) -> None:
        self._comm, self._envelopes = comm, envelopes
        self.peers, self.unseal = MpiPeers(comm), envelopes.unpack
        self._server_pid, self._checked_at = 0, time.monotonic()
        self._capacity = FIRST_CAPACITY  # of the server's inbox
        self._wait(comm.Isend(MPI.Get_processor_name().encode()[:NAME_BYTES], 0, GREETING))
        self._wait(comm.Irecv(greeting := np.empty(2), 0, GREETING))
        if greeting[1] and greeting[1] == process_table_id():
            self._server_pid = int(greeting[0])
        self._open_mailbox(FIRST_CAPACITY)
        self._is_expecting = False

    def has_order(self) -> bool:
        """Return whether an order has come in."""
        if not self._is_expecting:
            self._next.Start()
            self._is_expecting = True
        return self._next.Test()

    def receive(self) -> Message:
        """Wait for the next order."""
        request, order = self._next, self._mailbox
        if not self.has_order():
            self._wait(request)
        self._is_expecting = False
        if order[0] != ENVELOPE:
            return order, None
        sealed = memoryview(bytearray(int(order[2])))
        self._wait(self._comm.Irecv(in_blocks(sealed), 0, ORDER))
        order, attachment = self._envelopes.open(sealed)
        if len(self._mailbox) < len(order) <= MOST_CAPACITY:
            request.Free()
            self._open_mailbox(len(order))
        return order, attachment

    def send(self, reply: memoryview, attachment: object) -> None:
        """Send a reply, and wait until its memory may be used again."""
        messages: Sequence[memoryview] = [reply]
        if attachment is not None or len(reply) > self._capacity:
            self._capacity = max(self._capacity, min(len(reply), MOST_CAPACITY))
            messages = self._envelopes.seal(reply, attachment)
        for message in messages:
            self._wait(self._comm.Isend(in_blocks(message), 0, REPLY))

    def close(self) -> None:
        """Free the persistent receive, and give the last transfers a moment to end."""
        self._next.Free()
        started = time.monotonic()
        while self.peers.unfinished():
            if (waited := time.monotonic() - started) > _LAST_TRANSFER_SECONDS:
                abandoned_requests.extend(self.peers.unfinished())
                return
            pause(waited)

    def _open_mailbox(self, length: int) -> None:
        self._mailbox = np.empty(length).data
        self._next = self._comm.Recv_init(self._mailbox, 0, ORDER)

    def _wait(self, request: MPI.Request) -> None:
        if any(map(request.Test, _EAGER_TESTS)):
            return
        started = time.monotonic()
        while not request.Test():
            now = time.monotonic()
            pause(now - started)
            if self._server_pid and now - max(started, self._checked_at) > 1:
                # ULFM's notice of a death does not always arrive when others died before.
                self._checked_at = now
                if not os.path.exists(f"/proc/{self._server_pid}"):
                    raise ServerLost("lost rank 0: its process has ended")
