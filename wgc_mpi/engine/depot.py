"""What a worker keeps of large messages, and its part in relaying them."""

from collections.abc import Generator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from wgc_mpi.engine import protocol
from wgc_mpi.engine.outbox import KeptSum
from wgc_mpi.engine.protocol import Link, Received
from wgc_mpi.engine.relay.exchange import Exchange, Waiting
from wgc_mpi.engine.relay.plan import COLUMNS
from wgc_mpi.rows import Array

_LEAST_NAP_SECONDS = 5e-5


class Depot:
    """Holds the objects that were spread last, and the argument, whose sums are `kept`."""

    def __init__(self, worker: int, link: Link, kept: dict[int, KeptSum]) -> None:
        self._worker, self._link, self._kept = worker, link, kept
        self.argument = np.empty(0).data
        self._objects: Sequence[Any] = ()
        self._exchange: Exchange | None = None

    def take_argument(self, numbers: memoryview) -> None:
        """Copy an argument that has come with an order."""
        if len(numbers) != len(self.argument):
            self.argument = np.empty(len(numbers)).data
        self.argument[:] = numbers
        self._kept.clear()

    def resolve(self, value: Any) -> Any:
        """Return the object that a `Received` stands for, and any other value as it is."""
        return self._objects[value.place] if isinstance(value, Received) else value

    def waiting(self) -> Waiting | None:
        """Return what holds up the transfers in hand, if there are any."""
        return self._exchange.waiting() if self._exchange else None

    def relay(
        self, round_id: int, cargo: int, size: int, rows: Array
    ) -> Generator[float | None, None, list[int]]:
        """Carry out these transfers, with naps and pauses, and return who sent wrong slices."""
        link, sources = self._link, {key: kept.parts for key, kept in self._kept.items()}
        dtype = np.float64 if cargo == protocol.TOTAL else np.uint64
        table, started = rows.reshape(-1, COLUMNS), link.now()
        exchange = Exchange(self._worker, link.peers, -round_id, table, sources, size, dtype)
        try:
            self._exchange = exchange
            with closing(exchange.steps()) as steps:
                for _ in steps:
                    nap = max((link.now() - started) / 32, _LEAST_NAP_SECONDS)
                    yield min(nap, link.longest_nap)
                    yield None
        finally:
            self._exchange = None
        if len(exchange.whole) and not exchange.wrong_senders:
            if cargo == protocol.OBJECTS:
                self._objects = link.unseal(exchange.whole)
            else:
                self.argument = exchange.whole.view(np.float64).data
                self._kept.clear()
        return exchange.wrong_senders
