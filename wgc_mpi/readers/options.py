"""The flags that say how to read input files."""

from __future__ import annotations

import argparse
import glob
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral
from pathlib import Path
from typing import Any

from wgc_mpi.errors import InputError
from wgc_mpi.keywords import check_switches, flag
from wgc_mpi.readers.formula_columns import FormulaColumns
from wgc_mpi.readers.known_formats import FORMATS
from wgc_mpi.readers.side_columns import SIDE_COLUMNS, by_side, needed_sides, side_flags

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_CHOICES = {
    "missing": ("error", "drop", "mean", "zero"),
    "dtype": ("uint8", "float32", "float64"),
    "decimal": (".", ","),
    "dates": ("day-first", "month-first", "year-first"),
}
_COUNT = "a whole number of at least 1"
_LISTS = ("classes", "drop", "categorical", "numeric", "absorb")


@dataclass(frozen=True)
class ReadOptions:
    """The flags, each in a field of its name. What is left unset is detected from the file."""

    target: str | None = None
    labels: tuple[Path, ...] = ()
    classes: tuple[str, ...] = ()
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
    numeric: tuple[str, ...] = ()
    dates: str | None = None
    sheet: str | None = None
    exact_labels: bool = False
    min_count: int | None = None
    absorb: tuple[str, ...] = ()
    formula: FormulaColumns | None = None
    sides: Mapping[str, str] = field(default_factory=dict)  # the column that each side flag names

    @classmethod
    def of(cls, **flags: Any) -> ReadOptions:
        """Make options from flags by their keywords, which include those of the side columns."""
        sides = by_side({keyword: flags.pop(keyword, None) for keyword in side_flags()})
        return cls(**flags, sides=sides)

    def by_keyword(self) -> dict[str, Any]:
        """Return the value of every flag, as `of` takes them and in the order of stored recipes."""
        flags: dict[str, Any] = dict.fromkeys(("target", "labels", "classes", "weights"))
        flags |= {f.name: getattr(self, f.name) for f in fields(self) if f.name != "sides"}
        for keyword, sides in side_flags().items():
            names = tuple(self.sides[side] for side in sides if side in self.sides)
            flags[keyword] = names if len(sides) > 1 else self.sides.get(keyword)
        return flags

    @classmethod
    def from_arguments(cls, arguments: argparse.Namespace) -> ReadOptions:
        """Take the options from a parsed command line."""
        given: dict[str, Any] = {}
        for name in cls().by_keyword():
            if name != "formula" and (value := getattr(arguments, name, None)) is not None:
                given[name] = tuple(value) if isinstance(value, list) else value
        return cls.of(**given)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> ReadOptions:
        """Check and take the keywords of a Python call, which are those for rows in memory."""
        given = {name: value for name, value in keywords.items() if value is not None}
        for name, value in given.items():
            if name in _LISTS:
                values = [value] if isinstance(value, str) else value
                if name == "absorb":
                    values = column_names(name, value)
                if not isinstance(values, Iterable) or isinstance(values, bytes):
                    raise InputError(f"{flag(name)} must be a list of names, not {value!r}")
                given[name] = tuple(map(str, values))
            elif name == "exact_labels":
                check_switches(exact_labels=value)
            elif name == "min_count":
                if type(value) is bool or not isinstance(value, Integral) or int(value) < 1:
                    raise InputError(f"--min-count must be {_COUNT}, not {value!r}")
                given[name] = int(value)
            elif name not in _CHOICES:
                raise InputError(f"there is no keyword {name!r}")
            elif not isinstance(value, str) or value not in _CHOICES[name]:
                choices = ", ".join(map(repr, _CHOICES[name]))
                raise InputError(f"{flag(name)} must be one of {choices}, not {value!r}")
        return cls(**given)

    def for_formula(self, formula: FormulaColumns | None) -> ReadOptions:
        """Return the options that read what a formula needs, if there is one."""
        if formula is None:
            return self
        if formula.target and self.target not in (None, formula.target):
            raise InputError(
                f"--formula has the target {formula.target!r}, and not {self.target!r}"
            )
        target = self.target if self.labels else formula.target or self.target
        return replace(self, formula=formula, target=target)

    def includes(self, remedy: Mapping[str, Any]) -> bool:
        """Tell whether all these flags have been given already."""
        flags = self.by_keyword()
        return all(
            set(value) <= set(flags[name]) if name in _LISTS else flags[name] == value
            for name, value in remedy.items()
        )

    def can_take(self, remedy: Mapping[str, Any]) -> bool:
        """Tell whether these flags add something, and leave a formula the columns that it names."""
        named = set(map(as_pattern, self.formula.used if self.formula else ()))
        return not self.includes(remedy) and named.isdisjoint(remedy.get("drop", ()))

    def amended(self, remedy: Mapping[str, Any]) -> ReadOptions:
        """Return the options that result from adding these flags to the command."""
        lists = {name: getattr(self, name) + remedy[name] for name in _LISTS if name in remedy}
        return ReadOptions.of(**{**self.by_keyword(), **remedy, **lists})

    def flags_given(self) -> list[str]:
        """List the flags that differ from their defaults, as typed on a command line."""
        defaults = ReadOptions().by_keyword()
        return [flag(name) for name, value in self.by_keyword().items() if value != defaults[name]]

    def allow_only(self, flags: Collection[str], path: Path, kind: str) -> None:
        """Refuse a flag that would have no effect on this kind of file.

        A file in which `--target` can name a column takes the flags of all side columns too.
        """
        if "--target" in flags:
            flags = (*flags, *map(flag, side_flags()))
        # A formula comes first, as it also sets the target.
        for given in sorted(self.flags_given(), key=lambda given: given != "--formula"):
            if given not in (*flags, "--format", "--classes", "--dtype", "--exact-labels"):
                raise InputError(f"{given} does not apply to {path}, which is {kind}")

    @property
    def tolerates_missing(self) -> bool:
        """Whether missing values are dropped or filled, and not refused."""
        return self.missing not in (None, "error")


def add_read_arguments(parser: argparse.ArgumentParser, *, for_prediction: bool = False) -> None:
    """Add the flags for reading input to a command's parser."""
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
    add(
        "--drop",
        metavar="COLUMN,...",
        help="columns to leave out; also 3-7, first:last or id_*",
        **listed,
    )
    usual = " (default: the one of training)" * for_prediction
    for side, entry in (needed_sides(SIDE_COLUMNS) | SIDE_COLUMNS).items():
        if entry.shares_flag_of or (for_prediction and not entry.is_read_to_predict):
            continue
        form = {"metavar": "A[,B]", **listed} if side_flags()[side][1:] else {"metavar": "COLUMN"}
        add(flag(side), help=entry.help + usual, **form)
    if for_prediction:
        add(
            "--keep",
            metavar="COLUMN,...",
            default=[],
            help="columns to copy to the output, as they are written; also 3-7, first:last or id_*",
            **listed,
        )
        add(
            "--missing",
            choices=("error", "zero"),
            help="what to do with missing values (default: fill them as in training)",
        )
    else:
        add("--categorical", metavar="COLUMN,...", help="columns to read as categories", **listed)
        add(
            "--absorb",
            metavar="COLUMN,...",
            help="fit an effect for each level of these columns, with no penalty, and hide them",
            **listed,
        )
        add("--numeric", metavar="COLUMN,...", help="columns to read as numbers", **listed)
        add(
            "--min-count",
            metavar="N",
            type=_least_count,
            help="pool the levels of a text column that have fewer than N training rows",
        )
        add(
            "--exact-labels",
            action="store_true",
            help="take labels as they are, even if they look like IDs or differ only by case",
        )
        add(
            "--missing",
            choices=_CHOICES["missing"],
            help="refuse missing values (the default), drop their rows, or fill them",
        )
        add(
            "--dtype",
            choices=_CHOICES["dtype"],
            help="type to store features in (default: the input's own; float64 for text)",
        )
    add("--format", choices=tuple(FORMATS), help="csv covers all text tables (default: by content)")
    add("--features", metavar="NAME", help="array of features in an .npz, HDF5 or MATLAB file")
    add("--transpose", action="store_true", help="the array has a column for each example")
    add("--delimiter", metavar="CHAR", type=_delimiter, help="one character, tab or space")
    add("--decimal", metavar="MARK", choices=_CHOICES["decimal"], help="decimal mark: . or ,")
    add("--dates", choices=_CHOICES["dates"], help="how to read a date such as 01/02/03")
    add("--sheet", metavar="NAME", help="sheet of a workbook (default: the first)")
    add("--encoding", metavar="NAME", help="text encoding, such as cp1250 or shift_jis")
    add("--header", choices=("yes", "no"), help="whether the first row names the columns")
    add("--skip-lines", metavar="N", type=_line_count, help="lines to skip at the top of a file")
    add("--index-base", type=int, choices=(0, 1), help="the first feature's index in LIBSVM text")


def column_names(keyword: str, given: Any) -> tuple[str, ...]:
    """Take columns from Python: a list of names, or names with commas between them."""
    if isinstance(given, str):
        return tuple(name.strip() for name in given.split(","))
    if not isinstance(given, list | tuple) or not all(isinstance(n, str) for n in given):
        wanted = "a list of a table's column names"
        raise InputError(f"{flag(keyword)} must be {wanted}, not {given!r:.60}")
    return tuple(given)


def as_pattern(name: str) -> str:
    """Spell a column's name for a flag that lists names, in which a comma would split it."""
    if "," not in name and name.isprintable():
        return name
    return "".join(c if c.isprintable() and c != "," else "?" for c in glob.escape(name))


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


def _least_count(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not {_COUNT}")
    return int(text)


def _line_count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a count of lines")
    return int(text)
