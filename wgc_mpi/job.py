"""A command as an MPI job: rank 0 leads, the other ranks serve, and all end without a hang."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn

from wgc_mpi.command import exit_status_of
from wgc_mpi.console import Console
from wgc_mpi.engine import launcher
from wgc_mpi.engine.cores import own_cores
from wgc_mpi.errors import ServerLost
from wgc_mpi.fitting.signals import ignore_stop_signals

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from wgc_mpi.engine.protocol import Transport
    from wgc_mpi.engine.server import Server


@dataclass(frozen=True)
class Job:
    lead: Callable[[Server], int]  # rank 0's work, which returns the exit status
    console: Console
    threads: int | None = None
    stuck_seconds: float = 60.0  # in the MPI library, after which rank 0 gives up
    check_signals: Callable[[], None] = lambda: None
    advice: str = ""  # for when rank 0 has died

    def run(self, launch: launcher.Launch | None) -> int:
        """Under a launcher, it ends the process and does not return."""
        launcher.cap_blas_threads()
        threads = self.threads or own_cores()
        if launch:
            if launch.rank:
                ignore_stop_signals()
            launcher.prefer_private_queues()
            launcher.skip_fabric_search()
            from wgc_mpi.engine.transports.mpi.world import join_world

            world = join_world(launch)
            if world.rank:
                self._serve(world, threads)
            if world.size > 1:
                self._lead(world, threads)
        from wgc_mpi.engine.transports.local import LocalTransport

        with closing(LocalTransport(threads)) as transport:
            return self.lead(self._server(transport, threads))

    def _server(self, transport: Transport, threads: int) -> Server:
        from wgc_mpi.engine.server import Server

        return Server(transport, threads, self.console, self.check_signals)

    def _lead(self, world: Intracomm, threads: int) -> NoReturn:
        from wgc_mpi.engine.transports.mpi import server_end
        from wgc_mpi.engine.transports.mpi.world import leave_world
        from wgc_mpi.engine.watchdog import watch_calls

        with watch_calls(server_end.__file__, self.stuck_seconds):
            transport = server_end.MpiTransport(world)
            server = self._server(transport, threads)
            status = self.lead(server)
            has_failed = exit_status_of(server.roster.dismiss) or exit_status_of(transport.close)
        if has_failed:
            leave_world(status or 1, range(1, world.size))
        leave_world(status, server.roster.unresponsive)

    def _serve(self, world: Intracomm, threads: int) -> NoReturn:
        from wgc_mpi.engine.transports.mpi.worker_end import serve
        from wgc_mpi.engine.transports.mpi.world import leave_world

        def work() -> None:
            try:
                serve(world, threads)
            except ServerLost:
                # The lowest rank to notice is killed by nobody, so its status reaches the shell.
                if world.rank == 1:
                    print(f"error: rank 0 has died{self.advice}", file=sys.stderr)
                leave_world(1, range(world.rank + 1, world.size))

        if exit_status_of(work):
            leave_world(1, [rank for rank in range(world.size) if rank != world.rank])
        leave_world(0)
