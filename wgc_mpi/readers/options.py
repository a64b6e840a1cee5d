"""The flags that say how to read input files."""

from __future__ import annotations

import argparse
from collections.abc import Collection
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from wgc_mpi.errors import InputError
from wgc_mpi.readers.known_formats import FORMATS

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """One field for each flag. What is left unset is detected from the file."""

    target: str | None = None
    labels: tuple[Path, ...] = ()
    classes: tuple[str, ...] = ()
    weights: str | None = None
    drop: tuple[str, ...] = ()
    dtype: str | None = None
    format: str | None = None
    features: str | None = None
    categorical: tuple[str, ...] = ()
    missing: str | None = None
    delimiter: str | None = None  # a space stands for any run of spaces and tabs
    decimal: str | None = None
    encoding: str | None = None
    header: str | None = None
    skip_lines: int | None = None
    index_base: int | None = None
    transpose: bool = False

    @classmethod
    def from_arguments(cls, arguments: argparse.Namespace) -> ReadOptions:
        given: dict[str, Any] = {}
        for field in fields(cls):
            if (value := getattr(arguments, field.name, None)) is not None:
                given[field.name] = tuple(value) if isinstance(value, list) else value
        return cls(**given)

    def flags_given(self) -> list[str]:
        """The flags that differ from their defaults, as typed on a command line."""
        changed = [field for field in fields(self) if getattr(self, field.name) != field.default]
        return ["--" + field.name.replace("_", "-") for field in changed]

    def allow_only(self, flags: Collection[str], path: Path, kind: str) -> None:
        """Refuse a flag that would have no effect on this kind of file."""
        for flag in self.flags_given():
            if flag not in (*flags, "--format", "--classes", "--dtype"):
                raise InputError(f"{flag} does not apply to {path}, which is {kind}")

    @property
    def tolerates_missing(self) -> bool:
        return self.missing not in (None, "error")

    @property
    def may_drop_rows(self) -> bool:
        return self.tolerates_missing or bool(self.classes)


def add_read_arguments(parser: argparse.ArgumentParser, *, for_prediction: bool = False) -> None:
    add = parser.add_argument_group("reading input files").add_argument
    listed: dict[str, Any] = {"type": _comma_separated, "action": "extend"}
    add("--target", metavar="COLUMN", help="column (name, or number from 1) or array of targets")
    add(
        "--labels",
        metavar="FILE",
        type=Path,
        action="append",
        help="targets in a file of their own (IDX, .npy or text); give it once for each input",
    )
    add("--classes", metavar="A,B", help="keep only the rows of these classes", **listed)
    add("--drop", metavar="COLUMN,...", help="columns to leave out", **listed)
    if for_prediction:
        add(
            "--missing",
            choices=("error", "zero"),
            help="what to do with missing values (default: fill them as in training)",
        )
    else:
        add("--weights", metavar="COLUMN", help="column or array of row weights")
        add("--categorical", metavar="COLUMN,...", help="columns to read as categories", **listed)
        add(
            "--missing",
            choices=("error", "drop", "mean", "zero"),
            help="refuse missing values (the default), drop their rows, or fill them",
        )
        add(
            "--dtype",
            choices=("uint8", "float32", "float64"),
            help="type to store features in (default: the input's own; float64 for text)",
        )
    add("--format", choices=tuple(FORMATS), help="csv covers all text tables (default: by content)")
    add("--features", metavar="NAME", help="array of features in an .npz, HDF5 or MATLAB file")
    add("--transpose", action="store_true", help="the array has a column for each example")
    add("--delimiter", metavar="CHAR", type=_delimiter, help="one character, tab or space")
    add("--decimal", metavar="MARK", choices=(".", ","), help="decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="text encoding, such as cp1250 or shift_jis")
    add("--header", choices=("yes", "no"), help="whether the first row names the columns")
    add("--skip-lines", metavar="N", type=_line_count, help="lines to skip at the top of a file")
    add("--index-base", type=int, choices=(0, 1), help="the first feature's index in LIBSVM text")


def _comma_separated(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if not all(names):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty entry")
    return names


def _delimiter(text: str) -> str:
    delimiter = _DELIMITER_NAMES.get(text.lower(), text)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one ASCII character, tab or space")
    return delimiter


def _line_count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a count of lines")
    return int(text)
