"""The network of a simulated cluster: a link for each node, one switch, and shared disks."""

import heapq
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from wgc_mpi.engine.relay.plan import SERVER
from wgc_mpi.rows import Array

_PACKET_BYTES = 1 << 14  # a message up to this size does not wait behind a worker's large ones


@dataclass(frozen=True)
class SimulatedCosts:
    """What takes virtual time. Each worker has a core; the server takes messages in turn."""

    row_seconds: float = 1e-6
    latency_seconds: float = 1e-5
    message_seconds: float = 0.0  # of the server's time, for each message in either direction
    bytes_per_second: float = math.inf  # through each node's link, in each direction
    count_server_time: bool = False  # add the real time that the server's own code takes
    file_bytes_per_second: float = math.inf  # of the file system, which all nodes share
    # Large messages count so many times, so that short vectors can stand for long ones.
    magnification: float = 1.0


class Network:
    """Says when bytes arrive, and keeps the events of the simulation in the order of their times.

    Each direction of a link is a queue. A message has arrived once it is through the sender's and
    the receiver's. The lists have an entry for each worker, and the server's last.
    """

    def __init__(self, workers: int, costs: SimulatedCosts) -> None:
        self._costs, count = costs, workers + 1
        self.out_rates, self.in_rates = ([costs.bytes_per_second] * count for _ in range(2))
        self.frozen_until = [0.0] * count  # infinite for the dead
        self._out_free, self._in_free, self._files_free = [0.0] * count, [0.0] * count, 0.0
        self._last_arrivals: dict[tuple[int, int], float] = defaultdict(float)
        self.events: list[tuple[float, int, Callable[[float], None]]] = []
        self._serial = itertools.count()
        # By sender, receiver and tag, the sends or the receives that the other end has yet to meet.
        self._unmatched: dict[tuple[int, int, int], deque[tuple[bool, Array, list]]] = {}
        self.received_bytes = self.sent_bytes = 0  # by the server

    def schedule(self, moment: float, action: Callable[[float], None]) -> None:
        """Have the action called with its moment, when that has come."""
        heapq.heappush(self.events, (moment, next(self._serial), action))

    def carry(self, sender: int, receiver: int, size: int, now: float) -> float:
        """Return when an order or a reply arrives. It overtakes no earlier one on its way."""
        arrival = self._through(sender, receiver, size, now, may_pass=size <= _PACKET_BYTES)
        arrival = max(arrival, self._last_arrivals[sender, receiver])
        self._last_arrivals[sender, receiver] = arrival
        return arrival

    def read(self, worker: int, size: float, asked_at: float, idle_at: float) -> float:
        """Return when a worker, which is busy until `idle_at`, has read so many bytes of a file."""
        self._files_free = max(self._files_free, asked_at)
        self._files_free += size / self._costs.file_bytes_per_second
        return max(self._files_free, idle_at + size / self.in_rates[worker])

    def meet(self, ends: tuple[int, int, int], is_send: bool, array: Array, now: float) -> list:
        """Post a send or a receive, and return a list that gets an entry once it has arrived."""
        queue = self._unmatched.setdefault(ends, deque())
        if not queue or queue[0][0] == is_send:
            queue.append((is_send, array, filled := list[bool]()))
            return filled
        _, other, filled = queue.popleft()
        if not queue:
            del self._unmatched[ends]
        values, room = (array, other) if is_send else (other, array)
        if len(values):
            arrival = self._through(ends[0], ends[1], values.nbytes, now, may_pass=False)
            self.schedule(arrival, partial(self._fill, *ends[:2], values, room, filled))
        return filled

    def _through(self, sender: int, receiver: int, size: int, now: float, may_pass: bool) -> float:
        size = size if may_pass else round(size * self._costs.magnification)
        self.sent_bytes += size * (sender == SERVER)
        self.received_bytes += size * (receiver == SERVER)
        arrival = now
        for rank, free, rates in (
            (sender, self._out_free, self.out_rates),
            (receiver, self._in_free, self.in_rates),
        ):
            free[rank] = max(free[rank], now) + (seconds := size / rates[rank])
            arrival = max(arrival, now + seconds if may_pass and rank != SERVER else free[rank])
        return arrival + self._costs.latency_seconds

    def _fill(
        self, sender: int, receiver: int, values: Array, room: Array, filled: list, now: float
    ) -> None:
        if (thaw := max(self.frozen_until[sender], self.frozen_until[receiver])) <= now:
            room[:] = values
            filled.append(True)
        elif thaw < math.inf:
            self.schedule(thaw, partial(self._fill, sender, receiver, values, room, filled))


@dataclass(frozen=True)
class SimulatedPeers:
    """One rank's transfers on the network: see `exchange.Peers`."""

    me: int
    network: Network
    now: Callable[[], float]

    def send(self, peer: int, tag: int, values: Array) -> None:
        """Start to send values. They move once the receiver is ready, and neither is frozen."""
        self.network.meet((self.me, peer, tag), True, values, self.now())

    def receive(self, peer: int, tag: int, room: Array) -> Callable[[], bool]:
        """Start to receive, and return a test of whether a message has filled the room."""
        return partial(bool, self.network.meet((peer, self.me, tag), False, room, self.now()))
