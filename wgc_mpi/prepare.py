"""Turn data files into a dataset: shuffled HDF5 shards with leverage scores."""

from __future__ import annotations

import argparse
import signal
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from wgc_mpi.command import Parser, exit_status_of, offering_command
from wgc_mpi.console import Console
from wgc_mpi.dataset.layout import Layout, add_layout_arguments
from wgc_mpi.engine.launcher import Launch, find_launch
from wgc_mpi.job import Job
from wgc_mpi.readers.options import ReadOptions, add_read_arguments

if TYPE_CHECKING:
    from wgc_mpi.engine.server import Server


def _parser() -> Parser:
    parser = Parser("prepare", f"{__doc__} Under mpirun, the ranks share the work.")
    parser.add_argument(
        "inputs",
        metavar="INPUT",
        nargs="+",
        type=Path,
        help="data files, folders or zip archives of them, or - for a pipe",
    )
    parser.add_argument(
        "--out", metavar="DATASET", required=True, type=Path, help="a new or empty folder"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a dataset at --out")
    parser.add_argument(
        "--in-place", action="store_true", help="check the files and point at them; copy nothing"
    )
    parser.add_argument("--seed", metavar="S", type=int, default=0, help="for the shuffle")
    parser.add_status_file_argument()
    parser.add_progress_argument()
    add_layout_arguments(parser)
    add_read_arguments(parser)
    return parser


def _prepare(args: argparse.Namespace, server: Server) -> None:
    from wgc_mpi.dataset.preparing import prepare_files
    from wgc_mpi.dataset.recipe import Recipe
    from wgc_mpi.reporting.describe import describe_dataset

    recipe = Recipe.of(args.inputs, ReadOptions.from_arguments(args), Layout.from_arguments(args))
    with offering_command(args):
        prepare_files(recipe, args.out, server, overwrite=args.overwrite, in_place=args.in_place)
    server.console.say(describe_dataset(args.out))


def _run(argv: Sequence[str] | None, launch: Launch | None) -> int:
    args = _parser().parse_on_rank(argv, launch)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the draft is removed
    return Job(partial(_prepare, args), Console(args.progress), args.status_file).run(launch)


def main(argv: Sequence[str] | None = None) -> int:
    """Run `wgc prepare` on this rank, and return its exit status."""
    launch = find_launch()
    return exit_status_of(lambda: _run(argv, launch), launch)


if __name__ == "__main__":
    sys.exit(main())
