"""The server's view of the workers: who owes a reply, who is silent and who is dead.

It is kept in arrays with an entry for each worker, since a round may have thousands.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.protocol import (
    KEPT,
    KIND,
    REPLY_HEADER,
    SIZE,
    SUBJECT,
    WORK,
    Failure,
    InputCheck,
    Received,
    Transport,
    make_order,
)
from wgc_mpi.engine.relay.exchange import Waiting
from wgc_mpi.engine.statistic import unequal_shapes
from wgc_mpi.native.replies import add_replies
from wgc_mpi.rows import Array
from wgc_mpi.threads import Task

_CANCEL, _LOOK = make_order(protocol.CANCEL), make_order(protocol.LOOK)


class ReplyBatch(NamedTuple):
    """Replies that came in together. Their payloads stay in the inboxes until the next orders."""

    workers: Array
    headers: Array
    arrived_at: float
    attachments: dict[int, Any]  # by worker

    def where(self, chosen: Array | slice) -> "ReplyBatch":
        """Return some of these replies."""
        workers, attached = self.workers[chosen], self.attachments
        attached = attached and {w: attached[w] for w in workers.tolist() if w in attached}
        return ReplyBatch(workers, self.headers[chosen], self.arrived_at, attached)

    @property
    def are_kept(self) -> bool:
        """Whether these are notes of large sums, which the workers have kept."""
        return bool(self.headers[0, KEPT])

    def shape(self, parts: int = 1) -> tuple[int, ...]:
        """Return the shape of the sums, which must agree. A flat one has no attachment."""
        sizes, kept = self.headers[:, SIZE].tolist(), self.headers[:, KEPT].tolist()
        if any(kept):
            sizes = [length * parts or size for length, size in zip(kept, sizes, strict=True)]
        if not self.attachments and sizes.count(sizes[0]) == len(sizes):
            return (int(sizes[0]) // parts,)
        shapes = [
            self.attachments.get(worker, (int(size) // parts,))
            for worker, size in zip(self.workers.tolist(), sizes, strict=True)
        ]
        if len(set(shapes)) > 1:
            raise unequal_shapes(shapes)
        return shapes[0]


class Roster:
    """Sends all orders and receives all replies, and so knows the state of each worker.

    Only its own methods change that state.
    """

    def __init__(self, transport: Transport) -> None:
        self._transport, self.now, self.hosts = transport, transport.now, transport.hosts
        self.count = n = transport.workers
        self.is_remote, self.peers, self.seal = transport.is_remote, transport.peers, transport.seal
        self.is_busy = np.zeros(n, bool)  # owes a final reply
        self.is_lost = np.zeros(n, bool)  # dead, or with a fault
        self.faults: dict[int, str] = {}  # why workers that live get no more work
        # Of the faults that nobody was told of, the failure behind each, if there was one.
        self.unannounced: dict[int, Failure | None] = {}
        self.ordered_at, self.heard_at, self.work_done = np.zeros((3, n))
        self.loaded_at = np.full(n, -np.inf)  # when each last said that it holds its partitions
        self.threads = np.ones(n, int)
        self.load_seconds = np.zeros(n)  # that each takes to load a partition
        self.introductions: dict[int, Any] = {}
        self.losses = 0
        self.unresponsive: list[int] = []  # ranks that did not answer their dismissal
        self._is_dead, self._is_cancellable, self.is_relaying = np.zeros((3, n), bool)
        self.note_spread((), np.zeros(n, bool))
        self._owe_two: set[int] = set()  # final replies
        self._dismissed = False
        self.require(None)

    def require(self, check: InputCheck | None) -> None:
        """From now on, have each worker pass this check before its first task or load is used."""
        self._input_check, self._has_passed = check, np.full(self.count, not self.is_remote)

    def input_check_for(self, worker: int) -> InputCheck | None:
        """Return the check of the input, if this worker has yet to pass it."""
        return None if self._has_passed[worker] else self._input_check

    def note_spread(self, objects: Sequence[object], has_them: Array) -> None:
        """Note that these objects were spread, in place of the last ones, and who has got them."""
        self._spread_objects, self._has_spread = objects, has_them
        self._spread_places = {id(value): place for place, value in enumerate(objects)}

    def shorthand(self, worker: int, value: Any) -> Any:
        """Return what to attach for a worker: the value, or its place if the worker has it."""
        place = self._spread_places.get(id(value))
        return Received(place) if place is not None and self._has_spread[worker] else value

    def traffic(self) -> tuple[int, int]:
        """Return the bytes that rank 0 has received and sent so far."""
        return self._transport.received_bytes, self._transport.sent_bytes

    def free(self) -> Array:
        """Return the workers that can take an order."""
        return (~(self.is_busy | self.is_lost)).nonzero()[0]

    def usual_load_seconds(self) -> float:
        """Return the median time that a worker has taken to load a partition."""
        known = np.sort(self.load_seconds[self.load_seconds > 0])
        return float(known[(len(known) - 1) // 2]) if len(known) else 0.0

    def find_stuck(self, now: float, timeout: float) -> Array:
        """Return for each worker whether it is lost, or has owed a word for too long."""
        return self.is_lost | (self.is_busy & (now - self.heard_at > timeout))

    def excuse_silence(self, seconds: float) -> None:
        """Take so many seconds off every worker's silence."""
        self.heard_at[:] = np.minimum(self.heard_at + seconds, self.now())

    def bar(self, worker: int, cause: str, failure: Failure | None = None) -> None:
        """Give this worker no more work, and ignore its replies."""
        if worker not in self.faults:
            self.faults[worker], self.unannounced[worker] = cause, failure
            self.is_lost[worker] = True
            self.losses += 1

    def announce_faults(self, warn: Callable[[str], None], but_for_loading: bool = False) -> None:
        """Warn of each new fault. One in loading a partition may yet prove to be the data's."""
        for worker, failure in sorted(self.unannounced.items()):
            if not (but_for_loading and failure and failure.partition is not None):
                warn(f"{self.name(worker)} {self.faults[worker]}; going on without it")
                del self.unannounced[worker]

    def name(self, worker: int) -> str:
        """Return a worker's rank and host, for a message."""
        host = self.hosts()[worker]
        return f"rank {worker + 1} on {host}" if host else f"rank {worker + 1}"

    def order(
        self, workers: Array, order: memoryview, attachments: Sequence[object] | None = None
    ) -> None:
        """Give idle workers an assignment or a task."""
        self.is_busy[workers], self._is_cancellable[workers] = True, order[0] != protocol.ASSIGN
        self.ordered_at[workers] = self.heard_at[workers] = self.now()
        self.is_relaying[workers] = False
        self._transport.expect(listed := workers.tolist())
        if attachments is None:
            self._transport.send(listed, order)
        else:
            for worker, attachment in zip(listed, attachments, strict=True):
                self._transport.send([worker], order, attachment)

    def order_tasks(
        self, worker: int, round_id: int, tasks: list[Task[Any]], heartbeat: float = 0
    ) -> None:
        """Have an idle worker run these tasks side by side, perhaps with a new `heartbeat`."""
        attachment = tasks, self.input_check_for(worker)
        self.order(
            np.array([worker]),
            make_order(protocol.RUN, round_id, [heartbeat] if heartbeat else ()),
            [attachment],
        )

    def order_transfers(self, orders: dict[int, memoryview]) -> None:
        """Give each of these workers its own part in a plan of transfers.

        One that holds a large sum may still owe the end of a cancelled task, which is then dropped.
        """
        workers = np.fromiter(orders, int)
        self._transport.expect(workers[~self.is_busy[workers]].tolist())
        self._owe_two.update(workers[self.is_busy[workers]].tolist())
        self.is_busy[workers] = self._is_cancellable[workers] = self.is_relaying[workers] = True
        self.ordered_at[workers] = self.heard_at[workers] = self.now()
        for worker, order in orders.items():
            self._transport.send([worker], order)

    def ask_what_is_missing(self, workers: Array) -> None:
        """Have these workers say which transfers they are waiting for."""
        self._transport.send(workers.tolist(), _LOOK)

    def trim(self, worker: int, round_id: int, stop: int) -> None:
        """Tell a worker that is adding up partitions to stop before this one."""
        self._transport.send([worker], make_order(protocol.TRIM, round_id, stop=stop))

    def cancel_tasks(self) -> None:
        """Tell the busy workers to give up their tasks. Those that load partitions go on."""
        if len(workers := (self.is_busy & self._is_cancellable).nonzero()[0]):
            self._transport.send(workers.tolist(), _CANCEL)
            self._is_cancellable[workers] = False

    def listen(self, timeout: float) -> ReplyBatch | None:
        """Wait up to so many seconds for replies, and return those of workers that are not lost."""
        if (arrivals := self._transport.poll(timeout)) is None:
            return None
        listed, attachments, deaths = arrivals
        if deaths:
            self._is_dead[deaths], self.is_lost[deaths], self.is_busy[deaths] = True, True, False
            self.losses += len(deaths)
        workers, now = np.array(listed, np.int64), self.now()
        headers = self._transport.inboxes[workers, :REPLY_HEADER]
        self.heard_at[workers], self.work_done[workers] = now, headers[:, WORK]
        self.is_busy[workers], replies = False, ReplyBatch(workers, headers, now, attachments)
        if headers[:, KIND].tolist().count(protocol.RESULT) < len(listed):
            self._note_others(replies)
        if self._owe_two:
            replies = self._drop_first_of_two(replies)
            workers = replies.workers
        is_filtered = self.faults and not self._dismissed
        return replies.where(~self.is_lost[workers]) if is_filtered else replies

    def payload(self, worker: int) -> Array:
        """Return a view of the numbers in an idle worker's last reply."""
        inbox = self._transport.inboxes[worker]
        return inbox[REPLY_HEADER : REPLY_HEADER + int(inbox[SIZE])]

    def add_payloads(self, workers: Array, factors: Array, total: Array) -> None:
        """Add these idle workers' last replies to `total`, in this order: see `add_replies`."""
        add_replies(self._transport.inboxes, REPLY_HEADER, workers, factors, total)

    def dismiss(self, farewell: object = None, patience: float = 3.0) -> None:
        """Tell everyone to stop, and wait until all have said goodbye or none has for a while."""
        if self._dismissed:
            return
        self._dismissed = True
        transport, is_staying = self._transport, ~self._is_dead
        transport.expect(np.flatnonzero(is_staying & ~self.is_busy).tolist())
        for workers in (is_staying & self._has_spread, is_staying & ~self._has_spread):
            if listed := np.flatnonzero(workers).tolist():
                attached = self.shorthand(listed[0], farewell)
                transport.send(listed, make_order(protocol.STOP), attached)
        deadline = self.now() + patience
        while is_staying.any() and (left := deadline - self.now()) > 0:
            if replies := self.listen(left):
                deadline = self.now() + patience
                is_staying[replies.workers[replies.headers[:, KIND] == protocol.BYE]] = False
                is_staying &= ~self._is_dead
                heard = replies.workers
                transport.expect(heard[(is_staying & ~self.is_busy)[heard]].tolist())
        self.unresponsive = (np.flatnonzero(is_staying) + 1).tolist()

    def _drop_first_of_two(self, replies: ReplyBatch) -> ReplyBatch:
        is_first = np.isin(replies.workers, list(self._owe_two)) & ~self.is_busy[replies.workers]
        self._owe_two.difference_update(workers := replies.workers[is_first].tolist())
        self.is_busy[workers] = True
        self._transport.expect(workers)
        return replies.where(~is_first)

    def _note_others(self, replies: ReplyBatch) -> None:
        """Take in what replies other than sums say about their workers."""
        workers, kinds = replies.workers, replies.headers[:, KIND]
        self.is_busy[going_on := workers[kinds == protocol.ALIVE]] = True
        self._transport.expect(going_on.tolist())
        is_ready = kinds == protocol.READY
        self.load_seconds[workers[is_ready]] = replies.headers[is_ready, protocol.SECONDS]
        has_threads = is_ready | (kinds == protocol.RAN)
        self.threads[workers[has_threads]] = replies.headers[has_threads, SUBJECT]
        check = None if self._dismissed else self._input_check
        for worker, kind in zip(workers.tolist(), kinds.tolist(), strict=True):
            attached: Any = replies.attachments.get(worker)
            if kind == protocol.READY:
                self.introductions[worker], self.loaded_at[worker] = attached, replies.arrived_at
            elif kind == protocol.FAILED and attached.local_cause:
                self.bar(worker, f"cannot use its data: {attached.local_cause}", attached)
            elif kind == protocol.ALIVE and check and not isinstance(attached, Waiting | None):
                self._has_passed[worker] = check.verify(self.name(worker), attached)
