"""A round in which owners add up their runs, and idle workers take the pieces that would be late.

An owner sends one sum for the front of its run, and a helper one for each piece that it takes.
"""

import math
import time

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.assigner import Assigner
from wgc_mpi.engine.protocol import SECONDS, SUBJECT, make_order, progress_seconds
from wgc_mpi.engine.roster import ReplyBatch, Roster
from wgc_mpi.engine.rounds.deadlines import Deadlines
from wgc_mpi.engine.rounds.forecast import LAGGING, Paces, RunProgress, lower_median
from wgc_mpi.engine.rounds.ordered_sum import OrderedSum
from wgc_mpi.engine.rounds.round import PlacedRound
from wgc_mpi.rows import Array

_NOTES_A_SHARE = 4  # with fewer, the server cannot tell a slow worker from one that began late
# In the usual time for a piece: by how much help must be sooner than the owner, for a piece that is
# to do and for one that is done; and how far past a perfect balance a piece may be left to come.
_LEAST_GAIN, _LEAST_GAIN_IF_DONE, _SLACK = 0.2, 1.5, 0.5
_LOOKS_A_PIECE, _LEAST_LOOK_SECONDS = 16, 2e-4  # how often the server looks for late pieces
_LEAST_LEARNED_SECONDS = 1e-3  # of the slowest's computing; below it, no help would come in time
_OVERDUE_FACTOR, _OVERDUE_GRACE_SECONDS = 2, 1e-3
_SHORT_FIT_SUMS = 64  # after so many, a back-up that is loaded is likely to serve again


def is_long_share(seconds: float, workers: int) -> bool:
    """Return whether idle workers help at once. With short shares they wait for a lull."""
    return _NOTES_A_SHARE * progress_seconds(workers) <= seconds < math.inf


class StealingRound(PlacedRound):
    """Adds up the partitions without a code, in one order whoever computes them.

    A helper gets the piece that the forecast expects last. If it is overdue, another holder does.
    """

    def __init__(self, round_id: int, roster: Roster, assigner: Assigner, paces: Paces) -> None:
        super().__init__(round_id, roster, assigner)
        self._paces, n = paces, roster.count
        bounds, count = self._code.run_bounds, self._code.partitions
        self._firsts, self._ends = bounds[:-1], bounds[1:]
        self._sum = OrderedSum(self._lineup, roster)
        self._progress, self._unbegun = RunProgress(bounds), len(self._firsts)
        self._own_order = make_order(protocol.ADD, round_id)
        # For each worker: the run that it adds up, or -1, and its task's first piece.
        self._run_in_hand, self._first_in_hand = np.full((2, n), -1)
        self._is_idle, self._was_asked = np.zeros((2, n), bool)
        self._deadlines = Deadlines(count, n, _OVERDUE_FACTOR, _OVERDUE_GRACE_SECONDS)
        self._last_arrival, self._looked_at = self._started, -math.inf
        self._first_arrival = math.inf
        self._quickest_run, self._is_dragging, self._has_news = math.inf, False, False

    def _employ(self, workers: Array) -> None:
        runs = self._lineup.first_run_of[workers]
        is_own = (runs >= 0) & (self._progress.limit == self._ends)[runs]
        self._is_idle[workers] = ~is_own
        self._begin(workers[is_own], runs[is_own], self._own_order, self._roster.now())

    def _accept(self, replies: ReplyBatch) -> None:
        started, (workers, headers, now, _) = time.perf_counter(), replies
        runs, stops = self._run_in_hand[workers], headers[:, SUBJECT]
        self._book(replies, pieces := stops - self._first_in_hand[workers])
        self._is_idle[workers], self._last_arrival, self._has_news = True, now, True
        self._first_arrival = min(self._first_arrival, now)
        is_whole = (runs >= 0) & (stops == self._ends[runs]) & (self._sum.summed[runs] < stops)
        if is_whole.all():
            self._accept_whole(replies, runs)
        else:
            # Whole runs go first, as a helper's piece may close the same run.
            self._accept_whole(replies.where(is_whole), runs[is_whole])
            self._accept_parts(replies.where(~is_whole), pieces[~is_whole])
        self.record.decode_seconds += time.perf_counter() - started

    def _note_progress(self, replies: ReplyBatch) -> None:
        is_owner = (runs := self._run_in_hand[replies.workers]) >= 0
        self._progress.note(runs[is_owner], replies.headers[is_owner, SUBJECT], replies.arrived_at)

    def _advance(self, now: float) -> bool:
        if not self._sum.open_runs:
            self._finish()
            return True
        # On a shared core the server may have been away itself, with replies waiting to be read.
        has_listened, self._has_news = not self._has_news, False
        if not self._is_idle.any():
            self._wake_at = math.inf
            return False
        is_long = is_long_share(self._quickest_run, self._roster.count)
        drags_at = self._drags_at(self._last_arrival, self._sum.open_runs)
        self._is_dragging |= has_listened and now >= drags_at
        doubts_all = is_long or self._is_dragging
        self._wake_at = math.inf if doubts_all else drags_at
        if doubts_all or self._unbegun or self._paces.has_laggards:
            usual = self._usual_pace()
            if now >= self._looked_at + usual / _LOOKS_A_PIECE:
                self._looked_at = now
                self._share_out(now, usual, doubts_all)
            pause = max(_LEAST_LOOK_SECONDS, (now - self._last_arrival) / 16)
            self._wake_at = self._looked_at + max(usual / _LOOKS_A_PIECE, pause)
        return False

    def _begin(self, workers: Array, runs: Array, order: memoryview, now: float) -> None:
        self._assigner.give(workers, order)
        self._run_in_hand[workers], self._first_in_hand[workers] = runs, self._firsts[runs]
        self._progress.begin(runs, now)
        self._was_asked[workers] = True
        self._unbegun -= len(runs)

    def _accept_whole(self, replies: ReplyBatch, runs: Array) -> None:
        if len(runs):
            self._sum.expect_shape(replies)
            self._sum.enter_whole(runs, replies.workers)
            self._quickest_run = min(self._quickest_run, *replies.headers[:, SECONDS].tolist())

    def _accept_parts(self, replies: ReplyBatch, pieces: Array) -> None:
        runs = self._run_in_hand[replies.workers]
        self._progress.end(runs[runs >= 0])
        for helper in replies.workers[runs < 0].tolist():
            self._deadlines.end(helper, replies.arrived_at)
        if not len((replies := replies.where(pieces > 0)).workers):
            return
        self._sum.expect_shape(replies)
        stops = replies.headers[:, SUBJECT].astype(int).tolist()
        for worker, stop in zip(replies.workers.tolist(), stops, strict=True):
            if (run := int(self._run_in_hand[worker])) >= 0:
                self._sum.enter_front(run, stop, worker)
            else:
                self._sum.enter_piece(stop - 1, worker)

    def _usual_pace(self) -> float:
        if not len(workers := self._finished.nonzero()[0]):
            return self._paces.usual
        return lower_median(self._compute_seconds[workers] / self._finished[workers])

    def _share_out(self, now: float, usual: float, doubts_all: bool) -> None:
        self._begin_further_runs(now)
        self._deadlines.expire(now, usual)
        pieces = self._find_late(now, usual, doubts_all)
        holders, limits = self._lineup.holders[pieces], self._progress.limit.copy()
        for place in np.flatnonzero(self._is_idle[holders].any(axis=1)).tolist():
            if len(helpers := holders[place][self._is_idle[holders[place]]]):
                piece = int(pieces[place])
                helper = max(helpers.tolist(), key=lambda w: self._lineup.has_loaded(w, piece))
                self._hand_over(piece, helper, now)
        progress = self._progress
        for run in np.flatnonzero((progress.limit < limits) & np.isfinite(progress.began_at)):
            self._roster.trim(int(self._lineup.run_owners[run]), self._id, progress.limit[run])

    def _begin_further_runs(self, now: float) -> None:
        """Give a run to each idle owner that came late, or has several after a rebuild."""
        progress, owners = self._progress, self._lineup.run_owners
        is_waiting = np.isnan(progress.began_at) & (progress.limit > self._firsts)
        for run in np.flatnonzero(is_waiting & self._is_idle[owners]):
            if self._is_idle[worker := owners[run]]:
                order = self._free_for(worker, self._firsts[run], progress.limit[run])
                self._begin(np.array([worker]), np.array([run]), order, now)

    def _find_late(self, now: float, usual: float, doubts_all: bool) -> Array:
        """Return the missing pieces that a helper would bring enough sooner, the latest first."""
        lineup, progress, summed = self._lineup, self._progress, self._sum.summed
        slowness, is_open = self._paces.slowness[lineup.run_owners], summed < self._ends
        is_begun = np.isfinite(progress.began_at)
        is_queued = np.isnan(progress.began_at) & self._was_asked[lineup.run_owners]
        if not doubts_all or self._is_too_soon_to_load(now):
            is_open &= ~is_begun | (slowness > LAGGING)
        is_missing = is_open[lineup.run_of] & (
            np.arange(len(lineup.run_of)) >= summed[lineup.run_of]
        )
        is_missing[list(self._sum.loose)] = False
        is_missing &= self._deadlines.pending == 0
        runs = lineup.run_of[pieces := np.flatnonzero(is_missing)]

        firsts, paces = self._firsts[runs], usual * slowness[runs]
        note_seconds = progress_seconds(self._roster.count)
        with np.errstate(invalid="ignore"):
            waits = progress.forecast(runs, pieces, paces, note_seconds, now)
        # A queued run is taken from its back. One that nobody has in hand comes first, from its
        # front, so that its pieces can be added as they arrive.
        behind = (pieces - firsts + 1 + (self._ends - self._firsts)[runs] / 2) * paces
        behind += now - self._last_arrival
        unattended = np.where(is_queued[runs], behind, 1e15 - (pieces - firsts))
        waits = np.where(is_begun[runs], waits, unattended)
        is_done = is_begun[runs] & (pieces < progress.reached[runs])

        balanced = usual * np.count_nonzero(~is_done) / len(lineup.members)
        gains = np.where(is_done, _LEAST_GAIN_IF_DONE, _LEAST_GAIN) * usual
        is_late = waits > usual + np.maximum(gains, balanced + (_SLACK - 1) * usual)
        return pieces[is_late][np.argsort(-waits[is_late], kind="stable")]

    def _is_too_soon_to_load(self, now: float) -> bool:
        """Return whether a delay may yet pass sooner than a helper could load a back-up."""
        is_short = 0 < self._id <= _SHORT_FIT_SUMS
        return is_short and now - self._first_arrival < self._roster.usual_load_seconds()

    def _hand_over(self, piece: int, helper: int, now: float) -> None:
        run, order = self._lineup.run_of[piece], self._free_for(helper, piece, piece + 1)
        self._assigner.give(np.array([helper]), order)
        self._run_in_hand[helper], self._first_in_hand[helper] = -1, piece
        self._was_asked[helper] = True
        self._deadlines.start(helper, np.array([piece]), now)
        self._progress.cut(run, piece)
        self._lineup.note_use(helper, [piece])

    def _free_for(self, worker: int, first: int, stop: int) -> memoryview:
        """Make an idle worker ready for this task, and return its order."""
        self._sum.clear_inbox(worker)
        self._is_idle[worker] = False
        return make_order(protocol.ADD, self._id, None, first, stop)

    def _finish(self) -> None:
        started = time.perf_counter()
        if self._sum.is_kept:
            self.addends = self._sum.addends()
        else:
            self.total = self._sum.total()
        self.record.replied = self._booked_timings()
        workers, _, seconds, _ = self.record.replied
        for worker in ((self._seconds > 0) & (self._finished == 0)).nonzero()[0].tolist():
            self.record.late[worker] = float(self._seconds[worker])  # others had done its run
        if self._paces.has_laggards or seconds.max() >= _LEAST_LEARNED_SECONDS:
            self._paces.learn(workers, seconds / self._finished[workers], self._lineup.share)
        self.record.decode_seconds += time.perf_counter() - started
