"""The transport for one process: the only worker runs when the server waits."""

import time
from collections import deque

from wgc_mpi.engine.protocol import Message
from wgc_mpi.engine.worker import Worker


class Mailbox:
    """A worker's link to a server in the same process."""

    work_seconds = 0.0

    def __init__(self) -> None:
        self.orders: deque[Message] = deque()

    def now(self) -> float:
        return time.monotonic()

    def has_order(self) -> bool:
        return bool(self.orders)

    def receive(self) -> Message:
        return self.orders.popleft()


class LocalTransport:
    workers, is_remote = 1, False
    now = staticmethod(time.monotonic)

    def __init__(self, threads: int = 1) -> None:
        self._mailbox = Mailbox()
        self._steps = Worker(1, self._mailbox, threads).run()
        self._is_idle = next(self._steps) is None

    def send(self, rank: int, order: memoryview, attachment: object = None) -> None:
        self._mailbox.orders.append((order, attachment))

    def expect(self, rank: int) -> None:
        pass

    def poll(self, timeout: float) -> list[tuple[int, Message | None]]:
        while self._mailbox.orders or not self._is_idle:
            step = next(self._steps)
            self._is_idle = step is None
            if isinstance(step, tuple):
                return [(1, step)]
            if step is not None:
                time.sleep(step)
        return []

    def close(self) -> None:
        """Let go of the worker's data at once."""
        self._steps.close()
