"""Sending large objects straight from one rank to another, past rank 0."""

import pickle
import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from wgc_mpi.engine.backoff import pause
from wgc_mpi.engine.transports.mpi.world import MPI, abandoned_requests
from wgc_mpi.rows import Array
from wgc_mpi.threads import Steps

# No message is longer, so any size can travel, and even a slow link shows progress.
MESSAGE_BYTES = 16 << 20
_TAGS = 32767  # that every MPI library has

# The traffic with one peer in one direction. It yields each request that it then waits for.
_Stream: TypeAlias = Iterator[MPI.Request]
Routes: TypeAlias = Mapping[int, Sequence[Hashable]]  # by peer, the objects' keys in their order


class Courier:
    """Moves objects on a communicator of its own. Arrays leave without a copy.

    Only this job's own ranks make these pickles, never a user's file.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm, self.rank = comm, comm.rank

    def exchange(
        self, serial: int, objects: dict[Any, Any], outgoing: Routes, incoming: Routes, wait: float
    ) -> Steps[None]:
        """Send some of the `objects`, and add those that come in. Every peer must do its side.

        A peer that dies is passed over, and so are all that are left once nothing has moved for
        `wait` seconds. The `serial` keeps their late messages out of any later exchange.
        """
        tag = serial % _TAGS
        streams = [self._receive(peer, tag, keys, objects) for peer, keys in incoming.items()]
        streams += [self._send(peer, tag, keys, objects) for peer, keys in outgoing.items()]
        pending, moved_at = {stream: MPI.Request() for stream in streams}, time.monotonic()
        try:
            while pending:
                if sum(_advance(stream, pending) for stream in list(pending)):
                    moved_at = time.monotonic()
                elif (waited := time.monotonic() - moved_at) > wait:
                    return
                else:
                    pause(waited)
                yield
        finally:
            abandoned_requests.extend(pending.values())

    def _send(self, peer: int, tag: int, keys: Sequence[Hashable], objects: Any) -> _Stream:
        for key in keys:
            buffers: list[pickle.PickleBuffer] = []
            body = pickle.dumps(objects[key], protocol=5, buffer_callback=buffers.append)
            views = [memoryview(body), *(buffer.raw() for buffer in buffers)]
            parts = [np.frombuffer(view, np.uint8) for view in views]
            sizes = np.array(list(map(len, parts)), np.int64)
            arrays: list[Array] = [np.array([len(parts)], np.int64), sizes, *parts]
            for array in arrays:
                yield from _in_messages(self._comm.Isend, array, peer, tag)

    def _receive(self, peer: int, tag: int, keys: Sequence[Hashable], objects: Any) -> _Stream:
        for key in keys:
            yield from _in_messages(self._comm.Irecv, count := np.empty(1, np.int64), peer, tag)
            sizes = np.empty(count[0], np.int64)
            yield from _in_messages(self._comm.Irecv, sizes, peer, tag)
            body, *buffers = parts = [np.empty(size, np.uint8) for size in sizes.tolist()]
            for part in parts:
                yield from _in_messages(self._comm.Irecv, part, peer, tag)
            objects[key] = pickle.loads(body.data, buffers=buffers)


def _in_messages(start: Callable[..., MPI.Request], array: Array, peer: int, tag: int) -> _Stream:
    content = array.view(np.uint8)
    for first in range(0, len(content), MESSAGE_BYTES):
        yield start(content[first : first + MESSAGE_BYTES], peer, tag)


def _advance(stream: _Stream, pending: dict[_Stream, MPI.Request]) -> bool:
    """Start a stream's next message if its last one is through, and return whether it was."""
    try:
        if not pending[stream].Test():
            return False
        pending[stream] = next(stream)
    except StopIteration:
        del pending[stream]
    except MPI.Exception as error:
        if error.Get_error_class() != MPI.ERR_PROC_FAILED:
            raise
        del pending[stream]
    return True
