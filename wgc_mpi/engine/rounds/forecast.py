"""When each missing piece of a round is likely to come in, if nobody helps."""

from dataclasses import dataclass

import numpy as np

from wgc_mpi.engine.placement import Lineup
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
        self.usual = lower_median(paces)
        if self.usual:
            seen = np.minimum(paces / self.usual, _MOST_SLOWNESS)
            self.slowness[workers] = _MEMORY * self.slowness[workers] + (1 - _MEMORY) * seen
            slowest = float(self.slowness.max())
            lag = (slowest - 1) * self.usual * share
            self.has_laggards = slowest > LAGGING and lag > _LEAST_LAG_SECONDS


@dataclass
class Progress:
    """Of each run, in the hands of its owner."""

    began_at: Array  # NaN before its owner has been asked, and infinite once that has answered
    noted_at: Array
    reached: Array  # the first piece that it had not finished by then
    limit: Array  # at which it is to stop

    @classmethod
    def of(cls, lineup: Lineup) -> "Progress":
        bounds = lineup.code.run_bounds
        times = np.full((2, len(bounds) - 1), np.nan)
        return cls(times[0], times[1], bounds[:-1].copy(), bounds[1:].copy())


def forecast(
    progress: Progress,
    runs: Array,
    pieces: Array,
    firsts: Array,
    paces: Array,
    note_seconds: float,
    now: float,
) -> Array:
    """Seconds until the owners, who have begun, send these pieces. An entry for each piece.

    `paces` are taken until an owner has told of its own. What is overdue by so long is expected to
    take as long again.
    """
    noted_at, reached = progress.noted_at[runs], progress.reached[runs]
    done, quiet = reached - firsts, now - noted_at
    paces = np.where(done > 0, (noted_at - progress.began_at[runs]) / np.maximum(done, 1), paces)
    to_go = np.maximum(progress.limit[runs] - reached, 1)
    next_word = np.minimum(np.maximum(paces, note_seconds), to_go * paces)
    overdue = quiet - next_word
    paces = paces * np.maximum(quiet / np.maximum(next_word, 1e-12), 1)
    # A finished piece leaves with the next one at the earliest.
    ahead = np.maximum(pieces - reached, 0)
    return np.where(overdue > 0, overdue, paces - quiet) + ahead * paces


def lower_median(values: Array) -> float:
    middle = (len(values) - 1) // 2
    return float(np.partition(values, middle)[middle])
