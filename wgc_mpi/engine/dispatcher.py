"""Rank 0's side of relaying: it makes the plans, and plans again without whoever holds one up."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.placement import Placement
from wgc_mpi.engine.relay import plan
from wgc_mpi.engine.relay.limits import least_large_bytes
from wgc_mpi.engine.relay.reserve import Reserve
from wgc_mpi.engine.relay.suspects import Disputes
from wgc_mpi.engine.roster import Roster
from wgc_mpi.engine.rounds.relay import Muster, RelayRound
from wgc_mpi.engine.rounds.round import Round
from wgc_mpi.rows import Array

_FIRST_LOOK_SECONDS, _LOOK_SECONDS_A_WORKER = 0.015, 2e-5
_FIRST_SECONDS_A_BYTE = 2e-9  # on a link, until a plan has been timed
_LONG_LOOKS = 8  # after which even many suspects are not just a slow network


class Dispatcher:
    """Spreads large messages, and has large sums added, among the workers.

    `play` plays a round, and returns False if the code had to be rebuilt meanwhile.
    """

    def __init__(
        self,
        roster: Roster,
        placement: Placement,
        play: Callable[[Round], bool],
        round_ids: Iterator[int],
        worker_timeout: float,
    ) -> None:
        self._roster, self._placement, self._play = roster, placement, play
        self._round_ids, self._timeout = round_ids, worker_timeout
        self.large_bytes = least_large_bytes(roster.count)
        self._reserve, self._disputes = Reserve(roster.count), Disputes()
        self._was_away = np.zeros(roster.count, bool)  # at the last muster
        self._quickest = math.inf  # seconds for a byte and a level, in any plan so far
        self._hold_ups = 0  # of plans for the message in hand
        self._is_last_message = False

    def held_back(self) -> tuple[Array, float] | None:
        """Return the workers that a large sum should first try to do without, and for how long."""
        if not self._reserve.wait_seconds:
            return None
        for is_held in self._reserve.choices():
            if is_held.any() and self._placement.lineup.can_spare(is_held | self._roster.is_lost):
                # The hold-up that set the wait may have spanned a suspension of the whole job.
                return is_held, min(self._reserve.wait_seconds, self._timeout / 4)
        return None

    def end_sum(self, addends: plan.Addends | None) -> None:
        """Note that a sum has ended, which was large if it has addends."""
        self._hold_ups = 0
        self._reserve.end_sum(addends.workers if addends else np.empty(0, int))

    def spread_argument(self, argument: Array) -> Array | None:
        """Spread an argument if it is large, and return which workers have it now."""
        if argument.nbytes < self.large_bytes:
            return None
        return self._spread(protocol.ARGUMENT, np.array(argument, np.float64).view(np.uint64))

    def spread_objects(self, objects: Sequence[object]) -> None:
        """Spread objects if they are large, so that the roster need only name them."""
        if self.large_bytes == math.inf:
            return
        if (words := self._roster.seal(objects)).nbytes >= self.large_bytes:
            # Workers drop the last objects for these, even if an error then ends the spreading.
            self._roster.note_spread((), np.zeros(self._roster.count, bool))
            self._roster.note_spread(objects, self._spread(protocol.OBJECTS, words))

    def spread_farewell(self, farewell: object) -> None:
        """Spread the last object. The work is done, so no loss or signal may delay or undo it."""
        self._is_last_message, self._play = True, lambda round_: round_.play(lambda: None)
        self.spread_objects([farewell])

    def spread_common(self, objects: Sequence[object]) -> None:
        """Spread objects of which each worker needs a few, if they mostly consist of the same."""
        if self.large_bytes == math.inf:
            return
        one, two = (self._roster.seal(some).nbytes for some in (objects[:1], objects[:2]))
        if one >= self.large_bytes and (two - one) * len(objects) <= 4 * one:
            self.spread_objects(objects)

    def add(self, addends: plan.Addends) -> Array | None:
        """Return the total of the sums that the workers have kept, or None to ask for them anew."""
        if self._roster.is_lost[addends.workers].any():
            return None
        table = plan.plan_adding(
            addends, size := math.prod(addends.shape), self._hubs(addends.workers)
        )
        round_ = self._carry_out(protocol.TOTAL, table, size, None, addends.workers)
        return round_.exchange.whole.reshape(addends.shape) if round_.is_complete else None

    def _spread(self, cargo: int, words: Array) -> Array:
        """Return who has got these words. Any other worker will be sent them by rank 0."""
        roster, send_seconds = self._roster, words.nbytes * self._seconds_a_byte()
        muster = partial(self._muster, self._was_away, send_seconds)
        while not muster():
            pass
        self._was_away = roster.is_busy.copy()
        has_them, is_wanted = np.zeros(roster.count, bool), np.ones(roster.count, bool)
        if held_back := self.held_back():
            is_wanted &= ~held_back[0]
        while True:
            free = self._free_members()
            if len(targets := free[is_wanted[free] & ~has_them[free]]) < 2:
                break
            table = plan.plan_spreading(words, targets, self._hubs(targets))
            round_ = self._carry_out(cargo, table, len(words), words, targets[:0])
            has_them[targets] = round_.is_done[targets]
            has_them[[rank for rank in round_.complaints if rank in targets]] = False
            if not round_.is_complete:
                is_wanted[list(round_.suspects)] = False
                muster()
        self._hold_ups = 0
        return has_them

    def _muster(self, was_away: Array, send_seconds: float) -> bool:
        """Wait for busy workers, and return False if the code had to be rebuilt meanwhile."""
        lineup, round_id = self._placement.lineup, next(self._round_ids)
        can_spare = (lambda _: True) if self._is_last_message else lineup.can_spare
        stragglers = lineup.code.stragglers
        return self._play(
            Muster(round_id, self._roster, can_spare, stragglers, was_away, send_seconds)
        )

    def _free_members(self) -> Array:
        members = self._placement.lineup.members
        return members[~(self._roster.is_busy | self._roster.is_lost)[members]]

    def _hubs(self, senders: Array) -> Array:
        """Return the idle workers, without those in reserve and accusers if that leaves any.

        A wrong sender thus meets other hubs each time, until they outvote it.
        """
        hubs = self._free_members()
        hubs = hubs if len(hubs) else senders
        is_accuser = np.isin(np.arange(self._roster.count), self._disputes.accusers())
        for is_avoided in (*self._reserve.choices(), is_accuser):
            if not is_avoided[hubs].all():
                hubs = hubs[~is_avoided[hubs]]
        return hubs

    def _seconds_a_byte(self) -> float:
        return _FIRST_SECONDS_A_BYTE if self._quickest == math.inf else self._quickest

    def _carry_out(
        self, cargo: int, table: Array, size: int, words: Array | None, senders: Array
    ) -> RelayRound:
        """Play one plan. Each hold-up doubles the patience, so that in the end one gets through."""
        roster, work = self._roster, 8 * size * (table[-1, plan.LEVEL] + 1)
        look = _FIRST_LOOK_SECONDS + _LOOK_SECONDS_A_WORKER * roster.count
        look = max(look, 2 * work * self._seconds_a_byte()) * 2.0 ** min(self._hold_ups, 30)
        gives_up, started = partial(self._gives_up, senders, roster.is_busy.copy()), roster.now()
        round_ = RelayRound(
            next(self._round_ids), roster, cargo, table, size, words, look, gives_up
        )
        self._play(round_)
        seconds = roster.now() - started
        most_wrong = max(self._placement.stragglers, 1)
        for culprit in self._disputes.settle(round_.complaints, most_wrong):
            roster.bar(culprit, "adds or passes on other numbers than it should")
        if round_.is_complete:
            self._quickest = min(self._quickest, seconds / work)
        elif round_.suspects:
            self._reserve.add(sorted(round_.suspects), seconds)
            self._hold_ups += 1
        return round_

    def _gives_up(
        self, senders: Array, was_busy: Array, suspects: set[int], looks: int, seconds: float
    ) -> bool:
        """Decide whether to plan again without these suspects, rather than wait for them."""
        roster, lineup = self._roster, self._placement.lineup
        # A silent worker would have been written off by now. One look may span a suspension.
        if seconds > 2 * self._timeout and looks > 1:
            for worker in suspects:
                roster.bar(worker, "does not get through to the other workers")
            return True
        is_suspect = np.isin(np.arange(roster.count), list(suspects))
        if not (len(suspects) == 1 or lineup.can_spare(is_suspect) or looks >= _LONG_LOOKS):
            return False
        is_away = is_suspect | roster.is_lost | (was_busy & roster.is_busy)
        return not is_suspect[senders].any() or lineup.can_spare(is_away)
