"""A trace: the seconds that each worker took over its own share, in each round."""

import codecs
import csv
import gzip
import io
import zlib
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

from wgc_mpi.errors import InputError

_LONGEST_SECONDS = 1e7
_MOST_ENTRIES, _LONGEST_LINE = 50_000_000, 10_000_000


@dataclass(frozen=True)
class Trace:
    """A column of seconds for each worker. Its rounds and its workers repeat as needed."""

    columns: Sequence[Sequence[float]]

    @classmethod
    def read(cls, path: Path, scale: float = 1.0) -> "Trace":
        """Read a CSV file with a row for each round, and multiply its entries by `scale`."""
        try:
            with _open(path) as file:
                return cls(_read_columns(_lines(file), scale))
        except (OSError, EOFError, ValueError, csv.Error, zlib.error) as error:
            reason = getattr(error, "strerror", None) or error
            reason = (
                "it is not text in UTF-8 or UTF-16" if isinstance(error, UnicodeError) else reason
            )
            raise InputError(f"cannot read the trace {path}: {reason}") from None

    def of_rank(self, rank: int) -> "Trace":
        """Return a trace of only this rank's column."""
        return Trace([self.columns[(rank - 1) % len(self.columns)]])

    def seconds(self, rank: int, round_id: int) -> float:
        """Return what its share takes this rank in this round."""
        column = self.columns[(rank - 1) % len(self.columns)]
        return column[(round_id - 1) % len(column)]


def _open(path: Path) -> TextIO:
    file: Any = gzip.open(path) if path.suffix == ".gz" else path.open("rb")  # noqa: SIM115
    is_wide = file.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return io.TextIOWrapper(file, "utf-16" if is_wide else "utf-8-sig")


def _lines(file: TextIO) -> Iterator[str]:
    while line := file.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise ValueError(f"a line has more than {_LONGEST_LINE} characters")
        yield line


def _read_columns(lines: Iterator[str], scale: float) -> list[Sequence[float]]:
    """Return the columns of a table of seconds. A first row without any number is a header."""
    first = next(lines, "")
    separator = next((mark for mark in ";\t" if mark in first), ",")
    entries, width, reader = array("d"), 0, csv.reader(chain([first], lines), delimiter=separator)
    for cells in reader:
        while cells and not cells[-1].strip():
            cells.pop()
        if not cells:
            continue
        if separator == ";":
            cells = [cell.replace(",", ".") for cell in cells]
        row, is_first = [_seconds(cell, scale) for cell in cells], not width
        width = width or len(row)
        if len(row) != width:
            raise ValueError(f"line {reader.line_num} has {len(row)} columns, not {width}")
        if is_first and set(row) == {-1} and all(cell.strip()[:1].isalpha() for cell in cells):
            continue
        for cell, seconds in zip(cells, row, strict=True):
            if not 0 <= seconds <= _LONGEST_SECONDS:
                raise ValueError(
                    f"line {reader.line_num} has {cell[:40]!r} where a number of seconds belongs, "
                    "from 0 to a few months"
                )
        entries.extend(row)
        if len(entries) > _MOST_ENTRIES:
            raise ValueError(f"it has more than {_MOST_ENTRIES} entries")
    if not entries:
        raise ValueError("it has no row of numbers")
    return [entries[column::width] for column in range(width)]


def _seconds(cell: str, scale: float) -> float:
    """Return a cell's scaled seconds, or -1 if it is no such number."""
    try:
        return -1 if (seconds := float(cell)) < 0 else scale * seconds
    except ValueError:
        return -1
