"""A cluster on a virtual clock, in one process. The server and the workers are the real ones."""

import heapq
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from wgc_mpi.cluster import protocol
from wgc_mpi.cluster.worker import Step, Worker


@dataclass(frozen=True)
class Costs:
    """What takes virtual time. Each worker has a core; the server takes messages in turn."""

    row_seconds: float = 1e-6
    latency_seconds: float = 1e-5
    message_seconds: float = 0.0  # of the server's time, for each message in either direction
    bytes_per_second: float = math.inf  # through the server's link
    count_server_time: bool = False  # add the real time that the server's own code takes


@dataclass
class _Node:
    worker: Worker
    orders: deque[tuple[memoryview, object]] = field(default_factory=deque)
    replies: deque[memoryview] = field(default_factory=deque)  # arrived, but not yet received
    steps: Iterator[Step] | None = None
    inbox: memoryview | None = None
    dead: bool = False
    frozen_until: float = 0.0


class SimulatedTransport:
    def __init__(self, workers: int, costs: Costs = Costs()) -> None:
        self.workers, self._costs = workers, costs
        self._nodes = {rank: _Node(Worker(rank, stint=0)) for rank in range(1, workers + 1)}
        self._clock = 0.0
        self._events: list[tuple[float, int, Callable[[float], None]]] = []
        self._serial = itertools.count()
        self._noticeable: dict[int, None] = {}  # ranks that may have news, in order
        self._resumed_at = time.perf_counter()
        self.idle_seconds = 0.0  # that the server spent waiting

    def kill(self, rank: int) -> None:
        self._nodes[rank].dead = True
        self._noticeable[rank] = None

    def freeze(self, rank: int, seconds: float = math.inf) -> None:
        self._nodes[rank].frozen_until = self.now() + seconds

    def now(self) -> float:
        if not self._costs.count_server_time:
            return self._clock
        return self._clock + time.perf_counter() - self._resumed_at

    def send(self, rank: int, order: memoryview, attachment: object = None) -> None:
        def deliver(now: float) -> None:
            node = self._nodes[rank]
            node.orders.append((order, attachment))
            if node.steps is None:
                node.steps = self._serve(node)
                self._advance(rank, now)

        self._charge(order)
        self._schedule(self.now() + self._costs.latency_seconds, deliver)

    def expect(self, rank: int, inbox: memoryview) -> None:
        self._nodes[rank].inbox = inbox
        self._noticeable[rank] = None

    def poll(self, timeout: float) -> list[tuple[int, bool]]:
        self._clock = self.now()
        deadline = self._clock + max(timeout, 1e-9)
        while True:
            while self._events and self._events[0][0] <= self._clock:
                moment, _, action = heapq.heappop(self._events)
                action(moment)
            if (news := self._receive()) or self._clock >= deadline:
                self._resumed_at = time.perf_counter()
                return news
            wake = min(self._events[0][0], deadline) if self._events else deadline
            self.idle_seconds += wake - self._clock
            self._clock = wake

    def _charge(self, message: memoryview) -> None:
        self._clock += self._costs.message_seconds + message.nbytes / self._costs.bytes_per_second

    def _schedule(self, moment: float, action: Callable[[float], None]) -> None:
        heapq.heappush(self._events, (moment, next(self._serial), action))

    def _receive(self) -> list[tuple[int, bool]]:
        news = []
        for rank in self._noticeable:
            node = self._nodes[rank]
            if node.inbox is not None and (node.replies or node.dead):
                news.append((rank, bool(node.replies)))
                if node.replies:
                    reply = node.replies.popleft()
                    node.inbox[: len(reply)] = reply
                    self._charge(reply)
                node.inbox = None
        self._noticeable.clear()
        return news

    def _serve(self, node: _Node) -> Iterator[Step]:
        """The steps of a worker until it has no order left, with its computing as sleeps."""
        worker = node.worker
        while node.orders:
            order, attachment = node.orders.popleft()
            if order[0] == protocol.STOP:
                yield worker.note(protocol.BYE)
            elif order[0] != protocol.CANCEL:
                rows = worker.rows_processed
                unreported = 0.0
                for step in worker.answer(order, attachment):
                    seconds = (worker.rows_processed - rows) * self._costs.row_seconds
                    rows, unreported = worker.rows_processed, unreported + seconds
                    if seconds:
                        yield seconds
                    if step is None and node.orders:
                        yield worker.note(protocol.GAVE_UP)
                        break
                    if not (step is None or isinstance(step, float)):
                        np.asarray(step)[protocol.COMPUTE_SECONDS], unreported = unreported, 0.0
                    yield step

    def _advance(self, rank: int, now: float) -> None:
        """Run a worker up to the next moment that takes time."""
        node = self._nodes[rank]
        if node.dead or node.steps is None:
            return
        pause = node.frozen_until - now
        if pause <= 0:
            for step in node.steps:
                if isinstance(step, float):
                    pause = step
                    break
                if step is not None:
                    self._transmit(rank, np.array(step).data, now)
            else:
                node.steps = None
                return
        self._schedule(max(now + pause, node.frozen_until), lambda then: self._advance(rank, then))

    def _transmit(self, rank: int, reply: memoryview, now: float) -> None:
        def arrive(_: float) -> None:
            self._nodes[rank].replies.append(reply)
            self._noticeable[rank] = None

        self._schedule(now + self._costs.latency_seconds, arrive)
