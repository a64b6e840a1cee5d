"""The one worker loop, which serves training and preparing on every transport."""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.delays import Delays
from wgc_mpi.engine.depot import Depot
from wgc_mpi.engine.holdings import Holdings
from wgc_mpi.engine.outbox import SumOutbox
from wgc_mpi.engine.protocol import (
    ORDER_HEADER,
    OWN,
    REPLY_HEADER,
    Assignment,
    Failure,
    InputCheck,
    Link,
    Message,
    Query,
    is_local_failure,
    read_order,
    stamp_reply,
)
from wgc_mpi.engine.statistic import InTurn, Summation
from wgc_mpi.errors import OutOfMemory, Unreadable, WgcError, crash_report
from wgc_mpi.threads import Steps, Task, side_by_side, steps_of

# What the loop asks of its transport: send this reply, whose memory is reused after the next step;
# sleep so many seconds; or, with None, go on only once there is an order.
Action: TypeAlias = Message | float | None

_LOOK_SECONDS = 3e-4  # a look at the link can cost more than a small partition
_SLEEPS_A_SHARE = 16


class Worker:
    """Holds partitions and answers orders. Its transport drives it, one `Action` at a time."""

    def __init__(self, rank: int, link: Link, threads: int = 1) -> None:
        self._rank, self._link, self._threads = rank, link, threads
        self._round = self._work_done = 0
        self._heartbeat_seconds = math.inf
        self._delays: Delays | None = None
        self._holdings = Holdings(self._attempt, threads, link.now)
        self._announce_load = partial(self._note, protocol.ALIVE, protocol.LOADING)
        self._summations: dict[range | None, Any] = {}  # None stands for the coded sum
        self._outbox, self._overslept = SumOutbox(), 0.0
        self._depot = Depot(rank - 1, link, self._outbox.kept)
        # Of an ADD: the first partition that is not in its sum, as last told, and where to stop.
        self._reached = self._told = self._limit = 0
        # Not counted as computing: on a shared core, a look at the link gives way to other ranks.
        self._link_seconds = 0.0

    def run(self) -> Generator[Action, None, Any]:
        """Answer orders until dismissed, and return the server's farewell."""
        waiting = None
        while True:
            if not waiting:
                yield None
            (order, attachment), waiting = waiting or self._link.receive(), None
            kind, round_id, first, stop, size = read_order(order)
            if kind == protocol.STOP:
                yield self._note(protocol.BYE)
                self._holdings.abandon_loads()
                return self._depot.resolve(attachment)
            if kind in (protocol.CANCEL, protocol.TRIM, protocol.LOOK):
                continue
            numbers = order[ORDER_HEADER : ORDER_HEADER + int(size)]
            if kind in (protocol.SUM, protocol.ADD) and size != protocol.SAME_ARGUMENT:
                self._depot.take_argument(numbers)
            answer = self._answer(kind, int(round_id), int(first), int(stop), numbers, attachment)
            waiting = yield from self._attend(answer)

    def _attend(
        self, answer: Generator[Action, None, None]
    ) -> Generator[Action, None, Message | None]:
        """Mind the link in the answer's pauses, and return the order that cut it short, if any."""
        link = self._link
        looked_at = spoke_at = link.now()
        worked_at = spoke_at - self._link_seconds  # the same moment, in time spent computing
        self._reached = self._told = 0
        for step in answer:
            if step is not None:
                yield step
            elif (now := link.now()) - looked_at >= _LOOK_SECONDS:
                while link.has_order():
                    order, attachment = link.receive()
                    if order[0] == protocol.TRIM:
                        self._limit = int(order[3])
                    elif order[0] == protocol.LOOK:
                        yield self._note(protocol.ALIVE, attachment=self._depot.waiting())
                    else:
                        answer.close()
                        order = np.array(order).data
                        yield self._note(protocol.GAVE_UP)
                        return order, attachment
                has_news = self._told < self._reached < self._limit and (
                    now - self._link_seconds - worked_at > self._assignment.progress_seconds
                )
                if has_news or now - spoke_at > self._heartbeat_seconds:
                    yield self._note(protocol.ALIVE, self._reached)
                    spoke_at, worked_at, self._told = now, now - self._link_seconds, self._reached
                looked_at = link.now()
                self._link_seconds += looked_at - now
        return None

    def _answer(
        self,
        kind: float,
        round_id: int,
        first: int,
        stop: int,
        numbers: memoryview,
        attachment: Any,
    ) -> Generator[Action, None, None]:
        """Carry out an order. A step of None is a pause, to look whether it still stands."""
        is_new, self._round = round_id != self._round, round_id
        try:
            if kind == protocol.ASSIGN:
                yield from self._load(attachment)
                return
            if kind == protocol.RUN:
                tasks, input_check = attachment
                self._heartbeat_seconds = numbers[0] if len(numbers) else self._heartbeat_seconds
                yield from self._inspect(input_check)
                outcomes = yield from self._attempt_all(tasks)
                yield self._note(protocol.RAN, self._threads, attachment=outcomes)
                return
            if kind == protocol.RELAY:
                wrong = yield from self._depot.relay(round_id, first, stop, np.array(numbers))
                yield self._note(protocol.RESULT, attachment=wrong or None)
                return
            if attachment is not None:
                self._query = Query(self._depot.resolve(attachment[0]), *attachment[1:])
                self._summations = {}
            partitions = list(map(int, numbers)) if kind == protocol.COLLECT else []
            run = self._assignment.first_run if first == OWN else range(first, stop)
            self._limit = run.stop
            if self._outbox.kept and kind != protocol.COLLECT:
                asked = (run.start, run.stop) if kind == protocol.ADD else (OWN, 0)
                if reply := self._outbox.reply_again(*asked, round_id, self._work_done):
                    yield reply
                    return
            if self._delays and is_new and (sleep := self._delays.seconds(self._rank, round_id)):
                yield float(sleep)
                yield None
            if kind == protocol.COLLECT:
                yield from self._collect(partitions)
            else:
                yield from self._sum(run if kind == protocol.ADD else None)
        except Exception as error:
            yield self._note(protocol.FAILED, attachment=self._failure(error))

    def _load(self, assignment: Assignment) -> Iterator[Action]:
        """Load the partitions. One whose content is at fault fails the round that needs it."""
        stages = {j: self._depot.resolve(chain) for j, chain in assignment.stages.items()}
        self._assignment = assignment = replace(assignment, stages=stages)
        self._outbox.kept.clear()
        self._heartbeat_seconds = assignment.heartbeat_seconds
        self._places = {j: place for place, j in enumerate(stages)}
        self._delays = assignment.delays if assignment.delays.affects(self._rank) else None
        self._summations = {}  # They would keep the old data in memory.
        yield from self._inspect(assignment.input_check)
        if failure := (yield from self._holdings.assign(assignment)):
            yield self._note(protocol.FAILED, attachment=failure)
            return
        introduction = assignment.introduce and assignment.introduce()
        yield self._note(protocol.READY, self._threads, self._holdings.usual_seconds, introduction)

    def _inspect(self, check: InputCheck | None) -> Iterator[Action]:
        if check:
            yield self._note(protocol.ALIVE, attachment=(yield from check.inspect()))

    def _collect(self, partitions: Sequence[int]) -> Iterator[Action]:
        if failure := (yield from self._holdings.ensure_loaded(partitions, self._announce_load)):
            yield self._note(protocol.FAILED, attachment=failure)
            return
        started, outcomes = self._link.now(), list[Any]()
        for j in partitions:
            if outcomes:
                yield None
            if not isinstance(outcome := self._holdings[j], Failure):
                task = partial(self._query.statistic, outcome, self._threads)
                outcome = yield from self._attempt(task)
            if is_local_failure(outcome):
                yield self._note(protocol.FAILED, attachment=outcome._replace(partition=j))
                return
            outcomes.append(outcome)
        yield self._note(protocol.RESULT, 0, self._link.now() - started, outcomes)

    def _sum(self, run: range | None) -> Iterator[Action]:
        """Send sum_j weight_j * g_j over a run, or without one sum_j B[i, j] * weight_j * g_j."""
        if run not in self._summations:
            needed = run or compress(self._places, self._query.weights)
            may_glance = getattr(self._query.statistic, "may_glance", False)
            loading = self._holdings.ensure_loaded(needed, self._announce_load, may_glance)
            if failure := (yield from loading):
                yield self._note(protocol.FAILED, attachment=failure)
                return
        link, subject = self._link, 0
        started = link.now() - self._link_seconds
        summation = self._summations.get(run) or self._bind(run)
        is_complex = run is None and np.iscomplexobj(self._assignment.coefficients)
        self._outbox.begin(1 + is_complex, self._query.large_bytes)
        if run is None:
            has_result = yield from self._encode(summation)
        else:
            subject = yield from self._add_up(summation, run)
            has_result = subject > run.start
        seconds = max(link.now() - self._link_seconds - started, 0)
        header = protocol.RESULT, self._round, subject, seconds, self._work_done
        yield self._outbox.reply(OWN if run is None else run.start, header, has_result)

    def _encode(self, summation: Summation) -> Generator[Action, None, bool]:
        """Write the coded sum, and return whether there was anything to sum."""
        if self._delays:
            yield from self._sleep_for(int(np.count_nonzero(self._query.weights)))
        has_begun = False
        for work in summation(self._depot.argument, self._outbox.room):
            if has_begun:
                yield None
            has_begun = True
            yield from self._spend(work)
        return has_begun

    def _add_up(self, summation: InTurn, run: range) -> Generator[Action, None, int]:
        """Add up a run until told to stop, and return the first partition that is left out."""
        self._reached = self._told = run.start
        if self._limit <= run.start:
            return run.start
        current = None
        for work in summation(self._depot.argument, self._outbox.room):
            if current is not None:
                self._reached = run.start + summation.done
                yield None
                if self._reached >= self._limit:
                    return self._reached
            if summation.done != current:
                current = summation.done
                if self._delays and self._query.weights[self._places[run[current]]]:
                    yield from self._sleep_for(1)
            yield from self._spend(work)
        return run.stop

    def _spend(self, work: int) -> Sequence[float]:
        self._work_done += work
        return (work * self._link.work_seconds,) if self._link.work_seconds else ()

    def _sleep_for(self, partitions: int) -> Iterator[Action]:
        """Sleep as long as the trace says for so many partitions, with a pause for each piece."""
        if not (partitions and self._delays and self._delays.trace):
            return
        shares, link = partitions / self._assignment.share, self._link
        slices = max(round(shares * _SLEEPS_A_SHARE), 1)
        each = self._delays.trace.seconds(self._rank, self._round) * shares / slices
        for number in range(slices):
            if number:
                yield None
            # A process always sleeps a little too long, which the next sleep makes up for.
            started, wanted = link.now(), each - min(self._overslept, each / 2)
            yield wanted
            self._overslept = link.now() - started - wanted

    def _bind(self, run: range | None) -> Any:
        statistic, weights, _ = self._query
        places = [self._places[j] for j in run or self._places]
        partitions = [self._holdings[j] for j in run or self._places]
        for partition in partitions:
            if isinstance(partition, Failure):
                raise partition.error
        if run is None:
            scales = self._assignment.coefficients * weights
            summation = statistic.bind(partitions, scales, self._threads)
        else:
            # Without a thread, it works in the smallest steps, as the sleeps of a trace need.
            threads = 0 if self._delays and self._delays.trace else self._threads
            own = getattr(statistic, "bind_in_turn", None)
            summation = own and own(partitions, weights[places], threads)
            summation = summation or InTurn(statistic, partitions, weights[places], self._threads)
        self._summations[run] = summation
        return summation

    def _attempt_all(self, tasks: Sequence[Task[Any]]) -> Steps[list[Any]]:
        return side_by_side([partial(self._attempt, task) for task in tasks], self._threads)

    def _attempt(self, task: Task[Any]) -> Steps[Any]:
        try:
            return (yield from steps_of(task))
        except Exception as error:
            return self._failure(error)

    def _failure(self, error: Exception) -> Failure:
        if isinstance(error, MemoryError):
            return Failure(OutOfMemory(f"rank {self._rank} ran out of memory"), OutOfMemory.CAUSE)
        cause, is_local = str(error) or repr(error), isinstance(error, Unreadable | OSError)
        told = error if isinstance(error, WgcError) else crash_report(self._rank)
        return Failure(told, cause if is_local else None)

    def _note(
        self, kind: int, subject: int = 0, seconds: float = 0.0, attachment: object = None
    ) -> Message:
        """Return a reply without a payload."""
        reply = np.empty(REPLY_HEADER).data
        stamp_reply(reply, 0, kind, self._round, subject, seconds, self._work_done, 0, 0)
        return reply, attachment
