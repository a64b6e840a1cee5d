"""Train a linear model. Under mpirun, rank 0 is the parameter server and the rest are workers."""

from __future__ import annotations

import argparse
import dataclasses
import secrets
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from wgc_mpi.cluster.launcher import (
    Launch,
    cap_threads,
    find_launch,
    prefer_private_queues,
    skip_fabric_search,
)
from wgc_mpi.cluster.team import Team
from wgc_mpi.command import Parser, exit_status_of, is_leader
from wgc_mpi.console import Console
from wgc_mpi.dataset.inputs.options import ReadOptions, add_read_arguments
from wgc_mpi.dataset.layout import Layout, add_layout_arguments
from wgc_mpi.errors import InputError, ServerLost
from wgc_mpi.prepare import prepare_files
from wgc_mpi.run.settings import Settings, add_settings_arguments
from wgc_mpi.run.signals import StopRequest, ignore_stop_signals

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from wgc_mpi.cluster.crew import Crew
    from wgc_mpi.run.folder import RunFolder

_PAPER_WORKERS, _PAPER_PARTITIONS, _PAPER_STRAGGLERS = 50, 20, 29


def _parser() -> Parser:
    parser = Parser("train", __doc__)
    parser.add_argument(
        "inputs",
        metavar="DATASET",
        nargs="*",
        type=Path,
        help="a prepared dataset, or data files to prepare first (default: the paper's example)",
    )
    parser.add_argument("--out", metavar="RUN", type=Path, help="default: a new folder in runs/")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="go on from the checkpoint, if any")
    existing.add_argument("--overwrite", action="store_true", help="replace a run at --out")
    parser.add_argument(
        "--status-file",
        metavar="FILE",
        type=Path,
        help="for job scripts: rank 0 writes its exit status here, as srun may report another",
    )
    parser.add_progress_argument()
    add_settings_arguments(parser)
    add_layout_arguments(parser)
    add_read_arguments(parser)
    return parser


def _lead(args: argparse.Namespace, crew: Crew, stop: StopRequest) -> int:
    status = exit_status_of(lambda: _train(args, crew, stop))
    if args.status_file:
        with suppress(OSError):  # on a full disk, the launcher's status has to do
            args.status_file.write_text(f"{status}\n")
    return status


def _train(args: argparse.Namespace, crew: Crew, stop: StopRequest) -> None:
    from wgc_mpi.dataset.store import Dataset
    from wgc_mpi.run.folder import RunFolder
    from wgc_mpi.run.training import Context, train

    console, settings = Console(args.progress), Settings.from_arguments(args)
    if args.resume and args.out is None:
        raise InputError("--resume needs --out, the folder of the run")
    folder = RunFolder(
        args.out or Path("runs", time.strftime("%Y%m%d-%H%M%S-") + secrets.token_hex(2))
    )
    if not args.inputs and len(crew.peers) == _PAPER_WORKERS:
        settings = dataclasses.replace(
            settings,
            partitions=settings.partitions or _PAPER_PARTITIONS,
            stragglers=_PAPER_STRAGGLERS if settings.stragglers is None else settings.stragglers,
        )
    with folder.claim(resume=args.resume, overwrite=args.overwrite):
        dataset = Dataset(_dataset_folder(args, folder, console))
        train(dataset, settings, Context(crew, folder, console, stop), resume=args.resume)


def _dataset_folder(args: argparse.Namespace, folder: RunFolder, console: Console) -> Path:
    """The dataset that was named, or else one that is prepared while the workers wait."""
    from wgc_mpi.run.own_dataset import prepare_in_run

    reading, layout = ReadOptions.from_arguments(args).flags_given(), Layout.from_arguments(args)
    if len(args.inputs) == 1 and args.inputs[0].is_dir():
        if unused := reading + layout.flags_given():
            raise InputError(f"{unused[0]} is for raw files, and {args.inputs[0]} is a folder")
        return args.inputs[0]
    if reading and not args.inputs:
        raise InputError(f"{reading[0]} needs a data file")

    def prepare(out: Path) -> None:
        if args.inputs:
            prepare_files(args, out, Team(), console, overwrite=True)
        else:
            from wgc_mpi.api import prepare_arrays
            from wgc_mpi.dataset.example import paper_regression

            console.say("no dataset was given: training on the paper's regression example")
            prepare_arrays(*paper_regression(args.seed), out, overwrite=True, **vars(layout))

    return prepare_in_run(folder, prepare, resume=args.resume)


def _run_server(args: argparse.Namespace, world: Intracomm, stop: StopRequest) -> NoReturn:
    from wgc_mpi.cluster import mpi
    from wgc_mpi.cluster.crew import Crew
    from wgc_mpi.cluster.watchdog import watch_calls

    with watch_calls(mpi.__file__, args.worker_timeout):
        transport = mpi.MpiTransport(world)
        crew = Crew(transport)
        status = _lead(args, crew, stop)
        has_failed = exit_status_of(crew.dismiss) or exit_status_of(transport.close)
    if has_failed:
        mpi.leave_world(status or 1, range(1, world.size))
    mpi.leave_world(status, crew.unresponsive)


def _run_worker(world: Intracomm) -> NoReturn:
    from wgc_mpi.cluster.mpi import MpiLink, leave_world

    def work() -> None:
        from wgc_mpi.cluster.serving import serve
        from wgc_mpi.cluster.worker import Worker

        try:
            serve(MpiLink(world), Worker(world.rank))
        except ServerLost:
            # The lowest rank to notice is killed by nobody, so its status reaches the shell.
            if world.rank == 1:
                print(
                    "error: rank 0 has died; --resume goes on from its checkpoint", file=sys.stderr
                )
            leave_world(1, range(world.rank + 1, world.size))

    if exit_status_of(work):
        leave_world(1, [rank for rank in range(world.size) if rank != world.rank])
    leave_world(0)


def _run(argv: Sequence[str] | None, launch: Launch | None) -> int:
    args, stop = _parser().parse_on_rank(argv, launch), StopRequest()
    Settings.from_arguments(args)  # a bad value need not wait for MPI to start
    if is_leader(launch):
        stop.listen()
    else:
        ignore_stop_signals()
    if launch:
        cap_threads()
        prefer_private_queues()
        skip_fabric_search()
        from wgc_mpi.cluster.mpi import join_world

        world = join_world(launch)
        if world.rank:
            _run_worker(world)
        if world.size > 1:
            _run_server(args, world, stop)
    from wgc_mpi.cluster.crew import Crew
    from wgc_mpi.cluster.local import LocalTransport

    return _lead(args, Crew(LocalTransport()), stop)


def main(argv: Sequence[str] | None = None) -> int:
    launch = find_launch()
    return exit_status_of(lambda: _run(argv, launch), launch)


if __name__ == "__main__":
    sys.exit(main())
