"""The parameter server: turns theta into the exact weighted gradient, whoever is slow or dead."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from wgc_mpi.cluster import protocol
from wgc_mpi.cluster.crew import Crew, Peer
from wgc_mpi.cluster.protocol import Assignment, Holding, Job, make_order
from wgc_mpi.cluster.rounds import ItemizedRound, Question, Round, RoundRecord, SummedRound
from wgc_mpi.coding.code import Code
from wgc_mpi.console import Console
from wgc_mpi.errors import StoppedEarly
from wgc_mpi.rows import Array

_TICK_SECONDS = 0.1  # between looks at silent workers and at signals
_LAST_HOPE_SECONDS = 10.0  # least extra wait, once every worker is past its time-out
# A cancellation costs a message, so it is sent only for a task that is long or long overdue.
_LONG_TASK_SECONDS = 1e-3
_OVERDUE_SECONDS = 0.02
_UNDECODABLE_STREAK = 3


@dataclass(frozen=True)
class Scheme:
    code: type[Code]
    stragglers: int
    earliest: bool
    worker_timeout: float


class Server:
    """`check_signals` may raise to abandon a round."""

    def __init__(
        self,
        crew: Crew,
        job: Job,
        holdings: list[Holding],
        scheme: Scheme,
        console: Console,
        check_signals: Callable[[], None] = lambda: None,
    ) -> None:
        self._crew, self._job, self._holdings, self._scheme = crew, job, holdings, scheme
        self._console, self._check_signals = console, check_signals
        self._payloads = crew.size_inboxes(2 * (job.parameters + 1))
        self._round_id = 0
        self._undecodable = 0  # rounds in a row
        self._retry_itemized = False
        self._deaths_seen = 0
        self._looked_at = self._hopeful_at = crew.now()
        self.last_round = RoundRecord()
        self._seat(crew.peers)
        for peer in crew.peers:
            self._assign(peer, peer.rank - 1)

    @property
    def sleepers(self) -> frozenset[int]:
        return self._job.delays.slow_ranks

    def evaluate(self, theta: Array) -> Array:
        """sum_j weight_j * (gradient, loss) over all partitions."""
        started, total = self._crew.now(), None
        while total is None:
            self._readmit()
            round_ = self._open_round(theta)
            total = self._play(round_)
            self._cancel_stale_tasks(
                total is None or round_.record.compute_seconds > _LONG_TASK_SECONDS
            )
        self.last_round = round_.record
        self.last_round.seconds = self._crew.now() - started
        return total

    def _open_round(self, theta: Array) -> Round:
        self._round_id += 1
        question = Question(self._round_id, theta, self._code, self._crew.now())
        if self._code.itemized or self._retry_itemized or self._undecodable >= _UNDECODABLE_STREAK:
            self._retry_itemized = False
            idle = [i for i, p in enumerate(self._seated) if p.assigned and not (p.busy or p.dead)]
            return ItemizedRound(question, self._payloads, idle)
        return SummedRound(question, self._payloads, earliest=self._scheme.earliest)

    def _play(self, round_: Round) -> Array | None:
        """The round's result, or None if it has to be asked again."""
        crew = self._crew
        idle: Iterable[Peer] = self._seated
        while True:
            self._check_signals()
            self._employ(idle, round_)
            idle = self._collect(round_, min(round_.deadline - crew.now(), _TICK_SECONDS))
            now = crew.now()
            if (total := round_.result(now)) is not None:
                if isinstance(round_, SummedRound):
                    self._undecodable = 0
                return total
            if now >= round_.deadline:
                if not round_.escalate(now):
                    self._fall_back_to_items()
                    return None
                idle = self._seated
            is_due = crew.deaths > self._deaths_seen or now >= self._looked_at + _TICK_SECONDS
            if is_due and self._rebuild_if_stuck(now):
                return None

    def _employ(self, peers: Iterable[Peer], round_: Round) -> None:
        now = self._crew.now()
        for peer in peers:
            if peer.busy or peer.dead or peer.seat is None:
                continue
            if not peer.assigned:
                self._assign(peer, peer.seat)
            elif (task := round_.task_for(peer, peer.seat, now)) is not None:
                self._crew.order(peer, task)

    def _collect(self, round_: Round, timeout: float) -> list[Peer]:
        """Pass this round's replies to it, drop late ones, and return who was heard."""
        replies = self._crew.listen(timeout)
        for reply in replies:
            peer, is_current = reply.peer, reply.round_id == self._round_id
            if (
                is_current
                and reply.kind in (protocol.RESULT, protocol.ITEM)
                and peer.seat is not None
            ):
                round_.accept(reply, peer.seat)
            elif reply.kind in (protocol.RESULT, protocol.GAVE_UP):
                round_.record.late[peer.rank] = reply.arrived_at - peer.ordered_at
            self._crew.release(reply)
        return [reply.peer for reply in replies]

    def _cancel_stale_tasks(self, all_of_them: bool) -> None:
        overdue = math.inf if all_of_them else self._crew.now() - _OVERDUE_SECONDS
        for peer in self._crew.peers:
            if peer.cancellable and peer.ordered_at < overdue:
                self._crew.cancel(peer)

    def _fall_back_to_items(self) -> None:
        """Any f workers hold every partition between them, so asking for each is always exact."""
        self._retry_itemized = True
        self._undecodable += 1
        if self._undecodable == _UNDECODABLE_STREAK:
            self._console.warn(
                f"the code is too ill-conditioned at n = {self._code.workers}, s = "
                f"{self._code.stragglers}; going on with uncoded partitions, which is exact. "
                "--code staggered or binary suits this size better"
            )

    def _seat(self, peers: list[Peer]) -> None:
        """Build the code over these workers, with the same share of stragglers as at the start."""
        share = math.ceil(self._scheme.stragglers * len(peers) / len(self._crew.peers))
        self._code = self._scheme.code(len(peers), len(self._holdings), min(share, len(peers) - 1))
        self._seated, self._retry_itemized = peers, False
        for peer in self._crew.peers:
            peer.seat, peer.assigned = None, False
        for seat, peer in enumerate(peers):
            peer.seat = seat

    def _assign(self, peer: Peer, seat: int) -> None:
        share = self._code.shares[seat]
        holdings = [self._holdings[j] for j in share.partitions]
        assignment = Assignment(self._job, holdings, share.coefficients, share.owned)
        self._crew.order(peer, make_order(protocol.ASSIGN), assignment)
        peer.assigned = True

    def _is_stuck(self, peer: Peer, now: float) -> bool:
        return peer.dead or (peer.busy and now - peer.heard_at > self._scheme.worker_timeout)

    def _rebuild_if_stuck(self, now: float) -> bool:
        crew, timeout = self._crew, self._scheme.worker_timeout
        # Time in which the server itself did not listen, as in a suspended job, is not silence.
        if (deaf := now - self._looked_at - 10 * _TICK_SECONDS) > 0:
            self._hopeful_at += deaf
            for peer in crew.peers:
                peer.heard_at = min(peer.heard_at + deaf, now)
        self._looked_at, self._deaths_seen = now, crew.deaths
        survivors = [peer for peer in crew.peers if not self._is_stuck(peer, now)]
        if not survivors:
            if crew.deaths == len(crew.peers):
                raise StoppedEarly("every worker has died")
            if now - self._hopeful_at > max(timeout, _LAST_HOPE_SECONDS):
                raise StoppedEarly(
                    f"every worker is dead or silent past --worker-timeout {timeout:g}"
                )
            return False
        self._hopeful_at = now
        if len(survivors) == len(crew.peers):
            return False
        stuck = np.array([self._is_stuck(peer, now) for peer in self._seated])
        if stuck.sum() <= self._code.stragglers and not stuck[self._code.holders].all(axis=1).any():
            return False
        for seat in np.flatnonzero(stuck):
            # A worker that keeps timing out would otherwise cost a rebuild each time it answers.
            peer = self._seated[seat]
            peer.barred_until = now + timeout * (4**peer.write_offs - 1)
            peer.write_offs += 1
        self._rebuild(survivors, f"{stuck.sum()} of {len(stuck)} workers are dead or silent")
        return True

    def _readmit(self) -> None:
        if len(self._seated) == len(self._crew.peers):
            return
        now, peers = self._crew.now(), self._crew.peers
        back = {
            p for p in peers if p.seat is None and not (p.busy or p.dead or p.barred_until > now)
        }
        if back:
            staying = {peer for peer in self._seated if not self._is_stuck(peer, now)}
            ranks = ", ".join(str(peer.rank) for peer in peers if peer in back)
            self._rebuild([p for p in peers if p in back | staying], f"back again: rank {ranks}")

    def _rebuild(self, peers: list[Peer], reason: str) -> None:
        self._seat(peers)
        self._console.warn(
            f"{reason}; rebuilt the code with n = {len(peers)}, s = {self._code.stragglers}"
        )
