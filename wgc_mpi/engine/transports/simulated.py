"""A cluster on a virtual clock, in one process. The server and the workers are the real ones."""

import heapq
import itertools
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wgc_mpi.engine.protocol import Message
from wgc_mpi.engine.transports.local import Mailbox
from wgc_mpi.engine.worker import Worker


@dataclass(frozen=True)
class Costs:
    """What takes virtual time. Each worker has a core; the server takes messages in turn."""

    row_seconds: float = 1e-6
    latency_seconds: float = 1e-5
    message_seconds: float = 0.0  # of the server's time, for each message in either direction
    bytes_per_second: float = math.inf  # through the server's link
    count_server_time: bool = False  # add the real time that the server's own code takes


class _Node(Mailbox):
    def __init__(self, rank: int, costs: Costs) -> None:
        super().__init__()
        self.work_seconds, self.clock = costs.row_seconds, 0.0
        # Without a thread, it works in the smallest steps, as though each took real time.
        self.steps = Worker(rank, self, threads=0).run()
        self.is_idle = next(self.steps) is None
        self.replies: deque[Message] = deque()  # arrived, but not yet received
        self.is_expected = self.dead = False
        self.frozen_until = 0.0

    def now(self) -> float:
        return self.clock


class SimulatedTransport:
    is_remote = False

    def __init__(self, workers: int, costs: Costs = Costs()) -> None:
        self.workers, self._costs = workers, costs
        self._nodes = {rank: _Node(rank, costs) for rank in range(1, workers + 1)}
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
            if node.is_idle:
                node.is_idle = False
                self._advance(rank, now)

        self._charge(order)
        self._schedule(self.now() + self._costs.latency_seconds, deliver)

    def expect(self, rank: int) -> None:
        self._nodes[rank].is_expected = True
        self._noticeable[rank] = None

    def poll(self, timeout: float) -> list[tuple[int, Message | None]]:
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

    def _receive(self) -> list[tuple[int, Message | None]]:
        news = []
        for rank in self._noticeable:
            node = self._nodes[rank]
            if node.is_expected and (node.replies or node.dead):
                reply = node.replies.popleft() if node.replies else None
                if reply:
                    self._charge(reply[0])
                news.append((rank, reply))
                node.is_expected = False
        self._noticeable.clear()
        return news

    def _advance(self, rank: int, now: float) -> None:
        """Run a worker up to the next moment that takes time."""
        node = self._nodes[rank]
        if node.dead:
            return
        node.clock, pause = now, node.frozen_until - now
        if pause <= 0:
            for step in node.steps:
                if isinstance(step, tuple):
                    self._transmit(rank, (np.array(step[0]).data, step[1]), now)
                elif step is not None:
                    pause = step
                    break
                elif not node.orders:
                    node.is_idle = True
                    return
            else:
                return
        self._schedule(max(now + pause, node.frozen_until), lambda then: self._advance(rank, then))

    def _transmit(self, rank: int, reply: Message, now: float) -> None:
        def arrive(_: float) -> None:
            self._nodes[rank].replies.append(reply)
            self._noticeable[rank] = None

        self._schedule(now + self._costs.latency_seconds, arrive)
