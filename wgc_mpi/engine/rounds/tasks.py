"""The round for tasks that need no partition, such as writing shards. Rank 0 takes its share."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import numpy as np

from wgc_mpi.engine.protocol import Failure
from wgc_mpi.engine.roster import ReplyBatch, Roster
from wgc_mpi.engine.rounds.deadlines import Deadlines
from wgc_mpi.engine.rounds.in_order import InOrder
from wgc_mpi.engine.rounds.round import IsStuck, Round
from wgc_mpi.rows import Array
from wgc_mpi.threads import Task, TaskThreads

_MOST_AT_ONCE = 4  # on one rank, which bounds its memory
_MOST_AHEAD = 8  # tasks for each slot past the first open one, which bounds the waiting results
_POLL_SECONDS = 2e-3
_OVERDUE_FACTOR, _OVERDUE_GRACE_SECONDS = 3, 0.25


def count_task_slots(roster: Roster, threads: int) -> int:
    """Return about how many tasks can run at once, if all ranks have so many threads."""
    return (1 + roster.count * roster.is_remote) * min(threads, _MOST_AT_ONCE)


class TaskRound(Round):
    """Passes the results of tasks to `consume` in their order.

    An overdue task goes to a second rank, and then to rank 0, which is never lost. One that fails
    on a worker goes to rank 0 too. If it works there, the worker is to blame.
    """

    def __init__(
        self,
        round_id: int,
        roster: Roster,
        tasks: Sequence[Task[Any]],
        consume: Callable[[Any], object],
        threads: int,
    ) -> None:
        super().__init__(round_id, roster)
        self._tasks, self._results = tasks, InOrder(consume)
        self._most_ahead = _MOST_AHEAD * count_task_slots(roster, threads)
        # As takers of tasks, the threads of rank 0 are numbered after the workers.
        takers = roster.count + min(threads, _MOST_AT_ONCE)
        self._free_threads = list(range(roster.count, takers))
        self._pool = TaskThreads(len(self._free_threads))
        self._running: dict[Future, int] = {}  # the thread of each
        self._deadlines = Deadlines(len(tasks), takers, _OVERDUE_FACTOR, _OVERDUE_GRACE_SECONDS)
        self._is_done, self._began_here = np.zeros((2, len(tasks)), bool)
        self._attempts = np.zeros(len(tasks), int)
        self._failed: dict[int, tuple[int, Failure]] = {}  # by task: on which worker, and how

    def play(self, check_signals: Callable[[], None], is_stuck: IsStuck | None = None) -> bool:
        """Play the round, and end the tasks that rank 0 still has in hand."""
        with self._pool:
            return super().play(check_signals, is_stuck)

    def _offer(self, workers: Array) -> None:
        """`_advance` finds the idle workers, after rank 0 has taken its own tasks."""

    def _advance(self, now: float) -> bool:
        roster, deadlines = self._roster, self._deadlines
        deadlines.expire(now, deadlines.usual_seconds(math.inf))
        for number in self._take(len(self._free_threads), is_here=True):
            deadlines.start(thread := self._free_threads.pop(), np.array([number]), now)
            self._running[self._pool.submit(self._tasks[number])] = thread
        doubted = {worker for worker, _ in self._failed.values()}
        for worker in roster.free().tolist() if roster.is_remote else ():
            if worker not in doubted:
                count = min(roster.threads[worker], _MOST_AT_ONCE)
                if not len(numbers := self._take(count, is_here=False)):
                    break
                deadlines.start(worker, numbers, now)
                roster.order_tasks(worker, self._id, [self._tasks[number] for number in numbers])
        return self._results.passed == len(self._tasks)

    def _take(self, count: int, *, is_here: bool) -> Array:
        """Pick the first tasks that are unstarted or overdue, as later results wait for theirs."""
        near = slice(first := self._results.passed, first + self._most_ahead)
        may_take = ~self._began_here[near] if is_here else self._attempts[near] < 2
        is_open = may_take & ~self._is_done[near] & (self._deadlines.pending[near] == 0)
        numbers = first + is_open.nonzero()[0][:count]
        self._attempts[numbers] += 1
        self._began_here[numbers] |= is_here
        return numbers

    def _listen(self, timeout: float) -> ReplyBatch | None:
        is_remote = self._roster.is_remote
        ended = wait(self._running, _POLL_SECONDS if is_remote else timeout, FIRST_COMPLETED).done
        for future in ended:
            self._free_threads.append(thread := self._running.pop(future))
            [number] = self._deadlines.end(thread, self._roster.now()).tolist()
            error: Any = future.exception()
            self._enter(number, Failure(error) if error else future.result())
        if is_remote:
            return self._roster.listen(0 if self._running or ended else _POLL_SECONDS)
        return None

    def _accept(self, replies: ReplyBatch) -> None:
        for worker in replies.workers.tolist():
            numbers = self._deadlines.end(worker, replies.arrived_at).tolist()
            for number, outcome in zip(numbers, replies.attachments[worker], strict=True):
                if not isinstance(outcome, Failure):
                    self._enter(number, outcome)
                elif not self._is_done[number]:
                    self._failed[number], self._attempts[number] = (worker, outcome), 2

    def _enter(self, number: int, outcome: Any) -> None:
        if self._is_done[number]:
            return
        self._is_done[number] = True
        if (failed := self._failed.pop(number, None)) and not isinstance(outcome, Failure):
            worker, failure = failed
            cause = failure.local_cause or str(failure.error).splitlines()[-1]
            self._roster.bar(worker, f"fails at a task that others can do: {cause}")
        self._results.enter(number, outcome)
