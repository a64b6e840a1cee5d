"""Telling each worker which partitions it holds, and what the next rounds ask of them."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.placement import Lineup
from wgc_mpi.engine.protocol import Assignment, Query, Stage, make_order
from wgc_mpi.engine.roster import Roster
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.rows import Array

_LONGEST_HEARTBEAT_SECONDS = 1.0
_serials = itertools.count()


class Assigner:
    """Sends a worker its assignment and the query when it is next idle, and only if they are new.

    A busy or frozen worker therefore holds up no change of either.
    """

    def __init__(
        self,
        roster: Roster,
        scheme: Scheme,
        lineup: Lineup,
        introduce: Callable[[], object] | None,
    ) -> None:
        self._roster, self._scheme, self._introduce = roster, scheme, introduce
        self.lineup, self.query = lineup, Query(None, np.empty(0))
        self.stages: list[list[Stage]] = [[] for _ in range(lineup.code.partitions)]
        self._is_assigned, self._has_query = np.zeros((2, roster.count), bool)

    def add_stages(self, stages: Sequence[Callable[[Any, int], Any]]) -> None:
        """Add one stage to the loading of each partition, and have the idle workers begin."""
        self.stages = [
            [*chain, Stage(next(_serials), stage)]
            for chain, stage in zip(self.stages, stages, strict=True)
        ]
        self._is_assigned[:] = False
        self.assign_or_pass(self._roster.free())

    def follow(self, lineup: Lineup) -> None:
        """Assign the partitions as this line-up says, from now on."""
        if lineup is not self.lineup:
            self.lineup, self._is_assigned[:] = lineup, False

    def set_query(self, statistic: Any, weights: Array) -> None:
        """Say what the orders that `give` sends from now on are about."""
        self.query, self._has_query[:] = Query(statistic, weights), False

    def assign_or_pass(self, idle: Array) -> Array:
        """Return those of these workers that are up to date, and have the other members load."""
        if False not in (is_assigned := self._is_assigned[idle]).tolist():
            return idle
        workers = idle[~is_assigned & (self.lineup.row_of[idle] >= 0)]
        assignments = [self._assignment(worker) for worker in workers.tolist()]
        self._roster.order(workers, make_order(protocol.ASSIGN), assignments)
        self._is_assigned[workers], self._has_query[workers] = True, False
        return idle[is_assigned]

    def give(self, workers: Array, order: memoryview) -> None:
        """Send an order to idle workers, with the query to those that do not have it."""
        if False not in (has_query := self._has_query[workers].tolist()):
            self._roster.order(workers, order)
            return
        (statistic, weights), share_of = self.query, self.lineup.share_of
        queries = [
            None if is_known else Query(statistic, weights[share_of(worker).partitions])
            for worker, is_known in zip(workers.tolist(), has_query, strict=True)
        ]
        self._roster.order(workers, order, queries)
        self._has_query[workers] = True

    def _assignment(self, worker: int) -> Assignment:
        lineup, scheme = self.lineup, self._scheme
        share, run = lineup.share_of(worker), lineup.first_run_of[worker]
        return Assignment(
            {j: self.stages[j] for j in share.partitions.tolist()},
            share.coefficients,
            range(*lineup.code.run_bounds[run : run + 2]) if run >= 0 else range(0),
            lineup.share,
            scheme.delays.of_rank(worker + 1),
            min(scheme.worker_timeout / 4, _LONGEST_HEARTBEAT_SECONDS),
            protocol.progress_seconds(self._roster.count),
            self._introduce,
            self._roster.input_check_for(worker),
        )
