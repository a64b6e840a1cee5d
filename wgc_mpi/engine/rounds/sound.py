"""A round that is asked again because its sum was not finite, to learn whose fault that was."""

import numpy as np

from wgc_mpi.engine.protocol import REPLY_HEADER, SIZE
from wgc_mpi.engine.roster import Replies
from wgc_mpi.engine.rounds.forecast import Paces
from wgc_mpi.engine.rounds.round import Question
from wgc_mpi.engine.rounds.stealing import StealingRound

_GRACE_SECONDS = 0.5
_NEAR_OVERFLOW = 1e200  # where an honest worker's own sum may have overflowed


class SoundRound(StealingRound):
    """A reply that is not finite counts as missing.

    The round is lost if all holders of a partition send such, as the result is then truly not
    finite. Unless it `is_patient`, it is lost too if the other holders are asleep.
    """

    def __init__(self, question: Question, paces: Paces, *, is_patient: bool) -> None:
        super().__init__(question, paces)
        self._is_patient, self._heard_at = is_patient, question.asked_at
        self.doubted = self._is_unsound = np.zeros(question.roster.count, bool)

    def accept(self, replies: Replies) -> None:
        inboxes, is_unsound = self.question.roster.transport.inboxes, self._is_unsound
        for worker, size in zip(replies.workers, replies.headers[:, SIZE], strict=True):
            is_unsound[worker] = not np.isfinite(inboxes[worker, REPLY_HEADER:][: int(size)]).all()
        self._heard_at = replies.arrived_at
        self.is_lost = bool(is_unsound[self.question.lineup.holders].all(axis=1).any())
        if len((replies := replies.where(~is_unsound[replies.workers])).workers):
            super().accept(replies)

    def advance(self, now: float) -> bool:
        is_complete, asked_at = super().advance(now), self.question.asked_at
        if self._is_unsound.any() and not (is_complete or self._is_patient):
            gives_up_at = asked_at + 3 * (self._heard_at - asked_at) + _GRACE_SECONDS
            self.deadline = min(self.deadline, gives_up_at)
            self.is_lost |= now >= gives_up_at
        return is_complete

    def culprits(self) -> list[int]:
        is_proof = np.abs(self.total).max(initial=0) < _NEAR_OVERFLOW
        return np.flatnonzero(self._is_unsound & is_proof).tolist()
