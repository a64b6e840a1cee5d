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
    parser.add_argument(
        "--out", metavar="FILE.html", required=True, type=Path, help="the page to write"
    )
    parser.add_progress_argument()
    return parser


def _report(args: argparse.Namespace) -> None:
    from wgc_mpi.errors import InputError
    from wgc_mpi.reporting.page import render_page
    from wgc_mpi.reporting.runs import load_runs
    from wgc_mpi.runs.folder import RunFolder
    from wgc_mpi.storage.atomic import atomic_writer, check_output

    runs = load_runs(args.runs)
    own_files = [file for path in args.runs for file in RunFolder(path).files]
    check_output(args.out, own_files)
    # An unfinished run has yet to write some of its files.
    if args.out.resolve() in {file.resolve() for file in own_files}:
        raise InputError(f"--out {args.out} would take the place of a run's own file")
    page = render_page(runs)
    with atomic_writer(args.out) as file:
        file.write(page.encode(errors="replace"))  # a folder's name need not be UTF-8
    Console(args.progress).say(f"wrote {args.out}")


def main(argv: Sequence[str] | None = None) -> int:
    if not is_leader(find_launch()):
        return 0
    return exit_status_of(lambda: _report(_parser().parse_args(argv)))


if __name__ == "__main__":
    sys.exit(main())
