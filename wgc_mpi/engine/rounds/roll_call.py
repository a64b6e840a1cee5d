"""The round for tasks that only one rank can do, as they need what it has in its memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wgc_mpi.engine.assigner import LONGEST_HEARTBEAT_SECONDS
from wgc_mpi.engine.protocol import Failure
from wgc_mpi.engine.roster import ReplyBatch, Roster
from wgc_mpi.engine.rounds.round import Round
from wgc_mpi.errors import WgcError
from wgc_mpi.rows import Array
from wgc_mpi.threads import Task, steps_of


class RollCall(Round):
    """Gives some ranks a task each, and waits until each has answered, died or timed out.

    Rank 0 does its own task on its main thread, and listens in the task's pauses.
    """

    def __init__(
        self, round_id: int, roster: Roster, tasks: Mapping[int, Task[Any]], timeout: float
    ) -> None:
        super().__init__(round_id, roster)
        self._tasks, self._timeout = tasks, timeout
        self._own = steps_of(tasks[0]) if 0 in tasks else None
        self._is_awaited = np.isin(np.arange(1, roster.count + 1), list(tasks))
        self.outcomes: dict[int, Any] = {}  # by rank: a result or a `Failure`

    def _offer(self, workers: Array) -> None:
        heartbeat = min(self._timeout / 4, LONGEST_HEARTBEAT_SECONDS)
        for worker in workers[self._is_awaited[workers]].tolist():
            self._roster.order_tasks(worker, self._id, [self._tasks[worker + 1]], heartbeat)

    def _accept(self, replies: ReplyBatch) -> None:
        self._is_awaited[replies.workers] = False
        self.outcomes |= {worker + 1: own for worker, [own] in replies.attachments.items()}

    def _advance(self, now: float) -> bool:
        if not self._own:
            return not (self._is_awaited & ~self._roster.find_stuck(now, self._timeout)).any()
        try:
            next(self._own)
        except StopIteration as end:
            self.outcomes[0], self._own = end.value, None
        except WgcError as error:
            self.outcomes[0], self._own = Failure(error), None
        if not self._own:  # Time in which rank 0 did not listen is not silence.
            self._roster.excuse_silence(self._roster.now() - now)
        return False

    def _listen(self, timeout: float) -> ReplyBatch | None:
        is_waiting = not self._own and self._is_awaited.any()
        return self._roster.listen(timeout if is_waiting else 0)
