"""A round of tasks that need no partition, such as writing shards. Rank 0 takes its share."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.placement import TICK_SECONDS
from wgc_mpi.engine.protocol import KIND, ROUND, SUBJECT, Failure, make_order
from wgc_mpi.engine.roster import Fault, Roster
from wgc_mpi.engine.rounds.ledger import InOrder
from wgc_mpi.threads import Task, TaskThreads

MOST_AT_ONCE = 4  # on one rank, which bounds its memory
_POLL_SECONDS = 2e-3
# A task is overdue once it has taken so many times the usual time, and so many seconds more.
_OVERDUE_FACTOR, _OVERDUE_SECONDS = 3, 0.25


class TaskRound:
    """An overdue task goes to a second rank, and then to rank 0, which is never lost.

    One that fails on a worker goes to rank 0 too. If it works there, the worker is to blame.
    """

    def __init__(
        self,
        roster: Roster,
        round_id: int,
        tasks: Sequence[Task[Any]],
        consume: Callable[[Any], Any],
    ) -> None:
        self._roster, self._round_id, self._tasks = roster, round_id, tasks
        self._results = InOrder(consume)
        self._unstarted = deque(range(len(tasks)))
        self._attempts: dict[int, list[float]] = {}  # when each attempt at an open task began
        self._durations: deque[float] = deque(maxlen=25)
        self._here: dict[Future, int] = {}
        self._away: dict[int, list[int]] = {}
        self._failed: dict[int, tuple[int, Failure]] = {}  # by task: on which worker, and how

    def play(self, threads: int, check_signals: Callable[[], None]) -> None:
        threads, roster = min(threads, MOST_AT_ONCE), self._roster
        with TaskThreads(threads) as pool:
            try:
                while self._results.passed < len(self._tasks):
                    check_signals()
                    for number in self._take(threads - len(self._here), is_here=True):
                        self._here[pool.submit(self._tasks[number])] = number
                    if roster.is_remote:
                        self._hand_out()
                    timeout = _POLL_SECONDS if roster.is_remote else TICK_SECONDS
                    for future in wait(self._here, timeout, FIRST_COMPLETED).done:
                        error: Any = future.exception()
                        outcome = Failure(error) if error else future.result()
                        self._enter(self._here.pop(future), outcome)
                    if roster.is_remote:
                        self._listen(0 if self._here else _POLL_SECONDS)
            finally:
                roster.cancel_tasks(math.inf)

    def _hand_out(self) -> None:
        roster = self._roster
        for worker in [worker for worker in self._away if roster.is_lost[worker]]:
            self._unstarted.extendleft(reversed(self._away.pop(worker)))
        doubted = [worker for worker, _ in self._failed.values()]
        for worker in roster.free(np.delete(np.arange(roster.count), doubted)).tolist():
            if not (
                numbers := self._take(min(roster.threads[worker], MOST_AT_ONCE), is_here=False)
            ):
                return
            self._away[worker] = numbers
            tasks = [self._tasks[number] for number in numbers]
            if witness := roster.witness_for(worker):
                tasks.append(witness.testify)
            roster.order(np.array([worker]), make_order(protocol.RUN, self._round_id), [tasks])

    def _listen(self, timeout: float) -> None:
        if not (replies := self._roster.listen(timeout)):
            return
        for worker, header in zip(replies.workers.tolist(), replies.headers, strict=True):
            attachment: Any = replies.attachments.get(worker)
            if header[KIND] == protocol.FAILED and header[ROUND] in (self._round_id, 0):
                raise attachment.error
            if header[KIND] == protocol.RESULT and header[ROUND] == self._round_id:
                self._roster.threads[worker] = header[SUBJECT]
                if not self._is_believed(worker, attachment[len(self._away[worker]) :]):
                    continue
                for number, outcome in zip(self._away.pop(worker), attachment, strict=False):
                    if not isinstance(outcome, Failure):
                        self._enter(number, outcome)
                    elif number not in self._results:
                        self._failed[number] = worker, outcome

    def _is_believed(self, worker: int, testimonies: list[Any]) -> bool:
        for testimony in testimonies:
            if not isinstance(testimony, Failure):
                self._roster.hear(worker, testimony)
            elif cause := testimony.local_cause:
                self._roster.bar(worker, Fault(f"cannot use its data: {cause}"))
                return False
            else:
                raise testimony.error
        return True

    def _blame(self, number: int, outcome: Any) -> None:
        if number in self._failed and not isinstance(outcome, Failure):
            worker, failure = self._failed[number]
            cause = failure.local_cause or str(failure.error).splitlines()[-1]
            self._roster.bar(worker, Fault(f"fails at a task that others can do: {cause}"))

    def _take(self, count: int, *, is_here: bool) -> list[int]:
        """Overdue tasks come first, since later results have to wait for theirs."""
        if not count:
            return []
        now, numbers = self._roster.now(), list[int]()
        if is_here:
            numbers = sorted(self._failed.keys() - self._here.values())[:count]
        if self._durations and self._roster.is_remote:
            usual = sorted(self._durations)[len(self._durations) // 2]
            began_by = now - _OVERDUE_FACTOR * usual - _OVERDUE_SECONDS
            for number, began in self._attempts.items():
                may_repeat = number not in self._here.values() and (is_here or len(began) < 2)
                if (
                    may_repeat
                    and number not in numbers
                    and began[-1] < began_by
                    and len(numbers) < count
                ):
                    numbers.append(number)
        while self._unstarted and len(numbers) < count:
            if (number := self._unstarted.popleft()) not in self._results and number not in numbers:
                numbers.append(number)
        for number in numbers:
            self._attempts.setdefault(number, []).append(now)
        return numbers

    def _enter(self, number: int, outcome: Any) -> None:
        if number not in self._results:
            self._blame(number, outcome)
            self._failed.pop(number, None)
            self._durations.append(self._roster.now() - self._attempts.pop(number)[-1])
            self._results.enter(number, outcome)
