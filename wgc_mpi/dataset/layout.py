"""How `prepare` lays rows out. It imports nothing heavy, so that flags parse quickly."""

import argparse
import numbers
from dataclasses import dataclass

from wgc_mpi.errors import InputError

LEVERAGE_METHODS = ("auto", "exact", "sketch")


@dataclass(frozen=True)
class Layout:
    """The options that say how rows are shuffled, held out, scaled and scored."""

    test_rows: int = 0
    divide_by: float = 1.0
    shuffle: bool = True
    leverage: str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        for flag, count in (("--test-rows", self.test_rows), ("--seed", self.seed)):
            if not isinstance(count, numbers.Integral) or type(count) is bool or count < 0:
                raise InputError(f"{flag} must be a whole number of at least 0, not {count!r}")
        if not isinstance(self.divide_by, numbers.Real) or not 1e-30 <= self.divide_by <= 1e30:
            raise InputError(
                f"--divide-by must be a positive number from 1e-30 to 1e30, not {self.divide_by!r}"
            )
        if not isinstance(self.leverage, str) or self.leverage not in LEVERAGE_METHODS:
            raise InputError(f"--leverage must be one of {', '.join(LEVERAGE_METHODS)}")
        # NumPy's numbers become Python's, which JSON takes.
        for name, kind in (("test_rows", int), ("divide_by", float), ("seed", int)):
            object.__setattr__(self, name, kind(getattr(self, name)))

    def training_rows(self, rows: int) -> int:
        """Return how many of these rows are left to train on, and raise if none is."""
        if self.test_rows >= rows:
            raise InputError(
                f"--test-rows {self.test_rows} leaves none of the {rows} rows to train on"
            )
        return rows - self.test_rows

    def flags_given(self) -> list[str]:
        """List the flags that differ from their defaults, except --seed, which `train` shares."""
        changed = {
            "--test-rows": self.test_rows != Layout.test_rows,
            "--divide-by": self.divide_by != Layout.divide_by,
            "--no-shuffle": not self.shuffle,
            "--leverage": self.leverage != Layout.leverage,
        }
        return [flag for flag, differs in changed.items() if differs]

    @classmethod
    def from_arguments(cls, args: argparse.Namespace) -> "Layout":
        """Take the options from a parsed command line."""
        return cls(args.test_rows, args.divide_by, args.shuffle, args.leverage, args.seed)


def add_layout_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `Layout` to a command, except --seed."""
    add = parser.add_argument_group("laying out the dataset").add_argument
    add("--test-rows", type=int, default=0, metavar="N", help="hold out N random rows")
    add("--divide-by", type=float, default=1.0, metavar="X", help="divide every feature by X")
    add(
        "--no-shuffle",
        dest="shuffle",
        action="store_false",
        help="keep the input order, as for --partition-weights; the last rows are the test rows",
    )
    add(
        "--leverage",
        choices=LEVERAGE_METHODS,
        default="auto",
        help="auto sketches the scores where the data is wide or very tall",
    )
