"""Turn data files into a dataset: shuffled HDF5 shards with leverage scores."""

import argparse
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from wgc_mpi.cluster.launcher import cap_threads, find_launch, skip_fabric_search
from wgc_mpi.cluster.team import Team
from wgc_mpi.command import Parser, console_for, exit_status_of
from wgc_mpi.console import Console
from wgc_mpi.dataset.inputs.options import ReadOptions, add_read_arguments
from wgc_mpi.dataset.layout import Layout, add_layout_arguments


def _parser() -> Parser:
    parser = Parser("prepare", f"{__doc__} Under mpirun, the ranks share the work.")
    parser.add_argument("inputs", metavar="INPUT", nargs="+", type=Path, help="data files")
    parser.add_argument("--out", metavar="DATASET", required=True, type=Path, help="a new folder")
    parser.add_argument("--overwrite", action="store_true", help="replace a dataset at --out")
    parser.add_argument("--seed", metavar="S", type=int, default=0, help="for the shuffle")
    parser.add_progress_argument()
    add_layout_arguments(parser)
    add_read_arguments(parser)
    return parser


def prepare_files(
    args: argparse.Namespace, out: Path, team: Team, console: Console, *, overwrite: bool
) -> None:
    from wgc_mpi.dataset.build import build_dataset
    from wgc_mpi.dataset.inputs.source import scan

    options, layout = ReadOptions.from_arguments(args), Layout.from_arguments(args)
    build_dataset(
        lambda scratch: scan(args.inputs, options, team, scratch, console),
        out,
        layout,
        team,
        console,
        overwrite=overwrite,
    )


def main(argv: Sequence[str] | None = None) -> int:
    launch, team = find_launch(), Team()

    def run() -> None:
        nonlocal team
        args = _parser().parse_on_rank(argv, launch)
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the draft is removed
        if launch:
            cap_threads()
            skip_fabric_search()
            from wgc_mpi.cluster.mpi import MpiTeam, join_world

            team = MpiTeam(join_world(launch))
        console = console_for(args, launch)
        prepare_files(args, args.out, team, console, overwrite=args.overwrite)
        if team.rank == 0:
            from wgc_mpi.info import describe_dataset

            console.say(describe_dataset(args.out))

    status = exit_status_of(run, launch)
    if team.size > 1:
        from wgc_mpi.cluster.mpi import leave_world

        # After status 1, the other ranks may be waiting for this one.
        others = [rank for rank in range(team.size) if rank != team.rank]
        leave_world(status, others if status == 1 else ())
    return status


if __name__ == "__main__":
    sys.exit(main())
