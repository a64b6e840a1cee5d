"""The one worker loop, which serves training and preparing on every transport.

Where ranks share a core, each task starts with cold caches and a NumPy call costs as much as a
message. So a sum uses only memory views and summations that were made beforehand.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.delays import Delays
from wgc_mpi.engine.protocol import (
    ORDER_HEADER,
    REPLY_HEADER,
    Assignment,
    Failure,
    Link,
    Message,
    Query,
    Stage,
    stamp_reply,
)
from wgc_mpi.engine.statistic import Summation
from wgc_mpi.errors import WgcError, crash_report
from wgc_mpi.threads import Steps, Task, side_by_side, steps_of

# What the loop asks of its transport: send this reply, whose memory is reused after the next step;
# sleep so many seconds; or, with None, go on only once there is an order.
Step: TypeAlias = Message | float | None

_LOOK_SECONDS = 3e-4  # a look at the link can cost more than a small partition
_ALL = -1  # in place of a partition: the coded sum of them all


class Worker:
    def __init__(self, rank: int, link: Link, threads: int = 1) -> None:
        self._rank, self._link, self._threads = rank, link, threads
        self._round = self._work_done = 0
        self._heartbeat_seconds = math.inf
        self._delays: Delays | None = None
        self._stages_done: dict[int, Any] = {}  # by the serial of a partition's last stage
        self._loaded: dict[int, Any] = {}  # the same, by partition
        self._summations: dict[int, Summation] = {}
        self._memory, self._layout, self._parts = np.empty(REPLY_HEADER).data, ((), 0), 1

    def run(self) -> Generator[Step, None, Any]:
        """Answer orders until dismissed, and return the server's farewell."""
        link = self._link
        while True:
            yield None
            order, attachment = link.receive()
            if order[0] == protocol.STOP:
                yield self._note(protocol.BYE)
                return attachment
            if order[0] == protocol.CANCEL:
                continue
            looked_at = spoke_at = link.now()
            answer = self._answer(order, attachment)
            for step in answer:
                if step is not None:
                    yield step
                elif (now := link.now()) - looked_at >= _LOOK_SECONDS:
                    if link.has_order():
                        answer.close()
                        yield self._note(protocol.GAVE_UP)
                    elif now - spoke_at > self._heartbeat_seconds:
                        yield self._note(protocol.ALIVE)
                        spoke_at = now
                    looked_at = link.now()

    def _answer(self, order: memoryview, attachment: Any) -> Generator[Step, None, None]:
        """Here None is a pause, in which to look whether the order still stands."""
        kind, round_id = order[0], int(order[1])
        is_new, self._round = round_id != self._round, round_id
        try:
            if kind == protocol.ASSIGN:
                yield from self._load(attachment)
                return
            if kind == protocol.RUN:
                outcomes = yield from self._attempt_all(attachment)
                yield self._note(protocol.RESULT, self._threads, attachment=outcomes)
                return
            if attachment is not None:
                self._query: Query = attachment
                self._summations = {}
            if self._delays and is_new:
                yield float(self._delays.seconds(self._rank, round_id))
                yield None
            argument = order[ORDER_HEADER : ORDER_HEADER + int(order[3])]
            if kind == protocol.SUM:
                yield from self._sum(_ALL, protocol.RESULT, argument)
            else:
                yield from self._itemize(kind, int(order[2]), argument)
        except Exception as error:
            yield self._note(protocol.FAILED, attachment=self._failure(error))

    def _load(self, assignment: Assignment) -> Iterator[Step]:
        """A partition that fails to load is reported by the round that needs it."""
        self._assignment, stages = assignment, assignment.stages
        self._heartbeat_seconds = assignment.heartbeat_seconds
        self._delays = assignment.delays if assignment.delays.affects(self._rank) else None
        # Whatever is no longer needed must go before the new data comes.
        self._loaded, self._summations = {}, {}
        wanted = {stage.serial for chain in stages.values() for stage in chain}
        self._stages_done = {s: data for s, data in self._stages_done.items() if s in wanted}
        threads_each = max(1, self._threads // max(len(stages), 1))
        tasks = [partial(self._finish_stages, chain, threads_each) for chain in stages.values()]
        self._loaded = dict(zip(stages, (yield from self._attempt_all(tasks)), strict=True))
        introduction = assignment.introduce and assignment.introduce()
        yield self._note(protocol.READY, self._threads, attachment=introduction)

    def _finish_stages(self, chain: Sequence[Stage], threads: int) -> Steps[Any]:
        done = self._stages_done
        start = next((i + 1 for i, stage in enumerate(chain) if stage.serial in done), 0)
        data = done.pop(chain[start - 1].serial) if start else None
        for stage in chain[start:]:
            data = yield from steps_of(partial(stage.run, data, threads))
        done[chain[-1].serial] = data
        return data

    def _itemize(self, kind: float, subject: int, argument: memoryview) -> Iterator[Step]:
        owned = self._assignment.owned
        partitions = list(self._loaded)[:owned] if subject == protocol.OWN_PARTITIONS else [subject]
        for j in partitions:
            reply_kind = protocol.RESULT if j == partitions[-1] else protocol.ITEM
            if kind == protocol.ITEMIZE:
                yield from self._sum(j, reply_kind, argument)
            else:
                yield from self._collect(j, reply_kind)
            if reply_kind == protocol.ITEM:
                yield None

    def _collect(self, j: int, kind: int) -> Iterator[Step]:
        started, outcome = self._link.now(), self._loaded[j]
        if not isinstance(outcome, Failure):
            task = partial(self._query.statistic, outcome, self._threads)
            outcome = yield from self._attempt(task)
        yield self._note(kind, j, self._link.now() - started, outcome)

    def _sum(self, j: int, kind: int, argument: memoryview) -> Iterator[Step]:
        """sum_j B[i, j] * weight_j * g_j, or weight_j * g_j of one partition."""
        link = self._link
        started, summation = link.now(), self._summations.get(j) or self._bind(j)
        self._parts = 2 if j == _ALL and self._is_complex else 1
        has_begun = False
        for work in summation(argument, self._outbox):
            if has_begun:
                yield None
            has_begun = True
            self._work_done += work
            if link.work_seconds:
                yield work * link.work_seconds
        if not has_begun:
            self._outbox((0,))
        seconds, size = link.now() - started, len(self._payload)
        stamp_reply(self._reply, 0, kind, self._round, j, seconds, self._work_done, size)
        yield self._message

    def _bind(self, j: int) -> Summation:
        (statistic, weights), coefficients = self._query, self._assignment.coefficients
        self._is_complex = np.iscomplexobj(coefficients)
        if j == _ALL:
            partitions, scales = list(self._loaded.values()), coefficients * weights
        else:
            partitions, scales = [self._loaded[j]], weights[[list(self._loaded).index(j)]]
        for partition in partitions:
            if isinstance(partition, Failure):
                raise partition.error
        self._summations[j] = statistic.bind(partitions, scales, self._threads)
        return self._summations[j]

    def _outbox(self, shape: Any) -> memoryview:
        if (layout := (shape, self._parts)) != self._layout:
            size = REPLY_HEADER + self._parts * math.prod(shape)
            if len(self._memory) < size:
                self._memory = np.empty(size).data
            self._layout, self._reply = layout, self._memory[:size]
            self._payload = self._reply[REPLY_HEADER:]
            # A flat result, which is the usual one, needs no attachment to tell its shape.
            self._message = self._reply, None if len(shape) == 1 else shape
        return self._payload

    def _attempt_all(self, tasks: Sequence[Task[Any]]) -> Steps[list[Any]]:
        return side_by_side([partial(self._attempt, task) for task in tasks], self._threads)

    def _attempt(self, task: Task[Any]) -> Steps[Any]:
        try:
            return (yield from steps_of(task))
        except Exception as error:
            return self._failure(error)

    def _failure(self, error: Exception) -> Failure:
        return Failure(error if isinstance(error, WgcError) else crash_report(self._rank))

    def _note(
        self, kind: int, subject: int = 0, seconds: float = 0.0, attachment: object = None
    ) -> Message:
        """A reply without a payload."""
        reply = np.empty(REPLY_HEADER).data
        stamp_reply(reply, 0, kind, self._round, subject, seconds, self._work_done, 0)
        return reply, attachment
