"""Telling bad data from bad nodes: can any worker at all read this partition?"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from wgc_mpi.engine.protocol import is_local_failure
from wgc_mpi.engine.roster import ReplyBatch, Roster
from wgc_mpi.engine.rounds.round import Round
from wgc_mpi.rows import Array
from wgc_mpi.threads import Steps, run_stages


class Probe(Round):
    """Gives every worker the task of loading one partition, until one succeeds or all have failed.

    To hand the partition on by rebuilding the code would use up the workers a few at a time.
    """

    def __init__(
        self, round_id: int, roster: Roster, stages: Sequence[Callable[..., Any]], timeout: float
    ) -> None:
        super().__init__(round_id, roster)
        self._task, self._timeout, self.was_read = partial(_try, stages), timeout, False

    def _offer(self, workers: Array) -> None:
        for worker in workers.tolist():
            self._roster.order_tasks(worker, self._id, [self._task])

    def _accept(self, replies: ReplyBatch) -> None:
        self.was_read |= not all(is_local_failure(each) for [each] in replies.attachments.values())

    def _advance(self, now: float) -> bool:
        is_stuck = self._roster.find_stuck(now, self._timeout)
        return self.was_read or not np.any(self._roster.is_busy & ~is_stuck)


def _try(stages: Sequence[Callable[[Any, int], Any]]) -> Steps[None]:
    yield from run_stages(stages)
