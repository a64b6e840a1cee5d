"""A cluster on a virtual clock, in one process. The server and the workers are the real ones."""

import heapq
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wgc_mpi.engine.protocol import REPLY_HEADER, Arrivals, Message
from wgc_mpi.engine.transports.inboxes import widened
from wgc_mpi.engine.transports.local import Mailbox
from wgc_mpi.engine.worker import Worker


@dataclass(frozen=True)
class SimulatedCosts:
    """What takes virtual time. Each worker has a core; the server takes messages in turn."""

    row_seconds: float = 1e-6
    latency_seconds: float = 1e-5
    message_seconds: float = 0.0  # of the server's time, for each message in either direction
    bytes_per_second: float = math.inf  # through the server's link
    count_server_time: bool = False  # add the real time that the server's own code takes


# With these costs, computing takes no time.
FAST_NETWORK = SimulatedCosts(0, 5e-6, 2e-6, 1e10, count_server_time=True)


class _Node(Mailbox):
    def __init__(self, rank: int, costs: SimulatedCosts) -> None:
        super().__init__()
        self.work_seconds, self.clock = costs.row_seconds, 0.0
        # Without a thread, it works in the smallest steps, as though each took real time.
        self.steps = Worker(rank, self, threads=0).run()
        self.is_idle = next(self.steps) is None
        self.replies: deque[Message] = deque()  # arrived, but not yet received
        self.is_expected = self.dead = False
        self.frozen_until = 0.0

    def now(self) -> float:
        """Return the time on this worker's virtual clock."""
        return self.clock


class SimulatedTransport:
    """The server's end of links to simulated workers: see `protocol.Transport`."""

    is_remote = False

    def __init__(
        self, workers: int, costs: SimulatedCosts = SimulatedCosts(), hosts: Sequence[str] = ()
    ) -> None:
        self.workers, self._costs, self._hosts = workers, costs, list(hosts) or [""] * workers
        self.inboxes = np.empty((workers, REPLY_HEADER))
        self._nodes = [_Node(worker + 1, costs) for worker in range(workers)]
        self._clock = 0.0
        self._events: list[tuple[float, int, Callable[[float], None]]] = []
        self._serial = itertools.count()
        self._noticeable: dict[int, None] = {}  # workers that may have news, in order
        self._resumed_at = time.perf_counter()
        self.server_seconds = 0.0  # of real time, in the server's own code
        self.received_bytes = self.sent_bytes = 0  # by the server

    def kill(self, rank: int) -> None:
        """Let a worker die now. Replies that are on their way still arrive."""
        self._nodes[rank - 1].dead = True
        self._noticeable[rank - 1] = None

    def freeze(self, rank: int, seconds: float = math.inf) -> None:
        """Stop a worker for so many seconds from now."""
        self._nodes[rank - 1].frozen_until = self.now() + seconds

    def now(self) -> float:
        """Return the time on the server's virtual clock."""
        if not self._costs.count_server_time:
            return self._clock
        return self._clock + time.perf_counter() - self._resumed_at

    def hosts(self) -> Sequence[str]:
        """Return the hosts that the simulation was given."""
        return self._hosts

    def send(self, workers: Sequence[int], order: memoryview, attachment: object = None) -> None:
        """Charge the server for an order to each worker, and schedule its arrival."""
        self._suspend()
        for worker in workers:
            self._charge(order)
            self.sent_bytes += order.nbytes
            deliver = partial(self._deliver, worker, (order, attachment))
            self._schedule(self._clock + self._costs.latency_seconds, deliver)
        self._resumed_at = time.perf_counter()

    def expect(self, workers: Sequence[int]) -> None:
        """Let these workers' next replies into their inboxes."""
        self._suspend()
        for worker in workers:
            self._nodes[worker].is_expected = True
            self._noticeable[worker] = None
        self._resumed_at = time.perf_counter()

    def poll(self, timeout: float) -> Arrivals | None:
        """Run the events until one brings a reply or a death, or the time is up."""
        self._suspend()
        deadline = self._clock + max(timeout, 1e-9)
        while True:
            while self._events and self._events[0][0] <= self._clock:
                moment, _, action = heapq.heappop(self._events)
                action(moment)
            if (arrivals := self._receive()) or self._clock >= deadline:
                self._resumed_at = time.perf_counter()
                return arrivals
            self._clock = min(self._events[0][0], deadline) if self._events else deadline

    def _suspend(self) -> None:
        """Book the server's real time up to now. The simulation's own time does not count."""
        self.server_seconds += (seconds := time.perf_counter() - self._resumed_at)
        self._clock += seconds * self._costs.count_server_time

    def _charge(self, message: memoryview) -> None:
        self._clock += self._costs.message_seconds + message.nbytes / self._costs.bytes_per_second

    def _schedule(self, moment: float, action: Callable[[float], None]) -> None:
        heapq.heappush(self._events, (moment, next(self._serial), action))

    def _receive(self) -> Arrivals | None:
        arrivals = Arrivals([], {}, [])
        for worker in self._noticeable:
            node = self._nodes[worker]
            if not (node.is_expected and (node.replies or node.dead)):
                continue
            node.is_expected = False
            if not node.replies:
                arrivals.deaths.append(worker)
                continue
            numbers, attachment = node.replies.popleft()
            self._charge(numbers)
            self.received_bytes += numbers.nbytes
            if len(numbers) > self.inboxes.shape[1]:
                self.inboxes = widened(self.inboxes, len(numbers))
            self.inboxes[worker, : len(numbers)] = numbers
            arrivals.workers.append(worker)
            if attachment is not None:
                arrivals.attachments[worker] = attachment
        self._noticeable.clear()
        return arrivals if any(arrivals) else None

    def _deliver(self, worker: int, order: Message, now: float) -> None:
        node = self._nodes[worker]
        node.orders.append(order)
        if node.is_idle:
            node.is_idle = False
            self._advance(worker, now)

    def _advance(self, worker: int, now: float) -> None:
        """Run a worker up to the next moment that takes time."""
        node = self._nodes[worker]
        if node.dead:
            return
        node.clock, pause = now, node.frozen_until - now
        if pause <= 0:
            for step in node.steps:
                if isinstance(step, tuple):
                    arrive = partial(self._arrive, worker, (np.array(step[0]).data, step[1]))
                    self._schedule(now + self._costs.latency_seconds, arrive)
                elif step is not None:
                    pause = step
                    break
                elif not node.orders:
                    node.is_idle = True
                    return
            else:
                return
        self._schedule(max(now + pause, node.frozen_until), partial(self._advance, worker))

    def _arrive(self, worker: int, reply: Message, _: float) -> None:
        self._nodes[worker].replies.append(reply)
        self._noticeable[worker] = None
