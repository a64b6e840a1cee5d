"""A cluster on a virtual clock, in one process. The server and the workers are the real ones."""

import heapq
import math
import time
from collections import deque
from collections.abc import Sequence
from functools import partial

import numpy as np

from wgc_mpi.engine.protocol import REPLY_HEADER, Arrivals, Message
from wgc_mpi.engine.relay.plan import SERVER
from wgc_mpi.engine.transports.inboxes import widened
from wgc_mpi.engine.transports.local import Mailbox
from wgc_mpi.engine.transports.network import Network, SimulatedCosts, SimulatedPeers
from wgc_mpi.engine.worker import Worker
from wgc_mpi.rows import Array

# With these costs, computing takes no time.
FAST_NETWORK = SimulatedCosts(0, 5e-6, 2e-6, 1e10, count_server_time=True)
_FREE_NETWORK = SimulatedCosts()


class _Node(Mailbox):
    def __init__(self, rank: int, costs: SimulatedCosts, network: Network) -> None:
        super().__init__()
        self.work_seconds, self.clock = costs.row_seconds, 0.0
        self.peers = SimulatedPeers(rank - 1, network, self.now)
        # Without a thread, it works in the smallest steps, as though each took real time.
        self.steps = Worker(rank, self, threads=0).run()
        self.is_idle = next(self.steps) is None
        self.replies: deque[Message] = deque()  # arrived, but not yet received
        self.is_expected = self.dead = False

    def now(self) -> float:
        """Return the time on this worker's virtual clock."""
        return self.clock


class SimulatedTransport:
    """The server's end of links to simulated workers: see `protocol.Transport`."""

    is_remote = False

    def __init__(
        self, workers: int, costs: SimulatedCosts = _FREE_NETWORK, hosts: Sequence[str] = ()
    ) -> None:
        self.workers, self._costs, self._hosts = workers, costs, list(hosts) or [""] * workers
        self.inboxes = np.empty((workers, REPLY_HEADER))
        self._network = network = Network(workers, costs)
        self.peers = SimulatedPeers(SERVER, network, self.now)
        self._nodes = [_Node(worker + 1, costs, network) for worker in range(workers)]
        self._clock, self._events, self._schedule = 0.0, network.events, network.schedule
        self._running = 0, 0.0  # the worker whose code runs, and since when
        self._noticeable: dict[int, None] = {}  # workers that may have news, in order
        self._resumed_at = time.perf_counter()
        self.server_seconds = 0.0  # of real time, in the server's own code

    @property
    def received_bytes(self) -> int:
        """The bytes of all replies and slices for the server. Attachments do not count."""
        return self._network.received_bytes

    @property
    def sent_bytes(self) -> int:
        """The bytes of all orders and slices from the server. Attachments do not count."""
        return self._network.sent_bytes

    def kill(self, rank: int) -> None:
        """Let a worker die now. Replies that are on their way still arrive."""
        self._nodes[rank - 1].dead = True
        self._network.frozen_until[rank - 1] = math.inf
        self._noticeable[rank - 1] = None

    def freeze(self, rank: int, seconds: float = math.inf) -> None:
        """Stop a worker for so many seconds from now."""
        if not self._nodes[rank - 1].dead:
            self._network.frozen_until[rank - 1] = self.now() + seconds

    def throttle(self, rank: int, outwards: float, inwards: float) -> None:
        """Give a worker's link these speeds from now on, in bytes a second."""
        self._network.out_rates[rank - 1], self._network.in_rates[rank - 1] = outwards, inwards

    def read(self, size: float) -> None:
        """Within a worker's stage or task, take the time to read so many bytes of a file."""
        worker, since = self._running
        node = self._nodes[worker]
        node.clock = self._network.read(worker, size, since, node.clock)

    def seal(self, objects: object) -> Array:
        """Return no words, as the workers are given the objects themselves."""
        return np.empty(0, np.uint64)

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
            self._clock += self._costs.message_seconds
            arrival = self._network.carry(SERVER, worker, order.nbytes, self._clock)
            self._schedule(arrival, partial(self._deliver, worker, (order, attachment)))
        self._resumed_at = time.perf_counter()

    def expect(self, workers: Sequence[int]) -> None:
        """Let these workers' next replies into their inboxes."""
        self._suspend()
        for worker in workers:
            assert not self._nodes[worker].is_expected, (
                "over MPI, two receives would share an inbox"
            )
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
            self._clock += self._costs.message_seconds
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
        if (thaw := self._network.frozen_until[worker]) > now:
            self._schedule(thaw, partial(self._advance, worker))
            return
        node.clock, self._running = now, (worker, now)
        for step in node.steps:
            if isinstance(step, tuple):
                reply = np.array(step[0]).data, step[1]
                if node.clock > now:  # it has read a file
                    self._schedule(node.clock, partial(self._reply, worker, reply))
                    break
                self._reply(worker, reply, now)
            elif step is not None:
                node.clock += step
                break
            elif not node.orders:
                node.is_idle = True
                return
        else:
            return
        self._schedule(node.clock, partial(self._advance, worker))

    def _reply(self, worker: int, reply: Message, now: float) -> None:
        arrival = self._network.carry(worker, SERVER, reply[0].nbytes, now)
        self._schedule(arrival, partial(self._arrive, worker, reply))

    def _arrive(self, worker: int, reply: Message, _: float) -> None:
        self._nodes[worker].replies.append(reply)
        self._noticeable[worker] = None
