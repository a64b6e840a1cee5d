"""Describe a dataset or a run."""

import sys
from collections.abc import Sequence
from pathlib import Path

from wgc_mpi.command import Parser, exit_status_of
from wgc_mpi.errors import InputError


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
            pointer.verify(Server(LocalTransport(), own_cores()))


def _info(argv: Sequence[str] | None) -> None:
    parser = Parser("info", __doc__)
    parser.add_argument("path", metavar="FOLDER", type=Path, help="a dataset or a run")
    parser.add_argument("--verify", action="store_true", help="read a dataset and its checksums")
    args = parser.parse_args(argv)

    from wgc_mpi.dataset.manifest import MANIFEST_FILE
    from wgc_mpi.reporting.describe import describe_dataset, describe_run
    from wgc_mpi.runs.folder import RunFolder

    if args.verify or (args.path / MANIFEST_FILE).exists():
        _check_dataset(args.path, read_all=args.verify)
        print(describe_dataset(args.path))
        if args.verify:
            print("every checksum matches")
    elif any(file.exists() for file in RunFolder(args.path).files):
        print(describe_run(args.path))
    else:
        problem = "is neither a dataset nor a run" if args.path.exists() else "does not exist"
        raise InputError(f"{args.path} {problem}")


def main(argv: Sequence[str] | None = None) -> int:
    return exit_status_of(lambda: _info(argv))


if __name__ == "__main__":
    sys.exit(main())
