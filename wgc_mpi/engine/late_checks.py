"""Replies that a coded round did not need allow a second decoding, which must give the same sum.

That is done for a few entries, and only as often as costs the server next to nothing. It raises a
doubt and proves nothing: near a perfect fit, rounding alone can do that.
"""

import time
from dataclasses import dataclass

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.protocol import KIND, REPLY_HEADER, ROUND, Transport
from wgc_mpi.engine.roster import Replies
from wgc_mpi.engine.rounds.coded import CodedRound
from wgc_mpi.rows import Array

_ENTRIES, _TOLERANCE = 16, 1e-6
_PAUSE_FACTOR = 100  # times as long as a check took, before the next
_PATIENCE = 4  # rounds for which late replies are awaited


@dataclass
class _Watched:
    round_: CodedRound
    entries: Array
    total: Array
    samples: Array  # for each row of the code
    is_heard: Array
    age: int = 0
    seconds: float = 0.0


class LateChecks:
    def __init__(self, transport: Transport) -> None:
        self._transport, self._rng = transport, np.random.default_rng(0)
        self._watched: _Watched | None = None
        self._next_at = -np.inf
        self.has_doubt, self.is_on = False, True

    def forget(self) -> None:
        self._watched, self.has_doubt = None, False

    def stop(self) -> None:
        """For when a doubt has proved to be unfounded."""
        self.forget()
        self.is_on = False

    def watch(self, round_: CodedRound) -> None:
        """Before the next orders, while its replies are in the inboxes."""
        if watched := self._watched:
            watched.age += 1
            if watched.age >= _PATIENCE:
                self._check(watched)
            return
        code, started = round_.question.lineup.code, time.perf_counter()
        if (
            not (self.is_on and code.stragglers and code.exact)
            or self._transport.now() < self._next_at
        ):
            return
        # What follows a gradient may be a Hessian in few digits.
        total = round_.total.ravel()
        if not (count := min(total.size, len(round_.question.argument) + 1)):
            return
        entries = self._rng.integers(count, size=_ENTRIES)
        samples, is_heard = (
            np.zeros((code.workers, _ENTRIES), complex),
            np.zeros(code.workers, bool),
        )
        watched = self._watched = _Watched(round_, entries, total[entries], samples, is_heard)
        self._sample(watched, round_.heard.workers)
        watched.seconds = time.perf_counter() - started

    def hear(self, replies: Replies, is_late: Array) -> None:
        if watched := self._watched:
            headers, round_id = replies.headers, watched.round_.question.round_id
            fits = is_late & (headers[:, ROUND] == round_id) & (headers[:, KIND] == protocol.RESULT)
            if fits.any():
                self._sample(watched, replies.workers[fits])
                self._check(watched)

    def _sample(self, watched: _Watched, workers: Array) -> None:
        lineup, inboxes = watched.round_.question.lineup, self._transport.inboxes
        watched.is_heard[lineup.row_of[workers]] = True
        workers = workers[lineup.code.loads[lineup.row_of[workers]] > 0]  # others send nothing
        columns, rows = REPLY_HEADER + watched.entries, lineup.row_of[workers]
        watched.samples[rows] = inboxes[workers[:, None], columns]
        if np.iscomplexobj(lineup.code.coefficients):
            watched.samples[rows] += (
                1j * inboxes[workers[:, None], columns + watched.round_.total.size]
            )

    def _check(self, watched: _Watched) -> None:
        started, code, used = (
            time.perf_counter(),
            watched.round_.question.lineup.code,
            watched.round_.used,
        )
        watched.is_heard[self._rng.choice(used)] = False
        rows = np.flatnonzero(watched.is_heard)
        if len(rows) >= code.needed and (decoding := code.decode(rows)):
            with np.errstate(all="ignore"):
                terms = decoding.multipliers[:, None] * watched.samples[rows]
                misses = np.abs(terms.sum(axis=0).real - watched.total)
                self.has_doubt |= not (misses <= _TOLERANCE * np.abs(terms).sum(axis=0)).all()
        seconds = watched.seconds + time.perf_counter() - started
        self._watched, self._next_at = None, self._transport.now() + _PAUSE_FACTOR * seconds
