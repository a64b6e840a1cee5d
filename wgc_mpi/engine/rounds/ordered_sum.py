"""A sum whose additions keep one order, however the work was split, and so keep every bit.

A run's pieces are added from its front, and then the runs in their order. An owner that adds up the
front of its run does exactly the first of those additions, and the server does the rest. Large
sums stay with their workers, and then the server only lists them in that order.
"""

import math
from typing import Any

import numpy as np

from wgc_mpi.engine.placement import Lineup
from wgc_mpi.engine.relay.plan import Addends
from wgc_mpi.engine.roster import ReplyBatch, Roster
from wgc_mpi.engine.statistic import unequal_shapes
from wgc_mpi.rows import Array


class OrderedSum:
    """Takes the sums of whole runs, of their fronts and of single pieces from the inboxes."""

    def __init__(self, lineup: Lineup, roster: Roster) -> None:
        bounds = lineup.code.run_bounds
        self._roster, self._run_of, self._ends = roster, lineup.run_of, bounds[1:]
        self._firsts = bounds[:-1]
        self.summed = bounds[:-1].copy()  # for each run, the first piece that is not in its sum
        self.loose: dict[int, Any] = {}  # pieces that wait for those before them
        self.open_runs = len(self.summed)
        self._fronts: dict[int, Any] = {}  # by run
        # A whole run stays in its worker's inbox for as long as it can.
        self._inbox_of = np.full(len(self.summed), -1)
        self._shape: tuple[int, ...] | None = None
        self.is_kept = False  # whether the replies are notes of large sums

    def expect_shape(self, replies: ReplyBatch) -> None:
        """Note the shape of these sums, and raise if earlier ones had another."""
        if self._shape not in (None, shape := replies.shape()):
            raise unequal_shapes([self._shape or (), shape])
        self._shape, self.is_kept = shape, replies.are_kept

    def enter_whole(self, runs: Array, workers: Array) -> None:
        """Take these workers' sums of whole runs, which must still be open."""
        self.summed[runs], self._inbox_of[runs] = self._ends[runs], workers
        self.open_runs -= len(runs)

    def enter_front(self, run: int, stop: int, worker: int) -> None:
        """Take a worker's sum of a run's pieces before `stop`, if it goes further."""
        if stop > self.summed[run]:
            self._fronts[run] = self._take(worker, self._firsts[run])
            self._extend(run, stop)

    def enter_piece(self, piece: int, worker: int) -> None:
        """Take a worker's result for one piece, unless that has been added."""
        run = int(self._run_of[piece])
        if piece >= self.summed[run]:
            self.loose[piece] = self._take(worker, piece)
            self._extend(run, int(self.summed[run]))

    def clear_inbox(self, worker: int) -> None:
        """Copy what is still needed out of a worker's inbox, before its next order."""
        for run in (self._inbox_of == worker).nonzero()[0].tolist():
            self._fronts[run], self._inbox_of[run] = self._take(worker, self._firsts[run]), -1

    def total(self) -> Array:
        """Return the sum of all runs, of which none may be open."""
        shape, first, count = self._shape or (), 0, len(self.summed)
        total = np.zeros(math.prod(shape))
        with np.errstate(over="ignore", invalid="ignore"):
            for run in [*(self._inbox_of < 0).nonzero()[0].tolist(), count]:
                if len(rows := self._inbox_of[first:run]):
                    self._roster.add_payloads(rows, np.ones(len(rows)), total)
                if run < count:
                    total += self._fronts.pop(run)
                first = run + 1
        return total.reshape(shape)

    def addends(self) -> Addends:
        """Return the large sums of all runs, of which none may be open."""
        rows = []
        for run, worker in enumerate(self._inbox_of.tolist()):
            own = self._fronts[run] if worker < 0 else self._take(worker, self._firsts[run])
            rows += [(run, *term) for term in own]
        runs, workers, keys, notes = map(np.array, zip(*rows, strict=True))
        return Addends(
            workers, keys, runs, np.eye(1, 2).repeat(len(runs), 0), notes, self._shape or ()
        )

    def _take(self, worker: int, first: int) -> Any:
        """Copy a reply. The note of a large sum comes in a list, for which `+=` appends."""
        payload = self._roster.payload(worker).copy()
        return [(worker, first, payload)] if self.is_kept else payload

    def _extend(self, run: int, stop: int) -> None:
        while stop < self._ends[run] and stop in self.loose:
            if run in self._fronts:
                with np.errstate(over="ignore", invalid="ignore"):
                    self._fronts[run] += self.loose.pop(stop)
            else:
                self._fronts[run] = self.loose.pop(stop)
            stop += 1
        self.summed[run] = stop
        self.open_runs -= int(stop == self._ends[run])
