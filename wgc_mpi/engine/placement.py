"""Which workers are in the code, and rebuilding it as they are lost or come back."""

import math
from collections.abc import Callable

import numpy as np

from wgc_mpi.engine.roster import Roster, WorkerState
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.errors import StoppedEarly

TICK_SECONDS = 0.1  # between looks at silent workers and at signals
_LAST_HOPE_SECONDS = 10.0  # least extra wait, once every worker is past its time-out


class Placement:
    def __init__(
        self, roster: Roster, scheme: Scheme, partitions: int, warn: Callable[[str], None]
    ) -> None:
        self._roster, self._scheme, self._partitions, self._warn = roster, scheme, partitions, warn
        self._deaths_seen = 0
        self._looked_at = self._hopeful_at = roster.now()
        self._build(roster.workers)

    def rebuild_if_stuck(self, now: float) -> bool:
        roster, timeout = self._roster, self._scheme.worker_timeout
        if roster.deaths == self._deaths_seen and now < self._looked_at + TICK_SECONDS:
            return False
        # Time in which the server itself did not listen, as in a suspended job, is not silence.
        if (deaf := now - self._looked_at - 10 * TICK_SECONDS) > 0:
            self._hopeful_at += deaf
            for worker in roster.workers:
                worker.heard_at = min(worker.heard_at + deaf, now)
        self._looked_at, self._deaths_seen = now, roster.deaths
        survivors = [worker for worker in roster.workers if not self._is_stuck(worker, now)]
        if not survivors:
            if roster.deaths == len(roster.workers):
                raise StoppedEarly("every worker has died")
            if now - self._hopeful_at > max(timeout, _LAST_HOPE_SECONDS):
                raise StoppedEarly(
                    f"every worker is dead or silent past --worker-timeout {timeout:g}"
                )
            return False
        self._hopeful_at = now
        if len(survivors) == len(roster.workers):
            return False
        stuck = np.array([self._is_stuck(worker, now) for worker in self.members])
        if stuck.sum() <= self.code.stragglers and not stuck[self.code.holders].all(axis=1).any():
            return False
        for index in np.flatnonzero(stuck):
            # A worker that keeps timing out would otherwise cost a rebuild each time it answers.
            worker = self.members[index]
            worker.barred_until = now + timeout * (4**worker.write_offs - 1)
            worker.write_offs += 1
        self._rebuild(survivors, f"{stuck.sum()} of {len(stuck)} workers are dead or silent")
        return True

    def readmit(self) -> None:
        now, workers = self._roster.now(), self._roster.workers
        if len(self.members) == len(workers):
            return
        back = {
            w for w in workers if w.index is None and not (w.busy or w.dead or w.barred_until > now)
        }
        if back:
            staying = {worker for worker in self.members if not self._is_stuck(worker, now)}
            ranks = ", ".join(str(worker.rank) for worker in workers if worker in back)
            self._rebuild([w for w in workers if w in back | staying], f"back again: rank {ranks}")

    def _is_stuck(self, worker: WorkerState, now: float) -> bool:
        return worker.dead or (worker.busy and now - worker.heard_at > self._scheme.worker_timeout)

    def _build(self, members: list[WorkerState]) -> None:
        """The code over these workers, with the same share of stragglers as at the start."""
        share = math.ceil(self._scheme.stragglers * len(members) / len(self._roster.workers))
        self.code = self._scheme.code(len(members), self._partitions, min(share, len(members) - 1))
        self.members = members
        for worker in self._roster.workers:
            worker.index, worker.assigned = None, False
        for index, worker in enumerate(members):
            worker.index = index

    def _rebuild(self, members: list[WorkerState], reason: str) -> None:
        self._build(members)
        self._warn(
            f"{reason}; rebuilt the code with n = {len(members)}, s = {self.code.stragglers}"
        )
