"""The parameter server: the exact weighted sum of any statistic, whoever is slow or dead."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from wgc_mpi.console import Console, Progress
from wgc_mpi.engine.assigner import Assigner
from wgc_mpi.engine.dispatcher import Dispatcher
from wgc_mpi.engine.fingerprints import Fingerprints
from wgc_mpi.engine.placement import Lineup, Placement
from wgc_mpi.engine.protocol import Failure, Query, Transport
from wgc_mpi.engine.roster import Roster
from wgc_mpi.engine.rounds.audit import Audit, AuditPlan, AuditRound
from wgc_mpi.engine.rounds.coded import CodedRound
from wgc_mpi.engine.rounds.collect import CollectRound
from wgc_mpi.engine.rounds.forecast import Paces
from wgc_mpi.engine.rounds.probe import Probe
from wgc_mpi.engine.rounds.quick_poll import QuickPoll
from wgc_mpi.engine.rounds.roll_call import RollCall
from wgc_mpi.engine.rounds.round import PlacedRound, Round, RoundRecord
from wgc_mpi.engine.rounds.stealing import StealingRound
from wgc_mpi.engine.rounds.tasks import TaskRound, count_task_slots
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.statistic import Statistic
from wgc_mpi.rows import Array
from wgc_mpi.threads import Task

T = TypeVar("T")

_UNDECODABLE_STREAK = 3
_MOST_RETRIES = 8  # of a sum that is not finite, though those of all partitions are
_AUDIT_PAUSE = 100  # times as long as an audit took, before the next one is due


class Server:
    """Rank 0's handle on the workers. `check_signals` may raise to abandon a round.

    A stage, and a function to `collect`, takes a partition's data and a number of threads. Like a
    task, it may be a generator that pauses now and then.
    """

    def __init__(
        self,
        transport: Transport,
        threads: int = 1,
        console: Console | None = None,
        check_signals: Callable[[], None] = lambda: None,
    ) -> None:
        self.roster, self.threads, self.now = Roster(transport), threads, transport.now
        self.console, self._check_signals = console or Console(), check_signals
        self.last_round = RoundRecord()
        self._sum_ids, self._other_ids = itertools.count(1), itertools.count(-1, -1)
        self._paces = Paces(transport.workers)
        self._sums = 0  # that have ended with a finite total
        self._undecodable = 0  # rounds in a row
        self._next_audit_at = -math.inf
        self._late: dict[int, float] = {}  # replies that were dropped while a message was relayed
        self._large_kinds: set[type] = set()  # of statistic, whose last sum was large
        self._is_placed = False
        self._supplied: Lineup | None = None

    @property
    def task_slots(self) -> int:
        """About how many tasks can run at once."""
        return count_task_slots(self.roster, self.threads)

    def place(
        self,
        loads: Sequence[Callable[[None, int], Any]],
        scheme: Scheme,
        introduce: Callable[[], object] | None = None,
        supply: Callable[[Lineup], None] | None = None,
    ) -> None:
        """Have the workers load the partitions that they hold, given a first stage for each.

        `supply` is called with each line-up before its members load, to bring them their data.
        """
        self._supply, self._supplied = supply, None
        self._scheme, self._is_placed = scheme, True
        self._placement = Placement(self.roster, scheme, len(loads), self.console.warn)
        self._assigner = Assigner(self.roster, scheme, self._placement.lineup, introduce)
        self._dispatcher = Dispatcher(
            self.roster, self._placement, self._play_aside, self._other_ids, scheme.worker_timeout
        )
        self.refine(loads)

    def refine(self, stages: Sequence[Callable[[Any, int], Any]]) -> None:
        """Take each partition through one more stage, now and wherever it is loaded later."""
        self._assigner.add_stages(stages)
        self._dispatcher.spread_common(self._assigner.stages)
        self._follow_placement()
        self._assigner.assign_or_pass(self.roster.free())

    def sum(self, statistic: Statistic, argument: Array, weights: Array) -> Array:
        """Return sum_j weights[j] * statistic(partition j, argument), from the first f replies."""
        started, query = self._start(), Query(statistic, weights, self._dispatcher.large_bytes)
        is_coded = self._undecodable < _UNDECODABLE_STREAK
        if (round_ := self._sum(query, argument, is_coded)).total is None:
            self._note_undecodable()
            # The holders of each partition can still be asked for it, which is exact.
            round_ = self._sum(query, argument, is_coded=False)
        elif is_coded:
            self._undecodable = 0
        if self._placement.stragglers and not np.isfinite(round_.total).all():
            round_ = self._sum_without_culprits(query, argument) or round_
        else:
            self._sums += 1
        return self._total_of(round_, started)

    def sum_uncoded(self, statistic: Statistic, argument: Array, weights: Array) -> Array:
        """Return the same sum from one holder of each partition, which is exact under any code."""
        started, query = self._start(), Query(statistic, weights, self._dispatcher.large_bytes)
        return self._total_of(self._sum(query, argument, is_coded=False), started)

    def collect(self, function: Callable[[Any, int], Any], merge: Callable[[T, T], T]) -> T:
        """Merge each partition's result in their order, taking it from whichever holder is first.

        This is for what cannot be coded, such as a set of labels or the place of an error.
        """
        started = self._start()
        self._set_query(Query(function, np.ones(len(self._assigner.stages))))
        self._assigner.set_argument(None)
        round_ = self._play(partial(CollectRound, merge=merge), self._other_ids, [function])
        return self._total_of(round_, started)

    def audit(
        self, fingerprints: Fingerprints, argument: Array, weights: Array, plan: AuditPlan
    ) -> Audit:
        """Have the holders of each partition that has weight compare their fingerprints of it."""
        started, query = self.now(), Query(fingerprints, weights)
        if plan.answers > 1 and not self._scheme.code.steals_work:
            plan = plan._replace(answers=math.inf)  # as in any round of such a code
        self._set_query(query)
        self._set_argument(argument)
        start = partial(AuditRound, query=query, plan=plan)
        audit = self._play(start, self._other_ids).total
        self._next_audit_at = self.now() + _AUDIT_PAUSE * (self.now() - started)
        return audit

    def is_audit_due(self, first_after_sums: int) -> bool:
        """Return whether it is time for a routine audit. Those take about 1% of the time."""
        can_compare = self._scheme.code.exact and self._placement.stragglers > 0
        return can_compare and self._sums >= first_after_sums and self.now() >= self._next_audit_at

    def bar(self, worker: int, cause: str) -> None:
        """Leave a worker out from now on, with a warning that gives the cause."""
        self.roster.bar(worker, cause)
        self.roster.announce_faults(self.console.warn, but_for_loading=True)

    def dismiss(self, farewell: object = None) -> None:
        """Tell the workers to stop, and give each of them the farewell."""
        if farewell is not None and self._is_placed:
            self._dispatcher.spread_farewell(farewell)
        self.roster.dismiss(farewell)

    def run(
        self,
        tasks: Sequence[Task[T]],
        consume: Callable[[T], object],
        progress: Progress | None = None,
    ) -> None:
        """Share out tasks that any rank can do, even twice, and pass their results on in order."""
        round_id, done = next(self._other_ids), itertools.count(1)

        def pass_on(result: T) -> None:
            consume(result)
            if progress:
                progress.show(next(done))

        TaskRound(round_id, self.roster, tasks, pass_on, self.threads).play(self._check_signals)
        self.roster.announce_faults(self.console.warn, but_for_loading=True)

    def map(self, tasks: Sequence[Task[T]]) -> list[T]:
        """Return the results of tasks that any rank can do, as a list."""
        results: list[T] = []
        self.run(tasks, results.append)
        return results

    def ask_each(self, tasks: Mapping[int, Task[T]], timeout: float) -> dict[int, T]:
        """Have each of these ranks do its own task, and return the results in the ranks' order.

        A rank that is lost or times out has none. The error of the lowest rank is raised.
        """
        round_ = RollCall(next(self._other_ids), self.roster, tasks, timeout)
        round_.play(self._check_signals)
        outcomes = dict(sorted(round_.outcomes.items()))
        for outcome in outcomes.values():
            if isinstance(outcome, Failure):
                raise outcome.error
        return outcomes

    def poll(self, task: Task[T], stragglers: int) -> dict[int, T]:
        """Return by worker the result of a quick task, without those that stay silent for long."""
        round_ = QuickPoll(next(self._other_ids), self.roster, task, stragglers)
        round_.play(self._check_signals)
        return round_.answers

    def _set_query(self, query: Query) -> None:
        self._dispatcher.spread_objects([query.statistic])
        self._assigner.set_query(query)

    def _set_argument(self, argument: Array) -> None:
        self._assigner.set_argument(argument, self._dispatcher.spread_argument(argument))

    def _sum(self, query: Query, argument: Array, is_coded: bool) -> PlacedRound:
        known = self._assigner.query
        if query.statistic is not known.statistic or (
            query.weights.tobytes() != known.weights.tobytes()
        ):
            self._set_query(query._replace(weights=query.weights.copy()))
        self._set_argument(argument)
        start: Callable[..., PlacedRound] = partial(StealingRound, paces=self._paces)
        if is_coded and not self._scheme.code.steals_work:
            start = partial(CodedRound, earliest=self._scheme.earliest)
        # A slow link is no reason to hold a worker back from a round in which all is small.
        kind = type(query.statistic)
        is_large = kind in self._large_kinds or argument.nbytes >= query.large_bytes
        round_ = self._play(start, self._sum_ids, is_large=is_large)
        (self._large_kinds.add if round_.addends else self._large_kinds.discard)(kind)
        while round_.addends:
            if (total := self._dispatcher.add(round_.addends)) is not None:
                round_.total = total
                break
            # The workers still have their sums, so they answer at once.
            self._late |= round_.record.late
            round_ = self._play(start, self._other_ids, is_large=True)
        self._dispatcher.end_sum(round_.addends)
        return round_

    def _sum_without_culprits(self, query: Query, argument: Array) -> PlacedRound | None:
        """Sum again without the workers that made a sum infinite or NaN, unless it truly is."""
        fingerprints, senders = Fingerprints(query.statistic, tolerance=1), list[int]()
        # After a finite sum an overflow is likelier than a fault, and a solver steps back from it.
        plan = AuditPlan(1) if self._sums else AuditPlan(1, wait_seconds=math.inf)
        for _ in range(_MOST_RETRIES):
            audit = self.audit(fingerprints, argument, query.weights, plan)
            if not (audit.is_finite or audit.culprits):
                break
            for worker in audit.culprits or senders:
                self.bar(worker, "returns numbers that are not finite, where others' are")
            # Without a code's coefficients, an honest reply cannot overflow.
            if np.isfinite((round_ := self._sum(query, argument, is_coded=False)).total).all():
                return round_
            senders = self._senders_of_nan(round_)
        return None

    def _senders_of_nan(self, round_: PlacedRound) -> list[int]:
        if round_.addends:
            return round_.addends.senders_of_nan()
        replied = np.intersect1d(round_.record.replied.workers, self.roster.free()).tolist()
        return [w for w in replied if not np.isfinite(self.roster.payload(w)).all()]

    def _play(
        self,
        start: Callable[..., PlacedRound],
        ids: Iterator[int],
        stages: Sequence[Any] = (),
        is_large: bool = False,
    ) -> PlacedRound:
        """Play a round, and again after each rebuild. It takes the partitions through `stages`.

        A sum that `is_large` first tries to do without the workers in reserve.
        """
        placement = self._placement
        is_stuck = partial(placement.rebuild_if_stuck, partial(self._can_be_read, stages))
        while True:
            placement.readmit()
            self._follow_placement()
            round_ = start(next(ids), self.roster, self._assigner)
            if is_large:
                round_.held_back = self._dispatcher.held_back()
            if round_.play(self._check_signals, is_stuck):
                self.roster.announce_faults(self.console.warn)
                return round_

    def _follow_placement(self) -> None:
        lineup = self._placement.lineup
        if self._supply and lineup is not self._supplied:
            self._supply(lineup)
            self._supplied = lineup
        self._assigner.follow(lineup)

    def _play_aside(self, round_: Round) -> bool:
        """Play a round that serves another one, and return False if the code was rebuilt."""
        is_stuck = partial(self._placement.rebuild_if_stuck, partial(self._can_be_read, ()))
        has_ended = round_.play(self._check_signals, is_stuck)
        self._late |= round_.record.late
        return has_ended

    def _start(self) -> tuple[float, int, int]:
        return self.now(), *self.roster.traffic()

    def _total_of(self, round_: PlacedRound, started: tuple[float, int, int]) -> Any:
        record = self.last_round = round_.record
        now, received, sent = self._start()
        record.seconds = now - started[0]
        record.bytes_in, record.bytes_out = received - started[1], sent - started[2]
        if self._late:
            record.late, self._late = self._late | record.late, {}
        return round_.total

    def _can_be_read(self, last_stages: Sequence[Any], partition: int) -> bool:
        stages = [*(stage.run for stage in self._assigner.stages[partition]), *last_stages]
        self.roster.cancel_tasks()
        probe = Probe(next(self._other_ids), self.roster, stages, self._scheme.worker_timeout)
        probe.play(self._check_signals)
        return probe.was_read

    def _note_undecodable(self) -> None:
        self._undecodable += 1
        if self._undecodable == _UNDECODABLE_STREAK:
            placement = self._placement
            self.console.warn(
                f"the code is too ill-conditioned at n = {len(placement.lineup.members)}, "
                f"s = {placement.stragglers}, or cannot decode; going on with uncoded partitions, "
                "which is exact. --code staggered or binary suits this size better"
            )
