"""`wgc NAME` runs `python -m wgc_mpi.NAME`."""

import importlib
import sys

from wgc_mpi import __version__

_COMMANDS = {
    "prepare": "turn data files into a dataset of HDF5 shards",
    "train": "train a model, under mpirun or in one process",
    "predict": "apply a trained model to a file",
    "report": "write an HTML page about one run or several",
    "info": "describe a dataset, a run or a data file",
}
_USAGE = "usage: wgc COMMAND [--help] ...\n\n" + "\n".join(
    f"  {name:8} {purpose}" for name, purpose in _COMMANDS.items()
)


def main() -> int:
    """Run the command that the first argument names, and return its exit status."""
    name = sys.argv[1] if len(sys.argv) > 1 else ""
    if name in _COMMANDS:
        return importlib.import_module(f"wgc_mpi.{name}").main(sys.argv[2:])
    if name in ("-h", "--help", "--version"):
        print(__version__ if name == "--version" else _USAGE)
        return 0
    print(f"error: there is no command {name!r}\n{_USAGE}" if name else _USAGE, file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main())
