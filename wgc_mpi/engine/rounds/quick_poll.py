"""The round that asks each worker a quick question about itself, and does without the silent."""

from typing import Any

from wgc_mpi.engine import protocol
from wgc_mpi.engine.protocol import Failure, make_order
from wgc_mpi.engine.roster import ReplyBatch, Roster
from wgc_mpi.engine.rounds.round import Round
from wgc_mpi.rows import Array
from wgc_mpi.threads import Task

# The silence that ends the round: if only stragglers are missing, and otherwise.
_LULL_SECONDS, _PATIENCE_SECONDS = 0.1, 2.0


class QuickPoll(Round):
    """Has every worker run one task. `answers` has the results of those that did so in time."""

    def __init__(self, round_id: int, roster: Roster, task: Task[Any], stragglers: int) -> None:
        super().__init__(round_id, roster)
        self._task, self._stragglers, self._heard_at = task, stragglers, self._started
        self.answers: dict[int, Any] = {}

    def _offer(self, workers: Array) -> None:
        # The check of the input is left to the next order, as it may read whole files.
        attachments = [([self._task], None)] * len(workers)
        self._roster.order(workers, make_order(protocol.RUN, self._id), attachments)

    def _accept(self, replies: ReplyBatch) -> None:
        self._heard_at = replies.arrived_at
        for worker, [outcome] in replies.attachments.items():
            if not isinstance(outcome, Failure):
                self.answers[worker] = outcome

    def _advance(self, now: float) -> bool:
        missing = int((self._roster.is_busy & ~self._roster.is_lost).sum())
        wait = _LULL_SECONDS if missing <= self._stragglers else _PATIENCE_SECONDS
        self._wake_at = self._heard_at + wait
        return not missing or now >= self._wake_at
