"""When each missing piece of a round is likely to come in, if nobody helps."""

import numpy as np

from wgc_mpi.rows import Array

_MEMORY = 0.7  # the weight of a worker's past rounds against its last one
_MOST_SLOWNESS = 3.0  # that one round can show, so that a single bad one is soon forgotten
LAGGING = 1.7  # times the usual pace
_LEAST_LAG_SECONDS = 2e-3  # over a share; to look for help would cost the server more


class Paces:
    """What the rounds so far say of the workers' speeds."""

    def __init__(self, workers: int) -> None:
        self.usual = 0.0  # seconds for a piece, in the last round
        self.slowness = np.ones(workers)  # as a multiple of that
        self.has_laggards = False

    def learn(self, workers: Array, paces: Array, share: float) -> None:
        """Take in these workers' seconds for a piece, in a round with `share` pieces for each."""
        self.usual = lower_median(paces)
        if self.usual:
            seen = np.minimum(paces / self.usual, _MOST_SLOWNESS)
            self.slowness[workers] = _MEMORY * self.slowness[workers] + (1 - _MEMORY) * seen
            slowest = float(self.slowness.max())
            lag = (slowest - 1) * self.usual * share
            self.has_laggards = slowest > LAGGING and lag > _LEAST_LAG_SECONDS


class RunProgress:
    """How far each run has got in the hands of its owner."""

    def __init__(self, run_bounds: Array) -> None:
        self._firsts = run_bounds[:-1]
        # NaN before the owner has been asked, and infinite once it has answered.
        self.began_at, self._noted_at = np.full((2, len(self._firsts)), np.nan)
        self.reached = self._firsts.copy()  # the first piece that it had not finished when noted
        self.limit = run_bounds[1:].copy()  # the piece at which it is to stop

    def begin(self, runs: Array, now: float) -> None:
        """Note that the owners were asked for these runs."""
        self.began_at[runs] = self._noted_at[runs] = now

    def note(self, runs: Array, reached: Array, now: float) -> None:
        """Note the pieces that the owners say they have reached."""
        is_news = reached > self.reached[runs]
        self.reached[runs[is_news]], self._noted_at[runs[is_news]] = reached[is_news], now

    def end(self, runs: Array) -> None:
        """Note that the owners have answered, and so work on these runs no more."""
        self.began_at[runs] = np.inf

    def cut(self, run: int, piece: int) -> None:
        """Note that the owner is to stop before this piece."""
        self.limit[run] = min(self.limit[run], piece)

    def forecast(
        self, runs: Array, pieces: Array, paces: Array, note_seconds: float, now: float
    ) -> Array:
        """Return the seconds until the owners, who have begun, send each of these pieces.

        `paces` are taken until an owner has told of its own. What is overdue by so long is expected
        to take as long again.
        """
        noted_at, reached = self._noted_at[runs], self.reached[runs]
        done, quiet = reached - self._firsts[runs], now - noted_at
        paces = np.where(done > 0, (noted_at - self.began_at[runs]) / np.maximum(done, 1), paces)
        to_go = np.maximum(self.limit[runs] - reached, 1)
        next_word = np.minimum(np.maximum(paces, note_seconds), to_go * paces)
        overdue = quiet - next_word
        paces = paces * np.maximum(quiet / np.maximum(next_word, 1e-12), 1)
        # A finished piece leaves with the next one at the earliest.
        ahead = np.maximum(pieces - reached, 0)
        return np.where(overdue > 0, overdue, paces - quiet) + ahead * paces


def lower_median(values: Array) -> float:
    """Return the median, or the lower of the two middle values."""
    middle = (len(values) - 1) // 2
    return float(np.partition(values, middle)[middle])
