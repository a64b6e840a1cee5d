"""The parameter server: the exact weighted sum of any statistic, whoever is slow or dead."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from wgc_mpi.console import Console, Progress
from wgc_mpi.engine import protocol
from wgc_mpi.engine.placement import TICK_SECONDS, Placement
from wgc_mpi.engine.protocol import Assignment, Query, Stage, Transport, make_order
from wgc_mpi.engine.roster import Roster, WorkerState
from wgc_mpi.engine.rounds import ItemizedRound, Question, Round, RoundRecord, SummedRound
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.statistic import Statistic
from wgc_mpi.engine.tasks import MOST_AT_ONCE, TaskRound
from wgc_mpi.rows import Array
from wgc_mpi.threads import Task

T = TypeVar("T")

# A cancellation costs a message, so it is sent only for a task that is long or long overdue.
_LONG_TASK_SECONDS = 1e-3
_OVERDUE_SECONDS = 0.02
_LONGEST_HEARTBEAT_SECONDS = 1.0
_UNDECODABLE_STREAK = 3


class Server:
    """Rank 0's handle on the workers. `check_signals` may raise to abandon a round.

    A stage, and a function to `collect`, takes a partition's data and a number of threads. Like a
    task, it may be a generator that pauses now and then.
    """

    def __init__(
        self,
        transport: Transport,
        threads: int = 1,
        console: Console | None = None,
        check_signals: Callable[[], None] = lambda: None,
    ) -> None:
        self.roster, self.threads, self.now = Roster(transport), threads, transport.now
        self.console, self._check_signals = console or Console(), check_signals
        self.last_round = RoundRecord()
        self._sum_ids, self._other_ids = itertools.count(1), itertools.count(-1, -1)
        self._serials = itertools.count()
        self._query = Query(None, np.empty(0))
        self._undecodable = 0  # rounds in a row

    @property
    def task_slots(self) -> int:
        """About how many tasks can run at once."""
        ranks = 1 + len(self.roster.workers) * self.roster.is_remote
        return ranks * min(self.threads, MOST_AT_ONCE)

    def place(
        self,
        loads: Sequence[Callable[[None, int], Any]],
        scheme: Scheme,
        introduce: Callable[[], object] | None = None,
    ) -> None:
        """Have the workers load the partitions that they hold, given a first stage for each."""
        self._scheme, self._introduce = scheme, introduce
        self._placement = Placement(self.roster, scheme, len(loads), self.console.warn)
        self._stages: list[list[Stage]] = [[] for _ in loads]
        self.refine(loads)

    def refine(self, stages: Sequence[Callable[[Any, int], Any]]) -> None:
        """Take each partition through one more stage, now and wherever it is loaded later."""
        self._stages = [
            [*chain, Stage(next(self._serials), stage)]
            for chain, stage in zip(self._stages, stages, strict=True)
        ]
        for worker in self.roster.workers:
            worker.assigned = False
            if not (worker.busy or worker.dead or worker.index is None):
                self._assign(worker, worker.index)

    def sum(self, statistic: Statistic, argument: Array, weights: Array) -> Array:
        """sum_j weights[j] * statistic(partition j, argument), from the first f replies."""
        if statistic is not self._query.statistic or (weights != self._query.weights).any():
            self._query = Query(statistic, weights.copy())
        started, must_itemize = self.now(), self._undecodable >= _UNDECODABLE_STREAK
        while True:
            question = self._ask(next(self._sum_ids), argument)
            round_: Round
            if must_itemize or question.code.itemized:
                round_ = ItemizedRound(question, self._idle())
            else:
                round_ = SummedRound(question, earliest=self._scheme.earliest)
            if self._play(round_):
                break
            if self._placement.code is question.code:
                # Any f workers hold every partition between them, so asking for each is exact.
                must_itemize = True
                self._note_undecodable()
        if not must_itemize:
            self._undecodable = 0
        self.last_round = round_.record
        self.last_round.seconds = self.now() - started
        return round_.total

    def collect(self, function: Callable[[Any, int], Any], merge: Callable[[T, T], T]) -> T:
        """Merge each partition's result in their order, taking it from whichever holder is first.

        This is for what cannot be coded, such as a set of labels or the place of an error.
        """
        self._query, started = Query(function, np.ones(len(self._stages))), self.now()
        while True:
            question = self._ask(next(self._other_ids), np.empty(0))
            if self._play(round_ := ItemizedRound(question, self._idle(), merge)):
                self.last_round = round_.record
                self.last_round.seconds = self.now() - started
                return round_.total

    def run(
        self,
        tasks: Sequence[Task[T]],
        consume: Callable[[T], object],
        progress: Progress | None = None,
    ) -> None:
        """Share out tasks that any rank can do, even twice, and pass their results on in order."""
        round_id, done = next(self._other_ids), itertools.count(1)

        def pass_on(result: T) -> None:
            consume(result)
            if progress:
                progress.show(next(done))

        TaskRound(self.roster, round_id, tasks, pass_on).play(self.threads, self._check_signals)

    def map(self, tasks: Sequence[Task[T]]) -> list[T]:
        results: list[T] = []
        self.run(tasks, results.append)
        return results

    def _ask(self, round_id: int, argument: Array) -> Question:
        self._placement.readmit()
        return Question(round_id, argument, self._placement.code, self.now())

    def _idle(self) -> list[int]:
        members = enumerate(self._placement.members)
        return [index for index, w in members if w.assigned and not (w.busy or w.dead)]

    def _play(self, round_: Round) -> bool:
        """Whether the round came to its end. If not, it has to be asked again."""
        placement, is_complete = self._placement, False
        idle: Iterable[WorkerState] = placement.members
        try:
            while True:
                self._check_signals()
                self._employ(idle, round_)
                idle = self._listen(round_, min(round_.deadline - self.now(), TICK_SECONDS))
                now = self.now()
                if is_complete := round_.is_complete(now):
                    return True
                if now >= round_.deadline:
                    if not round_.escalate(now):
                        return False
                    idle = placement.members
                if placement.rebuild_if_stuck(now):
                    return False
        finally:
            is_short = is_complete and round_.record.compute_seconds <= _LONG_TASK_SECONDS
            self.roster.cancel_tasks(self.now() - _OVERDUE_SECONDS if is_short else math.inf)

    def _employ(self, workers: Iterable[WorkerState], round_: Round) -> None:
        now, query = self.now(), self._query
        for worker in workers:
            if worker.busy or worker.dead or worker.index is None:
                continue
            if not worker.assigned:
                self._assign(worker, worker.index)
            elif (task := round_.task_for(worker.index, now)) is not None:
                attachment = None
                if worker.query is not query:
                    held = self._placement.code.shares[worker.index].partitions
                    attachment, worker.query = Query(query.statistic, query.weights[held]), query
                self.roster.order(worker, task, attachment)

    def _listen(self, round_: Round, timeout: float) -> list[WorkerState]:
        """Pass this round's replies to it, drop late ones, and return who was heard."""
        replies, round_id = self.roster.listen(timeout), round_.question.round_id
        try:
            for reply in replies:
                worker, kind = reply.worker, reply.kind
                if kind == protocol.FAILED and reply.round_id in (round_id, 0):
                    raise reply.attachment.error
                if reply.round_id == round_id and kind in (protocol.RESULT, protocol.ITEM):
                    assert worker.index is not None
                    round_.accept(reply, worker.index)
                elif kind in (protocol.RESULT, protocol.GAVE_UP):
                    round_.record.late[worker.rank] = reply.arrived_at - worker.ordered_at
        finally:
            for reply in replies:
                self.roster.release(reply)
        return [reply.worker for reply in replies]

    def _assign(self, worker: WorkerState, index: int) -> None:
        share, scheme = self._placement.code.shares[index], self._scheme
        assignment = Assignment(
            {j: self._stages[j] for j in share.partitions.tolist()},
            share.coefficients,
            share.owned,
            scheme.delays,
            min(scheme.worker_timeout / 4, _LONGEST_HEARTBEAT_SECONDS),
            self._introduce,
        )
        self.roster.order(worker, make_order(protocol.ASSIGN), assignment)
        worker.assigned, worker.query = True, None

    def _note_undecodable(self) -> None:
        self._undecodable += 1
        if self._undecodable == _UNDECODABLE_STREAK:
            code = self._placement.code
            self.console.warn(
                f"the code is too ill-conditioned at n = {code.workers}, s = {code.stragglers}; "
                "going on with uncoded partitions, which is exact. "
                "--code staggered or binary suits this size better"
            )
