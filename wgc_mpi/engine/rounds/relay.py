"""The rounds around a large message: waiting for the workers, and seeing a plan through."""

import math
from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.relay.exchange import Exchange, Waiting
from wgc_mpi.engine.relay.plan import SERVER, rows_by_rank
from wgc_mpi.engine.relay.suspects import find_suspects
from wgc_mpi.engine.roster import ReplyBatch, Roster
from wgc_mpi.engine.rounds.round import IsStuck, Round
from wgc_mpi.rows import Array

_LOOK_FACTOR = 1.5  # by which the time since the start grows from one look to the next
_GLANCE_SECONDS = 2e-3


class Muster(Round):
    """Waits for busy workers before a message is spread, until the next round `can_spare` them.

    One that comes later gets the message from rank 0, which takes `send_seconds`. If more than s
    are missing, it pays to wait as long as that would take, except for each that `was_away` at
    the last muster too.
    """

    def __init__(
        self,
        round_id: int,
        roster: Roster,
        can_spare: Callable[[Array], bool],
        stragglers: int,
        was_away: Array,
        send_seconds: float,
    ) -> None:
        super().__init__(round_id, roster)
        self._can_spare, self._stragglers = can_spare, stragglers
        self._was_away, self._send_seconds = was_away, send_seconds
        self._could_start_at = math.inf

    def _offer(self, workers: Array) -> None:
        pass

    def _accept(self, replies: ReplyBatch) -> None:
        pass

    def _advance(self, now: float) -> bool:
        is_busy = self._roster.is_busy & ~self._roster.is_lost
        if not is_busy.any():
            return True
        if self._could_start_at == math.inf and self._can_spare(is_busy | self._roster.is_lost):
            self._could_start_at = now
        too_many = max(int((is_busy & ~self._was_away).sum()) - self._stragglers, 0)
        self._wake_at = self._could_start_at + _GLANCE_SECONDS + too_many * self._send_seconds
        return now >= self._wake_at


class RelayRound(Round):
    """Carries out a plan of transfers, and ends early if some workers hold it up or spoil it.

    From `first_look` seconds on, it asks now and then what each worker is waiting for. If the same
    `suspects` explain that twice running, `gives_up` decides. It is given them, and for how many
    looks and seconds nothing has changed.

    `cargo` is the kind of message, and `size` its length. `words` is the message if it is spread.
    """

    def __init__(
        self,
        round_id: int,
        roster: Roster,
        cargo: int,
        table: Array,
        size: int,
        words: Array | None,
        first_look: float,
        gives_up: Callable[[set[int], int, float], bool],
    ) -> None:
        super().__init__(round_id, roster)
        self._head, self._rows, self._gives_up = (cargo, size), rows_by_rank(table), gives_up
        sources, dtype = ({}, np.float64) if words is None else ({-1: words[None]}, np.uint64)
        own = self._rows.pop(SERVER)
        self.exchange = Exchange(SERVER, roster.peers, -round_id, own, sources, size, dtype)
        self._steps, self._is_mine_done = self.exchange.steps(), False
        self._workers = np.fromiter(self._rows, int)
        self.is_done = np.zeros(roster.count, bool)
        self._reports: dict[int, Waiting] = {}
        self._look_at, self._has_looked = self._started + first_look, False
        self._same_looks, self._same_since, self._missing = 0, math.inf, 0
        self.suspects: set[int] = set()
        self.complaints: dict[int, list[int]] = {}  # by receiver, the senders of wrong slices
        self.is_complete, self._ends_at = False, math.inf

    def play(self, check_signals: Callable[[], None], is_stuck: IsStuck | None = None) -> bool:
        """Give every worker its part, and play the round."""
        with closing(self._steps):
            self._order(self._rows)
            return super().play(check_signals, is_stuck)

    def _order(self, rows: dict[int, Array]) -> None:
        order = partial(protocol.make_order, protocol.RELAY, self._id)
        orders = {worker: order(own.ravel(), *self._head) for worker, own in rows.items()}
        self._roster.order_transfers(orders)

    def _offer(self, workers: Array) -> None:
        pass

    def _accept(self, replies: ReplyBatch) -> None:
        self.is_done[replies.workers] = True
        self.complaints.update(replies.attachments)

    def _note_progress(self, replies: ReplyBatch) -> None:
        self._reports.update(replies.attachments)

    def _advance(self, now: float) -> bool:
        self._is_mine_done = self._is_mine_done or next(self._steps, True) is True
        if self.exchange.wrong_senders:
            self.complaints[SERVER] = self.exchange.wrong_senders
        if self.complaints:  # more of them tell better who is to blame
            self._ends_at = self._wake_at = min(self._ends_at, now + (now - self._started))
            return now >= self._ends_at
        is_adding = self._head[0] == protocol.TOTAL
        if self._is_mine_done and (is_adding or self.is_done[self._workers].all()):
            self.is_complete = True
            return True
        if self._roster.is_lost[self._workers].any():
            return True
        if now >= self._look_at:
            if self._has_looked and self._is_held_up(now):
                return True
            self._look(now)
        self._wake_at = min(self._look_at, now + max((now - self._started) / 32, 1e-4))
        return False

    def _look(self, now: float) -> None:
        self._reports = {} if self._is_mine_done else {SERVER: self.exchange.waiting()}
        self._roster.ask_what_is_missing(self._workers[~self.is_done[self._workers]])
        self._look_at = self._started + _LOOK_FACTOR * (now - self._started)
        self._has_looked = True

    def _is_held_up(self, now: float) -> bool:
        unfinished = {SERVER, *self._workers[~self.is_done[self._workers]].tolist()}
        reports = {rank: own for rank, own in self._reports.items() if rank in unfinished}
        suspects = find_suspects(reports, unfinished - reports.keys() - {SERVER})
        self._same_looks = self._same_looks + 1 if suspects == self.suspects else 0
        missing = sum(len(own.senders) for own in reports.values())
        if not self._same_looks or missing != self._missing:
            self._same_since = now
        self.suspects, self._missing = suspects, missing
        # A sender that is done may have died since, and only one with a task is missed.
        self._order(
            {worker: np.empty(0) for worker in suspects if not self._roster.is_busy[worker]}
        )
        is_stable = bool(suspects and self._same_looks)
        return is_stable and self._gives_up(suspects, self._same_looks, now - self._same_since)
