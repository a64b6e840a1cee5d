"""Workers that have held up a large message, and are kept in reserve for some sums."""

import numpy as np

from wgc_mpi.rows import Array

_MOST_STRIKES = 4


class Reserve:
    """Remembers slow links, so that not every round has to find them anew.

    A first hold-up, or *strike*, keeps a worker in reserve for 2 sums, and each further one for
    four times as many.
    """

    def __init__(self, workers: int) -> None:
        self._strikes, self._sums_left = np.zeros((2, workers), int)
        self._latest = np.zeros(workers, bool)
        self.wait_seconds = 0.0  # for the others, before a round turns to the reserve

    def add(self, workers: list[int], lost_seconds: float) -> None:
        """Put workers in reserve, who have cost a round so much time."""
        self._strikes[workers] = strikes = np.minimum(self._strikes[workers] + 1, _MOST_STRIKES)
        self._sums_left[workers] = 4**strikes // 2
        self._latest[:], self._latest[workers] = False, True
        self.wait_seconds = lost_seconds * 2.0 ** (strikes.max() - 1)

    def end_sum(self, senders: Array) -> None:
        """Count a sum of any size, and forgive the `senders`, whose large sums came in time."""
        self._strikes[senders[self._sums_left[senders] == 0]] = 0
        self._sums_left -= self._sums_left > 0

    def choices(self) -> list[Array]:
        """Return masks of the workers to do without: all in reserve, or else the latest."""
        return [everyone := self._sums_left > 0, everyone & self._latest]
