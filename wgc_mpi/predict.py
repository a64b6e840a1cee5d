"""Apply a trained model to data files, and write a CSV row for each of their rows."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from wgc_mpi.command import Parser, exit_status_of, is_leader, offering_command
from wgc_mpi.console import Console
from wgc_mpi.engine.launcher import find_launch
from wgc_mpi.readers.options import ReadOptions, add_read_arguments


def _parser() -> Parser:
    parser = Parser("predict", __doc__)
    parser.add_argument("run", metavar="RUN", type=Path, help="a run's folder, or its model.h5")
    parser.add_argument("inputs", metavar="INPUT", nargs="+", type=Path, help="data files")
    parser.add_argument("--out", metavar="FILE", required=True, type=Path, help="the CSV to write")
    parser.add_progress_argument()
    add_read_arguments(parser, for_prediction=True)
    return parser


def _predict(args: argparse.Namespace) -> None:
    from wgc_mpi.design.prediction import UnknownLabels, read_for_prediction
    from wgc_mpi.readers.reader import listing
    from wgc_mpi.runs.folder import RunFolder
    from wgc_mpi.runs.model import family_of, load_model, schema_of
    from wgc_mpi.runs.predictions import write_predictions
    from wgc_mpi.storage.atomic import check_output

    console, options = Console(args.progress), ReadOptions.from_arguments(args)
    model = load_model(args.run)
    folder = RunFolder(args.run)
    kept = [args.run, *folder.files, *folder.dataset.glob("*")]
    check_output(args.out, [*args.inputs, *options.labels, *kept])
    unknown = UnknownLabels(classifies=model.classes is not None)
    batches = read_for_prediction(args.inputs, options, schema_of(model), console, unknown)
    with offering_command(args):
        rows, score, is_weighted = write_predictions(model, batches, args.out, console)
    console.say(f"wrote {rows} predictions to {args.out}")
    if unknown.rows:
        known = f"; its labels are {listing(schema_of(model).labels or [])}" * unknown.classifies
        console.warn(f"{unknown}{known}. So there are no metrics")
    elif score.rows:
        weights, how = schema_of(model).weights, ", with their weights" * is_weighted
        how = f", without the weights {weights!r} of training" if weights and not how else how
        console.say(
            f"on {score.rows} labelled rows{how}: {family_of(model).metric.describe(score)}"
        )
    elif is_weighted:
        console.warn("no labelled row has a weight above 0, so there are no metrics")


def main(argv: Sequence[str] | None = None) -> int:
    if not is_leader(find_launch()):
        return 0
    return exit_status_of(lambda: _predict(_parser().parse_args(argv)))


if __name__ == "__main__":
    sys.exit(main())
