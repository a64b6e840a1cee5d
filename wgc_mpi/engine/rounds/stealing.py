"""A round in which owners add up their runs, and idle workers take the pieces that would be late.

An owner sends one sum for the front of its run, and a helper one for each piece that it takes.
"""

import math
import time

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.protocol import SECONDS, SUBJECT, make_order
from wgc_mpi.engine.roster import Replies
from wgc_mpi.engine.rounds.forecast import LAGGING, Paces, Progress, forecast, lower_median
from wgc_mpi.engine.rounds.ordered_sum import OrderedSum
from wgc_mpi.engine.rounds.round import Question, Round, Timings, shape_of
from wgc_mpi.rows import Array

_NOTES_A_SHARE = 4  # with fewer, the server cannot tell a slow worker from one that began late
# In the usual time for a piece: by how much help must be sooner than the owner, for a piece that is
# to do and for one that is done; and how far past a perfect balance a piece may be left to come.
_LEAST_GAIN, _LEAST_GAIN_IF_DONE, _SLACK = 0.2, 1.5, 0.5
_LOOKS_A_PIECE, _MOST_LOOKS_A_PIECE = 8, 64  # the latter while replies come in
_LEAST_LOOK_SECONDS = 2e-4
_LEAST_LEARNED_SECONDS = 1e-3  # of the slowest's computing; below it, no help would come in time


def progress_seconds(workers: int) -> float:
    """Between a worker's notes, so that all of theirs take about a tenth of the server's time."""
    return max(2e-3, 4e-5 * workers)


def is_long_share(seconds: float, workers: int) -> bool:
    """Whether idle workers help at once. With short shares they wait until the round drags."""
    return _NOTES_A_SHARE * progress_seconds(workers) <= seconds < math.inf


class StealingRound(Round):
    def __init__(self, question: Question, paces: Paces) -> None:
        super().__init__(question)
        self._lineup, self._paces, n = question.lineup, paces, question.roster.count
        bounds = self._lineup.code.run_bounds
        self._firsts, self._ends = bounds[:-1], bounds[1:]
        self._sum = OrderedSum(self._lineup, question.roster.transport)
        self._progress, self._unbegun = Progress.of(self._lineup), len(self._firsts)
        self._own_order = make_order(protocol.ADD, question.round_id, question.argument)
        # For each worker: the run that it adds up, or -1, and its task's first piece.
        self._run_in_hand, self._first_in_hand = np.full((2, n), -1)
        self._is_idle, self._was_asked = np.zeros((2, n), bool)
        self._seconds, self._compute_seconds, self._pieces = np.zeros((3, n))
        self._promised: dict[int, float] = {}  # by piece, when its last helper should be done
        self._last_arrival, self._looked_at = question.asked_at, -math.inf
        self._quickest_run, self._is_dragging, self._has_news = math.inf, False, False

    def employ(self, workers: Array, now: float) -> None:
        runs = self._lineup.first_run_of[workers]
        is_own = (runs >= 0) & (self._progress.limit == self._ends)[runs]
        self._is_idle[workers] = ~is_own
        self._begin(workers[is_own], runs[is_own], self._own_order, now)

    def accept(self, replies: Replies) -> None:
        started, (workers, headers, now, _) = time.perf_counter(), replies
        runs, stops = self._run_in_hand[workers], headers[:, SUBJECT]
        pieces, seconds = stops - self._first_in_hand[workers], headers[:, SECONDS]
        self._seconds[workers] += now - self.question.roster.ordered_at[workers]
        self._compute_seconds[workers] += seconds
        self._pieces[workers] += pieces
        self._is_idle[workers], self._last_arrival, self._has_news = True, now, True
        is_whole = (runs >= 0) & (stops == self._ends[runs]) & (self._sum.summed[runs] < stops)
        if is_whole.all():
            self._accept_whole(replies, runs)
        else:
            # Whole runs go first, as a helper's piece may close the same run.
            self._accept_whole(replies.where(is_whole), runs[is_whole])
            self._accept_parts(replies.where(~is_whole), pieces[~is_whole])
        self.record.decode_seconds += time.perf_counter() - started

    def note(self, replies: Replies) -> None:
        runs, reached = self._run_in_hand[replies.workers], replies.headers[:, SUBJECT]
        is_news = (runs >= 0) & (reached > self._progress.reached[runs])
        self._progress.reached[runs[is_news]] = reached[is_news]
        self._progress.noted_at[runs[is_news]] = replies.arrived_at

    def advance(self, now: float) -> bool:
        if not self._sum.open_runs:
            self._finish()
            return True
        # On a shared core the server may have been away itself, with replies waiting to be read.
        has_listened, self._has_news = not self._has_news, False
        if not self._is_idle.any():
            self.deadline = math.inf
            return False
        is_long = is_long_share(self._quickest_run, self.question.roster.count)
        drags_at = self.drags_at(self._last_arrival, self._sum.open_runs)
        self._is_dragging |= has_listened and now >= drags_at
        doubts_all = is_long or self._is_dragging
        self.deadline = math.inf if doubts_all else drags_at
        if doubts_all or self._unbegun or self._paces.has_laggards:
            usual = self._usual_pace()
            if now >= self._looked_at + usual / _MOST_LOOKS_A_PIECE:
                self._looked_at = now
                self._share_out(now, usual, doubts_all)
            pause = max(_LEAST_LOOK_SECONDS, (now - self._last_arrival) / 16)
            is_behind = self._last_arrival > self._looked_at
            looks = _MOST_LOOKS_A_PIECE if is_behind else _LOOKS_A_PIECE
            self.deadline = self._looked_at + max(usual / looks, pause)
        return False

    def _begin(self, workers: Array, runs: Array, order: memoryview, now: float) -> None:
        self.question.give(workers, order)
        self._run_in_hand[workers], self._first_in_hand[workers] = runs, self._firsts[runs]
        self._progress.began_at[runs] = self._progress.noted_at[runs] = now
        self._was_asked[workers] = True
        self._unbegun -= len(runs)

    def _accept_whole(self, replies: Replies, runs: Array) -> None:
        if len(runs):
            self._sum.expect_shape(shape_of(replies))
            self._sum.enter_whole(runs, replies.workers)
            self._quickest_run = min(self._quickest_run, *replies.headers[:, SECONDS].tolist())

    def _accept_parts(self, replies: Replies, pieces: Array) -> None:
        runs = self._run_in_hand[replies.workers]
        self._progress.began_at[runs[runs >= 0]] = math.inf
        if not len((replies := replies.where(pieces > 0)).workers):
            return
        self._sum.expect_shape(shape_of(replies))
        stops = replies.headers[:, SUBJECT].astype(int).tolist()
        for worker, stop in zip(replies.workers.tolist(), stops, strict=True):
            if (run := int(self._run_in_hand[worker])) >= 0:
                self._sum.enter_front(run, stop, worker)
            else:
                self._sum.enter_piece(stop - 1, worker)

    def _usual_pace(self) -> float:
        if not len(workers := self._pieces.nonzero()[0]):
            return self._paces.usual
        return lower_median(self._compute_seconds[workers] / self._pieces[workers])

    def _share_out(self, now: float, usual: float, doubts_all: bool) -> None:
        self._begin_further_runs(now)
        pieces, waits, least_waits = self._find_late(now, usual, doubts_all)
        holders = self._lineup.holders[pieces]
        # A helper is taken to keep the pace that it has shown in this round.
        paces = np.full(len(self._pieces), usual)
        np.divide(self._compute_seconds, self._pieces, paces, where=self._pieces > 0)
        costs = np.where(self._is_idle, paces, np.inf)
        is_wanted = waits > costs[holders].min(axis=1) + least_waits
        limits = self._progress.limit.copy()
        for place in np.flatnonzero(is_wanted)[np.argsort(-waits[is_wanted], kind="stable")]:
            helper = int(holders[place, costs[holders[place]].argmin()])
            if waits[place] > costs[helper] + least_waits[place]:
                self._hand_over(int(pieces[place]), helper, now + costs[helper])
                costs[helper] = np.inf
        progress = self._progress
        for run in np.flatnonzero((progress.limit < limits) & np.isfinite(progress.began_at)):
            trim = make_order(protocol.TRIM, self.question.round_id, stop=progress.limit[run])
            self.question.roster.transport.send([int(self._lineup.run_owners[run])], trim)

    def _begin_further_runs(self, now: float) -> None:
        """For an owner that came late, or has several runs after a rebuild."""
        progress, owners = self._progress, self._lineup.run_owners
        is_waiting = np.isnan(progress.began_at) & (progress.limit > self._firsts)
        for run in np.flatnonzero(is_waiting & self._is_idle[owners]):
            if self._is_idle[worker := owners[run]]:
                order = self._free_for(worker, self._firsts[run], progress.limit[run])
                self._begin(np.array([worker]), np.array([run]), order, now)

    def _find_late(self, now: float, usual: float, doubts_all: bool) -> tuple[Array, Array, Array]:
        """Missing pieces, how long each will take to come, and what help for it has to gain."""
        lineup, progress, summed = self._lineup, self._progress, self._sum.summed
        slowness, is_open = self._paces.slowness[lineup.run_owners], summed < self._ends
        is_begun = np.isfinite(progress.began_at)
        is_queued = np.isnan(progress.began_at) & self._was_asked[lineup.run_owners]
        if not doubts_all:
            is_open &= ~is_begun | (slowness > LAGGING)
        is_missing = is_open[lineup.run_of] & (
            np.arange(len(lineup.run_of)) >= summed[lineup.run_of]
        )
        is_missing[list(self._sum.loose)] = False
        runs = lineup.run_of[pieces := np.flatnonzero(is_missing)]

        firsts, paces = self._firsts[runs], usual * slowness[runs]
        note_seconds = progress_seconds(self.question.roster.count)
        with np.errstate(invalid="ignore"):
            waits = forecast(progress, runs, pieces, firsts, paces, note_seconds, now)
        # A queued run is taken from its back. One that nobody has in hand comes first, from its
        # front, so that its pieces can be added as they arrive.
        behind = (pieces - firsts + 1 + (self._ends - self._firsts)[runs] / 2) * paces
        behind += now - self._last_arrival
        unattended = np.where(is_queued[runs], behind, 1e15 - (pieces - firsts))
        waits = np.where(is_begun[runs], waits, unattended)
        is_done = is_begun[runs] & (pieces < progress.reached[runs])
        if self._promised:
            promised = np.full(len(lineup.run_of), np.inf)
            promised[list(self._promised)] = list(self._promised.values())
            is_taken = np.isfinite(promised := promised[pieces])
            is_in_hand = is_begun[runs] & (pieces <= progress.reached[runs])
            waits[is_taken & ~is_in_hand] = np.inf
            waits = np.minimum(waits, np.abs(promised - now))

        balanced = usual * np.count_nonzero(~is_done) / len(lineup.members)
        gains = np.where(is_done, _LEAST_GAIN_IF_DONE, _LEAST_GAIN) * usual
        return pieces, waits, np.maximum(gains, balanced + (_SLACK - 1) * usual)

    def _hand_over(self, piece: int, helper: int, done_at: float) -> None:
        run, order = self._lineup.run_of[piece], self._free_for(helper, piece, piece + 1)
        self.question.give(np.array([helper]), order)
        self._run_in_hand[helper], self._first_in_hand[helper] = -1, piece
        self._was_asked[helper], self._promised[piece] = True, done_at
        self._progress.limit[run] = min(self._progress.limit[run], piece)

    def _free_for(self, worker: int, first: int, stop: int) -> memoryview:
        """Make an idle worker ready for this task, and return its order."""
        self._sum.clear_inbox(worker)
        self._is_idle[worker] = False
        argument = None if self._was_asked[worker] else self.question.argument
        return make_order(protocol.ADD, self.question.round_id, argument, first, stop)

    def _finish(self) -> None:
        started, workers = time.perf_counter(), self._pieces.nonzero()[0]
        self.total = self._sum.total()
        seconds, pieces = self._compute_seconds[workers], self._pieces[workers]
        shares = pieces / self._lineup.share
        self.record.replied = Timings(workers, self._seconds[workers], seconds, shares)
        for worker in ((self._seconds > 0) & (self._pieces == 0)).nonzero()[0].tolist():
            self.record.late[worker] = float(self._seconds[worker])  # others had done its run
        if self._paces.has_laggards or seconds.max() >= _LEAST_LEARNED_SECONDS:
            self._paces.learn(workers, seconds / pieces, self._lineup.share)
        self.record.decode_seconds += time.perf_counter() - started
