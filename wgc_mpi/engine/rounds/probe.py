"""A round that tells bad data from bad nodes: can any worker at all read this partition?"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.placement import TICK_SECONDS
from wgc_mpi.engine.protocol import KIND, ROUND, Failure, make_order
from wgc_mpi.engine.roster import Roster
from wgc_mpi.threads import Steps, steps_of


def run_stages(stages: Sequence[Callable[[Any, int], Any]]) -> Steps[Any]:
    data = None
    for stage in stages:
        data = yield from steps_of(partial(stage, data, 1))
    return data


def can_anyone_read(
    stages: Sequence[Callable[[Any, int], Any]],
    roster: Roster,
    round_id: int,
    timeout: float,
    check_signals: Callable[[], None],
) -> bool:
    """To hand it on by rebuilding the code would use up the workers a few at a time."""
    order, is_unasked = make_order(protocol.RUN, round_id), np.ones(roster.count, bool)
    roster.cancel_tasks(np.inf)
    while True:
        check_signals()
        idle = roster.free(np.flatnonzero(is_unasked))
        roster.order(idle, order, [[partial(_try, stages)]] * len(idle))
        is_unasked[idle] = False
        is_heard = roster.now() - roster.heard_at <= timeout
        if not (roster.is_busy & ~roster.is_lost & is_heard).any():
            return False
        if replies := roster.listen(TICK_SECONDS):
            kinds, rounds = replies.headers[:, KIND], replies.headers[:, ROUND]
            for worker in replies.workers[(kinds == protocol.RESULT) & (rounds == round_id)]:
                outcome = replies.attachments[worker][0]
                if not (isinstance(outcome, Failure) and outcome.local_cause):
                    return True


def _try(stages: Sequence[Callable[[Any, int], Any]]) -> Steps[None]:
    yield from run_stages(stages)
