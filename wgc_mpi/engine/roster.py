"""The server's view of the workers: who owes a reply, who is silent and who is dead."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from wgc_mpi.engine import protocol
from wgc_mpi.engine.protocol import REPLY_HEADER, Transport, make_order

_CANCEL = make_order(protocol.CANCEL)


@dataclass(slots=True, eq=False)
class WorkerState:
    rank: int
    busy: bool = False  # owes a final reply
    dead: bool = False
    cancellable: bool = False
    ordered_at: float = 0.0
    heard_at: float = 0.0
    work_done: int = 0
    threads: int = 1
    introduction: Any = None
    # Kept by the server:
    index: int | None = None  # its row of B; None while it is left out of the code
    assigned: bool = False  # was sent its partitions as they are now
    query: object = None  # the last one that it was sent
    write_offs: int = 0
    barred_until: float = 0.0


class Reply(NamedTuple):
    worker: WorkerState
    kind: int
    round_id: int
    subject: int
    compute_seconds: float
    arrived_at: float
    payload: memoryview
    attachment: Any


_make_reply = partial(tuple.__new__, Reply)  # a named tuple's own constructor is Python code


class Roster:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self.now, self.is_remote = transport.now, transport.is_remote
        self.workers = [WorkerState(rank) for rank in range(1, transport.workers + 1)]
        self.deaths = 0
        self.unresponsive: list[int] = []  # ranks that did not answer their dismissal
        self._dismissed = False

    def order(self, worker: WorkerState, order: memoryview, attachment: object = None) -> None:
        """Give an idle worker an assignment or a task."""
        self._transport.expect(worker.rank)
        self._transport.send(worker.rank, order, attachment)
        worker.busy, worker.cancellable = True, order[0] != protocol.ASSIGN
        worker.ordered_at = worker.heard_at = self.now()

    def cancel_tasks(self, ordered_before: float) -> None:
        for worker in self.workers:
            if worker.cancellable and worker.ordered_at < ordered_before:
                self._transport.send(worker.rank, _CANCEL)
                worker.cancellable = False

    def listen(self, timeout: float) -> list[Reply]:
        """The replies that came in. Pass each to `release` once its payload has been used."""
        events, now, replies = self._transport.poll(timeout), self.now(), []
        for rank, message in events:
            worker = self.workers[rank - 1]
            if message is None:
                worker.dead, worker.busy, worker.cancellable = True, False, False
                self.deaths += 1
                continue
            numbers, attachment = message
            kind, round_id, subject, seconds, work, size = protocol.read_stamp(numbers)
            worker.heard_at, worker.work_done = now, int(work)
            if kind >= protocol.FIRST_FINAL_KIND:
                worker.busy = worker.cancellable = False
            if kind == protocol.READY:
                worker.threads, worker.introduction = int(subject), attachment
            payload = numbers[REPLY_HEADER : REPLY_HEADER + int(size)]
            header = int(kind), int(round_id), int(subject), seconds
            replies.append(_make_reply((worker, *header, now, payload, attachment)))
        return replies

    def release(self, reply: Reply) -> None:
        if reply.worker.busy:
            self._transport.expect(reply.worker.rank)

    def dismiss(self, farewell: object = None, patience: float = 3.0) -> None:
        """Tell everyone to stop, and wait until all have said goodbye or none has for a while."""
        if self._dismissed:
            return
        self._dismissed = True
        staying = {worker for worker in self.workers if not worker.dead}
        for worker in staying:
            if not worker.busy:
                self._transport.expect(worker.rank)
            self._transport.send(worker.rank, make_order(protocol.STOP), farewell)
        deadline = self.now() + patience
        while staying and (left := deadline - self.now()) > 0:
            for reply in self.listen(left):
                deadline = self.now() + patience
                if reply.kind == protocol.BYE:
                    staying.remove(reply.worker)
                else:
                    self._transport.expect(reply.worker.rank)
            staying = {worker for worker in staying if not worker.dead}
        self.unresponsive = sorted(worker.rank for worker in staying)
