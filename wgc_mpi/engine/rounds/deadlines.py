"""The one rule for when work that was given out is overdue, so that another rank may copy it.

This is speculative execution: a worker that has missed its deadline goes on, and the first answer
counts.
"""

import math
from collections import deque

import numpy as np

from wgc_mpi.rows import Array

_REMEMBERED = 25  # answers, whose median is the usual time


class Deadlines:
    """The items that each taker works on. A taker is a worker, or a thread of rank 0.

    A taker is overdue after `factor` times the usual time for its work, and `grace` seconds more.
    """

    def __init__(self, items: int, takers: int, factor: float, grace: float) -> None:
        self._factor, self._grace = factor, grace
        self.pending = np.zeros(items, int)  # for each item, its takers that are not overdue
        self.next_due = math.inf  # as of the last `expire`
        self._items: dict[int, Array] = {}
        self._began, self._lengths = np.zeros((2, takers))
        self.is_in_time = np.zeros(takers, bool)
        self._durations: deque[float] = deque(maxlen=_REMEMBERED)

    def start(self, taker: int, items: Array, now: float, length: float = 1) -> None:
        """Note that a taker begins on these items, which should take `length` usual times."""
        self._items[taker], self.is_in_time[taker] = items, True
        self._began[taker], self._lengths[taker] = now, length
        self.pending[items] += 1

    def end(self, taker: int, now: float) -> Array:
        """Note that a taker has answered, in time or not, and return its items."""
        self._durations.append(float((now - self._began[taker]) / self._lengths[taker]))
        self._release(taker)
        return self._items.pop(taker)

    def usual_seconds(self, default: float) -> float:
        """Return the median time of the last answers, or `default` before the first."""
        return sorted(self._durations)[len(self._durations) // 2] if self._durations else default

    def expire(self, now: float, usual_seconds: float) -> bool:
        """Stop counting on the takers that are overdue, and return whether there were any."""
        takers = self.is_in_time.nonzero()[0]
        allowed = self._factor * usual_seconds * self._lengths[takers] + self._grace
        is_overdue = (due_at := self._began[takers] + allowed) <= now
        self.next_due = float(due_at[~is_overdue].min(initial=math.inf))
        for taker in takers[is_overdue].tolist():
            self._release(taker)
        return bool(is_overdue.any())

    def _release(self, taker: int) -> None:
        if self.is_in_time[taker]:
            self.is_in_time[taker] = False
            self.pending[self._items[taker]] -= 1
