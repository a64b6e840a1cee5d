"""Apply a trained model to data files or a dataset, and write a row for each of their rows."""

from __future__ import annotations

import argparse
import os
import signal
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING

from wgc_mpi.command import Parser, exit_status_of, offering_command
from wgc_mpi.console import Console
from wgc_mpi.engine.launcher import Launch, find_launch
from wgc_mpi.job import Job
from wgc_mpi.readers.options import ReadOptions, add_read_arguments

if TYPE_CHECKING:
    from wgc_mpi.engine.server import Server
    from wgc_mpi.prediction.predictor import Scoring
    from wgc_mpi.runs.model import Model


def _parser() -> Parser:
    parser = Parser("predict", f"{__doc__} Under mpirun, the ranks share the work.")
    parser.add_argument("run", metavar="RUN", type=Path, help="a run's folder, or its model.h5")
    parser.add_argument(
        "inputs", metavar="INPUT", nargs="+", type=Path, help="data files, or one dataset"
    )
    parser.add_argument(
        "--out",
        metavar="FILE",
        required=True,
        help="Parquet if it ends in .parquet, and otherwise CSV; - is CSV on standard output",
    )
    parser.add_progress_argument()
    add_read_arguments(parser, for_prediction=True)
    return parser


def _predict(args: argparse.Namespace, stream: IO[bytes] | None, server: Server) -> None:
    from wgc_mpi.dataset.sharded import Shards
    from wgc_mpi.prediction.datasets import predict_for_dataset
    from wgc_mpi.prediction.job import PredictionJob, dataset_among
    from wgc_mpi.prediction.outputs import format_for
    from wgc_mpi.runs.folder import RunFolder
    from wgc_mpi.runs.model import load_model
    from wgc_mpi.storage.atomic import atomic_writer, check_output

    model, options, out = load_model(args.run), ReadOptions.from_arguments(args), Path(args.out)
    shards = Shards(dataset) if (dataset := dataset_among(args.inputs)) else None
    if not stream:
        folder = RunFolder(args.run)
        sources = [args.run, *folder.files, *folder.dataset.glob("*"), *args.inputs]
        if shards:
            recipe = shards.manifest.recipe
            sources += [*shards.folder.glob("*"), *(recipe.files if recipe else ())]
        check_output(out, [*sources, *options.labels])
    # Other nodes are likelier to see the output's folder, or the current one, than /tmp.
    home = out.parent if server.roster.is_remote and os.access(out.parent, os.W_OK) else None
    with (
        offering_command(args),
        nullcontext(stream) if stream else atomic_writer(out) as file,
        tempfile.TemporaryDirectory(prefix=".wgc-", dir=home, ignore_cleanup_errors=True) as spool,
    ):
        job = PredictionJob(model, format_for(out.name), file, Path(spool).absolute(), server)
        if shards:
            predict_for_dataset(job, shards, options, args.keep)
        else:
            job.from_files(args.inputs, options, args.keep)
        file.flush()
    server.console.say(f"wrote {job.rows} predictions to {'standard output' if stream else out}")
    _tell_metrics(model, job.scoring, server.console)


def _tell_metrics(model: Model, scoring: Scoring, console: Console) -> None:
    from wgc_mpi.glm.held_out_metrics import describe_metrics
    from wgc_mpi.readers.reader import listing
    from wgc_mpi.runs.model import family_of, schema_of

    schema, score = schema_of(model), scoring.score
    if scoring.unknown_rows:
        known = f"; its labels are {listing(schema.labels or [])}" * (model.classes is not None)
        console.warn(f"{scoring.describe_unknown()}{known}. So there are no metrics")
    elif score.rows:
        weights, how = schema.weights, ", with their weights" * scoring.is_weighted
        how = f", without the weights {weights!r} of training" if weights and not how else how
        console.say(
            f"on {score.rows} labelled rows{how}: {family_of(model).metric.describe(score)}"
        )
        console.say(f"metrics: {describe_metrics(scoring.metrics.metrics(family_of(model)))}")
    elif scoring.is_weighted:
        console.warn("no labelled row has a weight above 0, so there are no metrics")


@contextmanager
def _standard_output_alone() -> Iterator[IO[bytes]]:
    """Give the standard output, while whatever else is printed goes to standard error."""
    sys.stdout.flush()
    with ExitStack() as stack:
        stream = sys.stdout.buffer
        if sys.stdout is sys.__stdout__:  # MPI libraries print to the descriptor itself.
            stream = os.fdopen(os.dup(1), "wb")
            stack.callback(_close_quietly, stream)
            stack.callback(os.dup2, stream.fileno(), 1)
            os.dup2(2, 1)
        with redirect_stdout(sys.stderr):
            yield stream


def _close_quietly(stream: IO[bytes]) -> None:
    with suppress(OSError):  # The write that failed has ended the run already.
        stream.close()


def _run(argv: Sequence[str] | None, launch: Launch | None) -> int:
    args = _parser().parse_on_rank(argv, launch)
    with suppress(ValueError):  # Only the main thread can handle signals.
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that no draft is left
    with _standard_output_alone() if args.out == "-" else nullcontext() as stream:
        job = Job(partial(_predict, args, stream), Console(args.progress), needs_mpi=False)
        return job.run(launch)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    launch = find_launch()
    return exit_status_of(lambda: _run(argv, launch), launch)


if __name__ == "__main__":
    sys.exit(main())
