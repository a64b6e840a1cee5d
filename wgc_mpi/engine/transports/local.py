"""The transport for one process: the only worker runs when the server waits."""

import math
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from wgc_mpi.engine.protocol import Arrivals, Message
from wgc_mpi.engine.worker import Worker
from wgc_mpi.rows import Array


class Mailbox:
    """A worker's link to a server in the same process."""

    work_seconds, longest_nap = 0.0, math.inf
    peers: Any = None  # a lone worker relays nothing

    def __init__(self) -> None:
        self.orders: deque[Message] = deque()

    def now(self) -> float:
        """Return the time in seconds."""
        return time.monotonic()

    def has_order(self) -> bool:
        """Return whether an order is waiting."""
        return bool(self.orders)

    def receive(self) -> Message:
        """Return the next order, which must be waiting."""
        return self.orders.popleft()

    def unseal(self, words: Array) -> Any:
        """Refuse, as nothing is sealed within one process."""
        raise NotImplementedError


class LocalTransport:
    """The server's end of a link to one worker in its own process: see `protocol.Transport`."""

    workers, is_remote = 1, False
    received_bytes = sent_bytes = 0
    peers: Any = None
    now = staticmethod(time.monotonic)

    def __init__(self, threads: int = 1) -> None:
        self._mailbox, self.inboxes = Mailbox(), np.empty((1, 0))
        self._steps = Worker(1, self._mailbox, threads).run()
        self._is_idle = next(self._steps) is None

    def hosts(self) -> Sequence[str]:
        """Return one empty name."""
        return [""]

    def send(self, workers: Sequence[int], order: memoryview, attachment: object = None) -> None:
        """Put an order into the worker's mailbox."""
        self._mailbox.orders.extend((order, attachment) for _ in workers)

    def expect(self, workers: Sequence[int]) -> None:
        """Do nothing, as the worker replies only within `poll`."""
        pass

    def poll(self, timeout: float) -> Arrivals | None:
        """Run the worker until it replies or is idle, however long that takes."""
        while self._mailbox.orders or not self._is_idle:
            step = next(self._steps)
            self._is_idle = step is None
            if isinstance(step, tuple):
                self.inboxes = np.asarray(step[0])[None]
                return Arrivals([0], {} if step[1] is None else {0: step[1]}, [])
            if step is not None:
                time.sleep(step)
        return None

    def seal(self, objects: object) -> Array:
        """Return no words, as the worker is given the objects themselves."""
        return np.empty(0, np.uint64)

    def close(self) -> None:
        """Let go of the worker's data at once."""
        self._steps.close()
        self.inboxes = np.empty((1, 0))
