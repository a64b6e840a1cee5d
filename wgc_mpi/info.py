"""Describe a dataset or a run, compare runs, or show how data files would be read."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from wgc_mpi.command import Parser, exit_status_of, mended_command
from wgc_mpi.errors import InputError
from wgc_mpi.readers.options import ReadOptions, add_read_arguments


def _check_dataset(folder: Path, *, read_all: bool) -> None:
    from wgc_mpi.dataset.pointer import Pointer
    from wgc_mpi.dataset.sharded import Shards
    from wgc_mpi.engine.cores import own_cores
    from wgc_mpi.engine.server import Server
    from wgc_mpi.engine.transports.local import LocalTransport

    shards = Shards(folder)
    shards.check_files()
    if read_all:
        shards.verify()
    if shards.manifest.is_in_place:
        pointer = Pointer(folder, shards.manifest)
        if read_all or pointer.is_touched:
            with TemporaryDirectory(prefix="wgc-") as scratch:
                pointer.verify(Server(LocalTransport(), own_cores()), Path(scratch))


def _preview(args: argparse.Namespace) -> None:
    from wgc_mpi.reporting.preview import preview

    problems = preview(
        [args.path, *args.more], ReadOptions.from_arguments(args), read_all=args.verify
    )
    if problems:
        print(f"Training would stop, as {problems}")
    if problems and problems.offers_remedy:
        typed = ["train", *(argument for argument in args.typed[1:] if argument != "--verify")]
        print(f"This command would read it:\n{mended_command(typed, problems.remedy)}")


def _info(argv: Sequence[str] | None) -> None:
    parser = Parser("info", __doc__)
    parser.add_argument("path", metavar="PATH", type=Path, help="a dataset, a run, or a data file")
    parser.add_argument(
        "more", metavar="MORE", nargs="*", default=[], type=Path, help="more runs or files"
    )
    parser.add_argument("--verify", action="store_true", help="read all rows and their checksums")
    add_read_arguments(parser)
    args = parser.parse_args(argv)

    from wgc_mpi.dataset.manifest import is_dataset_folder
    from wgc_mpi.reporting.describe import describe_dataset, describe_run, describe_runs
    from wgc_mpi.runs.folder import RunFolder
    from wgc_mpi.storage.lease import read_note

    path, flags = args.path, ReadOptions.from_arguments(args).flags_given()
    folder = RunFolder(path)
    is_run = any(file.exists() for file in folder.files) or is_dataset_folder(folder.dataset)
    is_run = is_run or read_note(path) is not None  # While it loads, a run has no files yet.
    if not (is_run or is_dataset_folder(path)):
        if not (path.exists() or str(path) == "-"):
            raise InputError(f"{path} does not exist")
        _preview(args)
    elif is_run and args.more and not (flags or args.verify):
        print(describe_runs([path, *args.more]))
    elif unused := [*flags, *args.more]:
        raise InputError(f"{unused[0]} does not go with {path}, which is no raw file")
    elif args.verify or not is_run:
        _check_dataset(path, read_all=args.verify)
        print(describe_dataset(path))
        if args.verify:
            print("every checksum matches")
    else:
        print(describe_run(path))


def main(argv: Sequence[str] | None = None) -> int:
    """Run `wgc info`, and return its exit status."""
    return exit_status_of(lambda: _info(argv))


if __name__ == "__main__":
    sys.exit(main())
