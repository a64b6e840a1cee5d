"""Train a linear model. Under mpirun, rank 0 is the parameter server and the rest are workers."""

from __future__ import annotations

import argparse
import dataclasses
import secrets
import sys
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from wgc_mpi.command import Parser, exit_status_of, is_leader, offering_command
from wgc_mpi.console import Console
from wgc_mpi.dataset.layout import Layout, add_layout_arguments
from wgc_mpi.engine.launcher import Launch, find_launch
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.settings import Settings, add_settings_arguments
from wgc_mpi.fitting.signals import StopRequest
from wgc_mpi.job import Job
from wgc_mpi.readers.options import ReadOptions, add_read_arguments

if TYPE_CHECKING:
    from wgc_mpi.dataset.dataset import Dataset
    from wgc_mpi.dataset.recipe import Recipe
    from wgc_mpi.engine.server import Server
    from wgc_mpi.fitting.context import Context
    from wgc_mpi.readers.memory import Arrays
    from wgc_mpi.runs.folder import RunFolder

_PAPER_WORKERS, _PAPER_PARTITIONS, _PAPER_STRAGGLERS = 50, 20, 29


def _parser() -> Parser:
    parser = Parser("train", __doc__)
    parser.add_argument(
        "inputs",
        metavar="DATASET",
        nargs="*",
        type=Path,
        help="a prepared dataset, or data files or folders (default: the paper's example)",
    )
    parser.add_argument("--out", metavar="RUN", type=Path, help="default: a new folder in runs/")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="go on from the checkpoint, if any")
    existing.add_argument("--overwrite", action="store_true", help="replace a run at --out")
    parser.add_status_file_argument()
    parser.add_progress_argument()
    add_settings_arguments(parser)
    add_layout_arguments(parser)
    add_read_arguments(parser)
    return parser


def _train(args: argparse.Namespace, server: Server) -> None:
    from wgc_mpi.dataset.manifest import is_dataset_folder
    from wgc_mpi.fitting.context import Context
    from wgc_mpi.fitting.training import train
    from wgc_mpi.runs.folder import RunFolder

    settings = Settings.from_arguments(args)
    if args.resume and args.out is None:
        raise InputError("--resume needs --out, the folder of the run")
    folder = RunFolder(
        args.out or Path("runs", time.strftime("%Y%m%d-%H%M%S-") + secrets.token_hex(2))
    )
    if not args.inputs and (settings.workers or server.roster.count) == _PAPER_WORKERS:
        settings = dataclasses.replace(
            settings,
            partitions=settings.partitions or _PAPER_PARTITIONS,
            stragglers=_PAPER_STRAGGLERS if settings.stragglers is None else settings.stragglers,
        )
    if len(args.inputs) == 1 and is_dataset_folder(args.inputs[0]):
        settings = dataclasses.replace(settings, absorb=args.absorb, drop=args.drop)
        args.absorb = args.drop = None
    if settings.dry_run:
        return _print_plan(args, Context(server, settings, folder, args.resume))
    with folder.claim(resume=args.resume, overwrite=args.overwrite):
        context = Context(server, settings, folder, args.resume)
        summary = train(_open_dataset(args, context, folder), context, shares_model=False).summary
        if summary["workers"] > 1 and server.console.style != "none":
            from wgc_mpi.reporting.hint import faster_flags

            if hint := faster_flags(folder.path, summary["train_seconds"]):
                server.console.say(hint)
    if (errors := summary.get("standard_errors")) and errors["refused"] and args.standard_errors:
        raise InputError(
            f"--standard-errors is refused, as {errors['refused']}. The model is in {folder.path}"
        )


def _open_dataset(args: argparse.Namespace, context: Context, folder: RunFolder) -> Dataset:
    from wgc_mpi.dataset.recipe import Recipe
    from wgc_mpi.fitting import sources

    if isinstance(source := _name_source(args, context), Path):
        return sources.from_folder(source, context, lambda: folder)
    if isinstance(source, Recipe):
        source.check_apart_from(folder.path)
        with offering_command(args):
            return sources.from_files(source, context, folder)
    return sources.from_example(source, Layout.from_arguments(args), context, folder)


def _print_plan(args: argparse.Namespace, context: Context) -> None:
    from wgc_mpi.dataset.recipe import Recipe
    from wgc_mpi.fitting import dry_run

    if isinstance(source := _name_source(args, context), Path):
        dry_run.plan_folder(source, context)
    elif isinstance(source, Recipe):
        with offering_command(args):
            dry_run.plan_files(source, context)
    else:
        dry_run.plan_arrays(source, context, Layout.from_arguments(args))


def _name_source(args: argparse.Namespace, context: Context) -> Path | Recipe | Arrays:
    """Return what the arguments name: a dataset's folder, raw files, or the paper's example."""
    from wgc_mpi.dataset.example import paper_regression
    from wgc_mpi.dataset.manifest import is_dataset_folder
    from wgc_mpi.dataset.recipe import Recipe
    from wgc_mpi.readers.memory import Arrays, OwnArrays

    options, layout = ReadOptions.from_arguments(args), Layout.from_arguments(args)
    if len(args.inputs) == 1 and is_dataset_folder(args.inputs[0]):
        if unused := options.flags_given() + layout.flags_given():
            raise InputError(f"{unused[0]} is for raw files, and {args.inputs[0]} is a dataset")
        return args.inputs[0]
    if args.inputs:
        return Recipe.of(args.inputs, options.for_formula(context.formula_columns), layout)
    if unused := options.flags_given() + ["--formula"] * bool(context.formula):
        raise InputError(f"{unused[0]} needs a data file")
    context.server.console.say("no dataset was given: training on the paper's regression example")
    return Arrays(OwnArrays(*paper_regression(args.seed)))


def _run(argv: Sequence[str] | None, launch: Launch | None) -> int:
    args, stop = _parser().parse_on_rank(argv, launch), StopRequest()
    settings = Settings.from_arguments(args)  # a bad value need not wait for MPI to start
    if is_leader(launch):
        stop.listen()
    advice = "; --resume goes on from its checkpoint"
    console, timeout = Console(args.progress), settings.worker_timeout
    job = Job(
        partial(_train, args),
        console,
        args.status_file,
        settings.threads,
        timeout,
        stop.check,
        advice,
    )
    return job.run(launch)


def main(argv: Sequence[str] | None = None) -> int:
    """Run `wgc train` on this rank, and return its exit status."""
    launch = find_launch()
    return exit_status_of(lambda: _run(argv, launch), launch)


if __name__ == "__main__":
    sys.exit(main())
