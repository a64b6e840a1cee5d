"""The server's view of the workers: who owes a reply, who is silent and who is dead."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wgc_mpi.cluster import protocol
from wgc_mpi.cluster.protocol import REPLY_HEADER, SMALLEST_INBOX, Transport, make_order
from wgc_mpi.errors import InputError, WgcError
from wgc_mpi.rows import Array

_CANCEL = make_order(protocol.CANCEL)


@dataclass(slots=True, eq=False)
class Peer:
    rank: int
    inbox: memoryview
    busy: bool = False  # owes a final reply
    dead: bool = False
    cancellable: bool = False
    ordered_at: float = 0.0
    heard_at: float = 0.0
    rows_processed: int = 0
    native: bool = True
    # Kept by the server:
    seat: int | None = None  # its number in the code; None while it is left out
    assigned: bool = False  # was sent its partitions in the present code
    write_offs: int = 0
    barred_until: float = 0.0


class Reply(NamedTuple):
    peer: Peer
    kind: int
    round_id: int
    subject: int
    compute_seconds: float
    arrived_at: float


class Crew:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self.now = transport.now
        self.peers = [
            Peer(rank, np.empty(SMALLEST_INBOX).data) for rank in range(1, transport.workers + 1)
        ]
        self.deaths = 0
        self.unresponsive: list[int] = []  # ranks that did not answer their dismissal
        self._dismissed = False

    def size_inboxes(self, payload: int) -> Array:
        """Make room for replies, and return the payloads: row i for rank i + 1."""
        inboxes = np.empty((len(self.peers), max(REPLY_HEADER + payload, SMALLEST_INBOX)))
        for peer, inbox in zip(self.peers, inboxes, strict=True):
            peer.inbox = inbox.data
        return inboxes[:, REPLY_HEADER:]

    def order(self, peer: Peer, order: memoryview, attachment: object = None) -> None:
        """Give an idle worker an assignment or a task."""
        self._transport.expect(peer.rank, peer.inbox)
        self._transport.send(peer.rank, order, attachment)
        peer.busy, peer.cancellable = True, attachment is None
        peer.ordered_at = peer.heard_at = self.now()

    def cancel(self, peer: Peer) -> None:
        self._transport.send(peer.rank, _CANCEL)
        peer.cancellable = False

    def listen(self, timeout: float) -> list[Reply]:
        """The replies that came in. Pass each to `release` once its payload has been used."""
        events, now, replies = self._transport.poll(timeout), self.now(), []
        for rank, alive in events:
            peer = self.peers[rank - 1]
            if not alive:
                peer.dead, peer.busy, peer.cancellable = True, False, False
                self.deaths += 1
                continue
            kind, round_id, subject, seconds, rows = protocol.read_stamp(peer.inbox)
            peer.heard_at, peer.rows_processed = now, int(rows)
            if kind >= protocol.FIRST_FINAL_KIND:
                peer.busy = peer.cancellable = False
            if kind == protocol.READY:
                peer.native = bool(subject)
            replies.append(Reply(peer, int(kind), int(round_id), int(subject), seconds, now))
        for reply in replies:
            if reply.kind == protocol.FAILED and not self._dismissed:
                for other in replies:
                    self.release(other)
                error = InputError if reply.subject == InputError.exit_status else WgcError
                raise error(protocol.unpack_text(reply.peer.inbox))
        return replies

    def release(self, reply: Reply) -> None:
        if reply.peer.busy:
            self._transport.expect(reply.peer.rank, reply.peer.inbox)

    def dismiss(self, farewell: object = None, patience: float = 3.0) -> None:
        """Tell everyone to stop, and wait until all have said goodbye or none has for a while."""
        if self._dismissed:
            return
        self._dismissed = True
        staying = {peer for peer in self.peers if not peer.dead}
        for peer in staying:
            if not peer.busy:
                self._transport.expect(peer.rank, peer.inbox)
            self._transport.send(peer.rank, make_order(protocol.STOP), [farewell])
        deadline = self.now() + patience
        while staying and (left := deadline - self.now()) > 0:
            for reply in self.listen(left):
                deadline = self.now() + patience
                if reply.kind == protocol.BYE:
                    staying.remove(reply.peer)
                else:
                    self._transport.expect(reply.peer.rank, reply.peer.inbox)
            staying = {peer for peer in staying if not peer.dead}
        self.unresponsive = sorted(peer.rank for peer in staying)
