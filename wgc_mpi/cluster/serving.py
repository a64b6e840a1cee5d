"""A worker's loop on a real link: take an order, work, and keep an ear open meanwhile."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from wgc_mpi.cluster import protocol
from wgc_mpi.cluster.worker import Step, Worker

if TYPE_CHECKING:
    from wgc_mpi.cluster.mpi import MpiLink

_LOOK_SECONDS = 3e-4  # a look at the link can cost more than a small partition


def serve(link: MpiLink, worker: Worker) -> Any:
    """Work until dismissed, and return the server's farewell."""
    with link.watching_server():
        while True:
            order, attachment = link.receive()
            if order[0] == protocol.STOP:
                link.send(worker.note(protocol.BYE))
                return attachment[0]
            if order[0] != protocol.CANCEL:
                _carry_out(worker.answer(order, attachment), link, worker)


def _carry_out(steps: Iterator[Step], link: MpiLink, worker: Worker) -> None:
    looked_at = spoke_at = time.monotonic()
    for step in steps:
        if step is None:
            if (now := time.monotonic()) - looked_at < _LOOK_SECONDS:
                continue
            if link.has_order():
                link.send(worker.note(protocol.GAVE_UP))
                return
            if now - spoke_at > worker.heartbeat_seconds:
                link.send(worker.note(protocol.ALIVE))
                spoke_at = now
            looked_at = time.monotonic()
        elif isinstance(step, float):
            time.sleep(step)
        else:
            link.send(step)
