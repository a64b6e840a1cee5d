"""The engine inside a user's program, on their communicator or in their process alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from wgc_mpi.console import Console
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.transports.local import LocalTransport
from wgc_mpi.errors import InputError, WgcError, crash_report

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class Served(NamedTuple):
    """What a worker's rank gets in place of a server, once rank 0 has dismissed it."""

    farewell: Any


def count_ranks(comm: Intracomm | None) -> int:
    """Return the size of a user's communicator, or 1 for None."""
    if not (comm is None or hasattr(comm, "Dup")):
        raise InputError(f"`comm` must be an mpi4py communicator, not {comm!r:.60}")
    return 1 if comm is None else comm.size


@contextmanager
def session(
    comm: Intracomm | None, threads: int, residents: Sequence[object], console: Console
) -> Iterator[Server | Served]:
    """Give rank 0 the server, and make the others workers. An error is raised on every rank."""
    if count_ranks(comm) == 1 or comm is None:
        with closing(LocalTransport(threads)) as local:
            yield Server(local, threads, console)
        return

    from wgc_mpi.engine.transports.mpi.server_end import MpiTransport
    from wgc_mpi.engine.transports.mpi.worker_end import serve

    private = comm.Dup()  # so that no message meets one of the caller's
    if private.rank:
        farewell = serve(private, threads, residents)
        private.Free()
        if isinstance(farewell, WgcError):
            raise farewell
        yield Served(farewell)
        return
    transport = MpiTransport(private, residents)
    server = Server(transport, threads, console)
    try:
        yield server
        server.roster.dismiss()
    except BaseException as error:
        server.roster.dismiss(error if isinstance(error, WgcError) else crash_report(0))
        raise
    finally:
        transport.close()
        if not server.roster.unresponsive:
            private.Free()
