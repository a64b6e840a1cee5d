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

LONGEST_HEARTBEAT_SECONDS = 1.0
_serials = itertools.count()


class Assigner:
    """Sends a worker its assignment, query and argument when it is next idle, if they are new.

    A busy or frozen worker therefore holds up no change of these.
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
        self._is_assigned, self._has_query, self._has_argument = np.zeros((3, roster.count), bool)
        self.set_argument(None)

    def add_stages(self, stages: Sequence[Callable[[Any, int], Any]]) -> None:
        """Add one stage to the loading of each partition."""
        self.stages = [
            [*chain, Stage(next(_serials), stage)]
            for chain, stage in zip(self.stages, stages, strict=True)
        ]
        self._is_assigned[:] = False

    def follow(self, lineup: Lineup) -> None:
        """Assign the partitions as this line-up says, from now on."""
        if lineup is not self.lineup:
            self.lineup, self._is_assigned[:] = lineup, False

    def set_query(self, query: Query) -> None:
        """Say what the orders that `give` sends from now on are about."""
        self.query, self._has_query[:] = query, False

    def set_argument(self, argument: Array | None, has_it: Array | None = None) -> None:
        """Say which argument those orders have, if any, and which workers have got it already."""
        self._argument = argument
        self._has_argument[:] = argument is None if has_it is None else has_it

    def assign_or_pass(self, idle: Array) -> Array:
        """Return those of these workers that are up to date, and have the other members load."""
        if False not in (is_assigned := self._is_assigned[idle]).tolist():
            return idle
        workers = idle[~is_assigned & (self.lineup.row_of[idle] >= 0)]
        assignments = [self._assignment(worker) for worker in workers.tolist()]
        self._roster.order(workers, make_order(protocol.ASSIGN), assignments)
        self._is_assigned[workers], self._has_query[workers] = True, False
        return idle[is_assigned]

    def give(self, workers: Array, order: memoryview, query: Query | None = None) -> None:
        """Send an order to idle workers, with the argument and the query to those that lack them.

        A `query` is for this order alone.
        """
        has_argument = self._has_argument[workers].tolist()
        if False in has_argument:
            if True in has_argument:
                self.give(workers[has_argument], order, query)
                workers = workers[np.logical_not(has_argument)]
            kind, round_id, first, stop, _ = map(int, order)
            order = make_order(kind, round_id, self._argument, first, stop)
            self._has_argument[workers] = True
        has_query = self._has_query[workers].tolist()
        if query is None and False not in has_query:
            self._roster.order(workers, order)
            return
        queries = [
            None if is_known and query is None else self._query_for(worker, query)
            for worker, is_known in zip(workers.tolist(), has_query, strict=True)
        ]
        self._roster.order(workers, order, queries)
        self._has_query[workers] = query is None

    def _query_for(self, worker: int, query: Query | None) -> Query:
        statistic, weights, large_bytes = query or self.query
        if query is None:
            weights = weights[self.lineup.share_of(worker).partitions]
        return Query(self._roster.shorthand(worker, statistic), weights, large_bytes)

    def _assignment(self, worker: int) -> Assignment:
        lineup, scheme = self.lineup, self._scheme
        share, run = lineup.share_of(worker), lineup.first_run_of[worker]
        return Assignment(
            {j: self._roster.shorthand(worker, self.stages[j]) for j in share.partitions.tolist()},
            share.coefficients,
            range(*lineup.code.run_bounds[run : run + 2]) if run >= 0 else range(0),
            lineup.share,
            scheme.delays.of_rank(worker + 1),
            min(scheme.worker_timeout / 4, LONGEST_HEARTBEAT_SECONDS),
            protocol.progress_seconds(self._roster.count),
            self._introduce,
            self._roster.input_check_for(worker),
            lineup.spare_of(worker),
        )
