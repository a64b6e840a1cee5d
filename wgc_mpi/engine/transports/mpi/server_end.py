"""Rank 0's links to the workers."""

import os
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from wgc_mpi.engine.backoff import pause
from wgc_mpi.engine.protocol import REPLY_HEADER, SIZE, Arrivals
from wgc_mpi.engine.transports.envelopes import ENVELOPE, FIRST_CAPACITY, MOST_CAPACITY, Envelopes
from wgc_mpi.engine.transports.inboxes import widened
from wgc_mpi.engine.transports.mpi.peers import MpiPeers
from wgc_mpi.engine.transports.mpi.world import (
    GREETING,
    MPI,
    NAME_BYTES,
    ORDER,
    REPLY,
    abandoned_requests,
    in_blocks,
    is_over,
    require_death,
    unless_dead,
)
from wgc_mpi.processes import process_table_id
from wgc_mpi.rows import Array

_GREETING_SECONDS = 1.0  # of silence, after which the hosts that are still unknown stay so


class MpiTransport:
    """The server's end over MPI, with an Irecv for each reply: see `protocol.Transport`."""

    is_remote = True
    now = staticmethod(time.monotonic)

    def __init__(self, comm: MPI.Intracomm, residents: Sequence[object] = ()) -> None:
        self._comm, self.workers, self._envelopes = comm, comm.size - 1, Envelopes(residents)
        everyone, self.peers = range(self.workers), MpiPeers(comm)
        self._received_bytes = self._sent_bytes = 0
        self.inboxes = np.empty((self.workers, FIRST_CAPACITY))
        self._rows = [row.data for row in self.inboxes]
        self._targets = list(self._rows)  # where each receive writes, perhaps in an older table
        self._receives = [MPI.Request() for _ in everyone]
        self._capacities = [FIRST_CAPACITY] * self.workers  # of the workers' mailboxes
        self._sends: list[list[MPI.Request]] = [[] for _ in everyone]
        self._refused: list[int] = []
        self._quiet_since = time.monotonic()
        self._names = [bytearray(NAME_BYTES) for _ in everyone]
        self._greetings: list[MPI.Request] = []
        self._has_waited = False
        self._post(everyone, np.array([os.getpid(), process_table_id()], float).data, GREETING)
        for worker, name in enumerate(self._names):
            with unless_dead():
                self._greetings.append(comm.Irecv(name, worker + 1, GREETING))

    @property
    def received_bytes(self) -> int:
        """The bytes of all replies and slices that have come in."""
        return self._received_bytes + self.peers.received_bytes

    @property
    def sent_bytes(self) -> int:
        """The bytes of all orders and slices that were sent."""
        return self._sent_bytes + self.peers.sent_bytes

    def seal(self, objects: object) -> Array:
        """Return objects as 64-bit words."""
        return self._envelopes.pack(objects)

    def hosts(self) -> Sequence[str]:
        """Return the workers' hosts. The first call waits a little for those that are silent."""
        heard_at = time.monotonic()
        while True:
            before, self._greetings = self._greetings, _unfinished_of(self._greetings)
            if len(self._greetings) < len(before):
                heard_at = time.monotonic()
            waited = time.monotonic() - heard_at
            if not self._greetings or self._has_waited or waited > _GREETING_SECONDS:
                self._has_waited = True
                return [name.rstrip(b"\0").decode(errors="replace") for name in self._names]
            pause(waited)

    def send(self, workers: Sequence[int], order: memoryview, attachment: object = None) -> None:
        """Start to send an order, in an envelope if it has an attachment or is too long."""
        length, capacities = len(order), self._capacities
        if attachment is None and length <= min(
            map(capacities.__getitem__, workers), default=length
        ):
            self._post(workers, order, ORDER)
            return
        if length <= MOST_CAPACITY:
            for worker in workers:
                capacities[worker] = max(capacities[worker], length)
        for message in self._envelopes.seal(order, attachment):
            self._post(workers, message, ORDER)

    def expect(self, workers: Sequence[int]) -> None:
        """Post a receive for each of these workers."""
        self._quiet_since = time.monotonic()
        for worker in workers:
            self._receive(worker, self._rows[worker])

    def poll(self, timeout: float) -> Arrivals | None:
        """Test the receives until one brings a reply or a death, or the time is up."""
        deadline = time.monotonic() + timeout
        while True:
            workers, deaths = self._completions()
            attachments: dict[int, Any] = {}
            workers = [worker for worker in workers if self._unpack(worker, attachments)]
            if workers or deaths:
                return Arrivals(workers, attachments, deaths)
            if (now := time.monotonic()) >= deadline:
                return None
            pause(now - self._quiet_since)

    def close(self) -> None:
        """Keep the buffers of unfinished requests alive until the process ends."""
        sends = [request for own in self._sends for request in own]
        abandoned_requests.extend(_unfinished_of([*sends, *self._greetings, *self._receives]))
        abandoned_requests.extend(self.peers.unfinished())

    def _receive(self, worker: int, target: memoryview) -> None:
        self._targets[worker] = target
        try:
            self._receives[worker] = self._comm.Irecv(in_blocks(target), worker + 1, REPLY)
        except MPI.Exception as error:
            require_death(error.Get_error_class())
            self._refused.append(worker)

    def _unpack(self, worker: int, attachments: dict[int, Any]) -> bool:
        """Bring what has come into the table, and return whether that is a reply."""
        numbers = self._targets[worker]
        if numbers.format == "B":
            self._received_bytes += len(numbers)
            numbers, attachment = self._envelopes.open(numbers)
            self._targets[worker] = self._rows[worker]  # so that the bytes are freed
            if attachment is not None:
                attachments[worker] = attachment
        elif numbers[0] == ENVELOPE:
            self._quiet_since = time.monotonic()
            self._receive(worker, memoryview(bytearray(int(numbers[2]))))
            return False
        else:
            self._received_bytes += 8 * (REPLY_HEADER + int(numbers[SIZE]))
        if len(numbers) > self.inboxes.shape[1]:
            self.inboxes = widened(self.inboxes, len(numbers))
            self._rows = [row[:MOST_CAPACITY].data for row in self.inboxes]
        if numbers is not self._rows[worker]:
            self.inboxes[worker, : len(numbers)] = numbers
        return True

    def _post(self, workers: Sequence[int], message: memoryview, tag: int) -> None:
        # A request holds on to its buffer, which must outlive the send.
        isend, all_sends, content = self._comm.Isend, self._sends, in_blocks(message)
        self._sent_bytes += len(workers) * message.nbytes
        for worker in workers:
            sends = all_sends[worker]
            try:
                while sends and sends[0].Test():
                    del sends[0]
                sends.append(isend(content, worker + 1, tag))
            except MPI.Exception as error:
                require_death(error.Get_error_class())  # the receive from this rank reports it

    def _completions(self) -> tuple[list[int], list[int]]:
        """Return the workers whose receives have ended: with a message, and with their deaths."""
        if self._refused:
            return [], [self._refused.pop()]
        statuses: list[MPI.Status] = []  # a list that was used before would keep its old tail
        try:
            # Open MPI's Testsome reports what it has completed only at the next call.
            test, receives = MPI.Request.Testsome, self._receives
            return test(receives, statuses) or test(receives, statuses) or [], []
        except MPI.Exception as error:
            if error.Get_error_class() != MPI.ERR_IN_STATUS:
                raise
        # The call that reports a death also consumes other completions. Only the statuses tell.
        failed = [status for status in statuses if status.error != MPI.SUCCESS]
        for status in failed:
            require_death(MPI.Get_error_class(status.error))
        heard = [status.source - 1 for status in statuses if status.error == MPI.SUCCESS]
        return heard, [status.source - 1 for status in failed]


def _unfinished_of(requests: Sequence[MPI.Request]) -> list[MPI.Request]:
    return [request for request in requests if not is_over(request)]
