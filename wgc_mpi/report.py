"""Write one self-contained HTML page about a run, or about several side by side."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from wgc_mpi.command import Parser, exit_status_of, is_leader
from wgc_mpi.console import Console
from wgc_mpi.engine.launcher import find_launch


def _parser() -> Parser:
    parser = Parser("report", __doc__)
    parser.add_argument(
        "runs", metavar="RUN", nargs="+", type=Path, help="a run's folder, finished or not"
    )
    parser.add_argument("--out", metavar="FILE.html", type=Path, help="the page to write")
    parser.add_argument(
        "--trace",
        metavar="FILE.csv",
        type=Path,
        help="save the run's timings, to be replayed by train --delay trace:FILE.csv",
    )
    parser.add_progress_argument()
    return parser


def _report(args: argparse.Namespace) -> None:
    from wgc_mpi.errors import InputError
    from wgc_mpi.reporting.own_trace import trace_of
    from wgc_mpi.reporting.page import render_page
    from wgc_mpi.reporting.runs import load_runs
    from wgc_mpi.runs.folder import RunFolder
    from wgc_mpi.storage.atomic import atomic_writer, check_output

    if not (args.out or args.trace):
        raise InputError("name a page to write with --out, or a trace with --trace")
    if args.trace and len(args.runs) > 1:
        raise InputError("--trace takes one run")
    if args.trace and args.out and args.trace.resolve() == args.out.resolve():
        raise InputError("--out and --trace name the same file")
    runs = load_runs(args.runs)
    if args.trace and not len(runs[0].history):
        raise InputError(f"{args.runs[0]} has logged no round yet, so it has no trace")
    own_files = [file for path in args.runs for file in RunFolder(path).files]
    outputs = [("--out", args.out, render_page), ("--trace", args.trace, lambda r: trace_of(r[0]))]
    outputs = [output for output in outputs if output[1]]
    for flag, path, _ in outputs:
        check_output(path, own_files)
        # An unfinished run has yet to write some of its files.
        if path.resolve() in {file.resolve() for file in own_files}:
            raise InputError(f"{flag} {path} would take the place of a run's own file")
    for _, path, render in outputs:
        text = render(runs)
        with atomic_writer(path) as file:
            file.write(text.encode(errors="replace"))  # a folder's name need not be UTF-8
        Console(args.progress).say(f"wrote {path}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run `wgc report`, and return its exit status. Under a launcher, only rank 0 works."""
    if not is_leader(find_launch()):
        return 0
    return exit_status_of(lambda: _report(_parser().parse_args(argv)))


if __name__ == "__main__":
    sys.exit(main())
