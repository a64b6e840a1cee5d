"""A command as an MPI job: rank 0 leads, the other ranks serve, and all end without a hang."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from wgc_mpi.command import exit_status_of
from wgc_mpi.console import Console
from wgc_mpi.engine import launcher
from wgc_mpi.engine.cores import own_cores
from wgc_mpi.errors import InputError, ServerLost, this_rank
from wgc_mpi.fitting.signals import ignore_stop_signals

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from wgc_mpi.engine.protocol import Transport
    from wgc_mpi.engine.server import Server


_ECHO_SECONDS = 4  # in which a launcher ends the job, if rank 0 has met the same error


def _start_mpi(launch: launcher.Launch) -> Intracomm:
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    launcher.prefer_private_queues()
    launcher.skip_fabric_search()
    from wgc_mpi.engine.transports.mpi.world import join_world

    return join_world(launch)


def _join_if_possible(launch: launcher.Launch, console: Console) -> Intracomm | None:
    """Join the world, or else have rank 0 say why it works alone."""
    if not (obstacle := launcher.obstacle_to_mpi()):
        try:
            return _start_mpi(launch)
        except (InputError, ImportError) as error:
            obstacle = str(error)
    if not launch.rank:
        console.say(f"rank 0 works alone: {obstacle}")
    return None


def _join(launch: launcher.Launch) -> Intracomm:
    """Join the world, or else end the job, with the error told once if all ranks meet it."""
    joined = []

    def join() -> None:
        try:
            joined.append(_start_mpi(launch))
        except Exception:
            time.sleep(_ECHO_SECONDS if launch.rank else 0)
            raise

    if status := exit_status_of(join, speaker=this_rank(launch.rank)):
        sys.stderr.flush()
        launcher.abandon_launch(status)
        sys.exit(status)
    return joined[0]


@dataclass(frozen=True)
class Job:
    """A command's work on rank 0, with what it takes to start and end the other ranks."""

    work: Callable[[Server], None]  # rank 0's
    console: Console
    status_file: Path | None = None
    threads: int | None = None
    stuck_seconds: float = 60.0  # in the MPI library, after which rank 0 gives up
    check_signals: Callable[[], None] = lambda: None
    advice: str = ""  # for when rank 0 has died
    needs_mpi: bool = True  # Otherwise rank 0 works alone wherever the ranks cannot be joined.

    def run(self, launch: launcher.Launch | None) -> int:
        """Do the work and return its exit status. Under a launcher, end the process instead."""
        launcher.cap_blas_threads()
        threads = self.threads or own_cores()
        if launch:
            if launch.rank:
                ignore_stop_signals()
            world = _join(launch) if self.needs_mpi else _join_if_possible(launch, self.console)
            if launch.rank:
                return 0 if world is None else self._serve(world, threads)
            if world is not None and world.size > 1:
                self._lead(world, threads)
        from wgc_mpi.engine.transports.local import LocalTransport

        with closing(LocalTransport(threads)) as transport:
            return self._work(self._server(transport, threads))

    def _work(self, server: Server) -> int:
        status = exit_status_of(lambda: self.work(server))
        if self.status_file:
            with suppress(OSError):  # on a full disk, the launcher's status has to do
                self.status_file.write_text(f"{status}\n")
        return status

    def _server(self, transport: Transport, threads: int) -> Server:
        from wgc_mpi.engine.server import Server

        return Server(transport, threads, self.console, self.check_signals)

    def _lead(self, world: Intracomm, threads: int) -> NoReturn:
        from wgc_mpi.engine.transports.mpi import server_end
        from wgc_mpi.engine.transports.mpi.world import leave_world
        from wgc_mpi.engine.watchdog import watch_calls

        with watch_calls(os.path.dirname(server_end.__file__), self.stuck_seconds):
            transport = server_end.MpiTransport(world)
            server = self._server(transport, threads)
            status = self._work(server)
            has_failed = exit_status_of(server.roster.dismiss) or exit_status_of(transport.close)
        if has_failed:
            leave_world(status or 1, range(1, world.size))
        leave_world(status, server.roster.unresponsive)

    def _serve(self, world: Intracomm, threads: int) -> NoReturn:
        from wgc_mpi.engine.transports.mpi.world import leave_world

        def work() -> None:
            from wgc_mpi.engine.transports.mpi.worker_end import serve

            try:
                serve(world, threads)
            except ServerLost:
                # The lowest rank to notice is killed by nobody, so its status reaches the shell.
                if world.rank == 1:
                    print(f"error: rank 0 has died{self.advice}", file=sys.stderr)
                leave_world(1, range(world.rank + 1, world.size))

        if exit_status_of(work, speaker=this_rank(world.rank)):
            leave_world(1, [rank for rank in range(world.size) if rank != world.rank])
        leave_world(0)
