"""The server's view of the workers: who owes a reply, who is silent and who is dead.

It is kept in arrays with an entry for each worker, since a round may have thousands.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.protocol import (
    KIND,
    REPLY_HEADER,
    SUBJECT,
    WORK,
    Failure,
    Transport,
    Witness,
    make_order,
)
from wgc_mpi.rows import Array

_CANCEL = make_order(protocol.CANCEL)


class Replies(NamedTuple):
    """Some that came in together. Their payloads stay in the inboxes until the next orders."""

    workers: Array
    headers: Array
    arrived_at: float
    attachments: dict[int, Any]  # by worker

    def where(self, chosen: Array | slice) -> "Replies":
        workers, attached = self.workers[chosen], self.attachments
        attached = attached and {w: attached[w] for w in workers.tolist() if w in attached}
        return Replies(workers, self.headers[chosen], self.arrived_at, attached)


class Fault(NamedTuple):
    """Why a worker that lives gets no more work."""

    cause: str
    failure: Failure | None = None


class Roster:
    def __init__(self, transport: Transport) -> None:
        self.transport, self.now, self.is_remote = transport, transport.now, transport.is_remote
        self.count = n = transport.workers
        self.is_busy = np.zeros(n, bool)  # owes a final reply
        self.is_dead = np.zeros(n, bool)
        self.is_lost = np.zeros(n, bool)  # dead, or with a fault
        self.faults: dict[int, Fault] = {}
        self.unannounced: list[int] = []
        self.ordered_at, self.heard_at, self.work_done = np.zeros((3, n))
        self.threads = np.ones(n, int)
        self.introductions: dict[int, Any] = {}
        self.losses = 0
        self.unresponsive: list[int] = []  # ranks that did not answer their dismissal
        self._is_cancellable = np.zeros(n, bool)  # while it is busy
        self._dismissed = False
        self.require(None)

    def require(self, witness: Witness | None) -> None:
        """From now on, each worker testifies before its first task or load is used."""
        self._witness, self._has_testified = witness, np.full(self.count, not self.is_remote)

    def witness_for(self, worker: int) -> Witness | None:
        """Return the witness, if this worker has yet to testify."""
        return None if self._has_testified[worker] else self._witness

    def hear(self, worker: int, testimony: Any) -> None:
        """Have the witness judge a worker's testimony, if it gave one."""
        if self._witness and testimony is not None and not self._dismissed:
            self._has_testified[worker] = self._witness.judge(self.name(worker), testimony)

    def free(self, workers: Array) -> Array:
        return workers[~(self.is_busy | self.is_lost)[workers]]

    def bar(self, worker: int, fault: Fault) -> None:
        if worker not in self.faults:
            self.faults[worker], self.is_lost[worker] = fault, True
            self.unannounced.append(worker)
            self.losses += 1

    def announce_faults(self, warn: Callable[[str], None], but_for_loading: bool = False) -> None:
        """Once it is known that they are the workers' own, and not the data's."""
        for worker in sorted(self.unannounced):
            if not (but_for_loading and self.faults[worker].failure):
                warn(f"{self.name(worker)} {self.faults[worker].cause}; going on without it")
                self.unannounced.remove(worker)

    def name(self, worker: int) -> str:
        host = self.transport.hosts()[worker]
        return f"rank {worker + 1} on {host}" if host else f"rank {worker + 1}"

    def order(
        self, workers: Array, order: memoryview, attachments: Sequence[object] | None = None
    ) -> None:
        """Give idle workers an assignment or a task."""
        self.is_busy[workers], self._is_cancellable[workers] = True, order[0] != protocol.ASSIGN
        self.ordered_at[workers] = self.heard_at[workers] = self.now()
        self.transport.expect(listed := workers.tolist())
        if attachments is None:
            self.transport.send(listed, order)
        else:
            for worker, attachment in zip(listed, attachments, strict=True):
                self.transport.send([worker], order, attachment)

    def cancel_tasks(self, ordered_before: float) -> None:
        chosen = self.is_busy & self._is_cancellable & (self.ordered_at < ordered_before)
        if len(workers := chosen.nonzero()[0]):
            self.transport.send(workers.tolist(), _CANCEL)
            self._is_cancellable[workers] = False

    def listen(self, timeout: float) -> Replies | None:
        if (arrivals := self.transport.poll(timeout)) is None:
            return None
        listed, attachments, deaths = arrivals
        if deaths:
            self.is_dead[deaths], self.is_busy[deaths] = True, False
            self.is_lost[deaths] = True
            self.losses += len(deaths)
        workers, now = np.array(listed, np.int64), self.now()
        headers = self.transport.inboxes[workers, :REPLY_HEADER]
        self.heard_at[workers], self.work_done[workers] = now, headers[:, WORK]
        kinds = headers[:, KIND]
        if kinds.tolist().count(protocol.RESULT) == len(listed):
            self.is_busy[workers] = False
        else:
            self.is_busy[workers] = goes_on = kinds < protocol.FIRST_FINAL_KIND
            self.transport.expect(workers[goes_on].tolist())
            for place in np.flatnonzero(kinds == protocol.READY):
                self.threads[listed[place]] = headers[place, SUBJECT]
                self.introductions[listed[place]], testimony = attachments[listed[place]]
                self.hear(listed[place], testimony)
            for worker in workers[kinds == protocol.FAILED].tolist():
                if cause := (failure := attachments[worker]).local_cause:
                    self.bar(worker, Fault(f"cannot use its data: {cause}", failure))
        replies = Replies(workers, headers, now, attachments)
        is_filtered = self.faults and not self._dismissed
        return replies.where(~self.is_lost[workers]) if is_filtered else replies

    def dismiss(self, farewell: object = None, patience: float = 3.0) -> None:
        """Tell everyone to stop, and wait until all have said goodbye or none has for a while."""
        if self._dismissed:
            return
        self._dismissed = True
        transport, is_staying = self.transport, ~self.is_dead
        transport.expect(np.flatnonzero(is_staying & ~self.is_busy).tolist())
        transport.send(np.flatnonzero(is_staying).tolist(), make_order(protocol.STOP), farewell)
        deadline = self.now() + patience
        while is_staying.any() and (left := deadline - self.now()) > 0:
            if replies := self.listen(left):
                deadline = self.now() + patience
                is_staying[replies.workers[replies.headers[:, KIND] == protocol.BYE]] = False
                is_staying &= ~self.is_dead
                heard = replies.workers
                transport.expect(heard[(is_staying & ~self.is_busy)[heard]].tolist())
        self.unresponsive = (np.flatnonzero(is_staying) + 1).tolist()
