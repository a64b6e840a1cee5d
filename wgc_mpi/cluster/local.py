"""The transport for training in one process: the only worker runs when the server waits."""

import time
from collections.abc import Iterator

from wgc_mpi.cluster import protocol
from wgc_mpi.cluster.worker import Step, Worker
from wgc_mpi.model.losses import Loss


class LocalTransport:
    workers = 1
    now = staticmethod(time.monotonic)

    def __init__(self, loss: Loss | None = None) -> None:
        self._worker = Worker(1, loss)
        self._steps: Iterator[Step] = iter(())

    def send(self, rank: int, order: memoryview, attachment: object = None) -> None:
        if order[0] == protocol.STOP:
            self._steps = iter([self._worker.note(protocol.BYE)])
        elif order[0] != protocol.CANCEL:
            self._steps = self._worker.answer(order, attachment)

    def expect(self, rank: int, inbox: memoryview) -> None:
        self._inbox = inbox

    def poll(self, timeout: float) -> list[tuple[int, bool]]:
        deadline = self.now() + timeout
        for step in self._steps:
            if isinstance(step, float):
                time.sleep(step)
            elif step is not None or self.now() > deadline:
                reply = self._worker.note(protocol.ALIVE) if step is None else step
                self._inbox[: len(reply)] = reply
                return [(1, True)]
        return []
