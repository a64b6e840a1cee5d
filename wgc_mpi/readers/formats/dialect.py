"""Working out from its first lines how a text table was saved."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from wgc_mpi.errors import InputError

_DELIMITERS = "\t;|,"  # the first wins a tie: commas may be decimal marks


@dataclass(frozen=True)
class TextRow:
    """A row of a text table as trimmed cells, with the line on which it starts."""

    line: int
    cells: list[str]

    @property
    def used(self) -> int:
        """The number of cells without the empty ones at the end."""
        count = len(self.cells)
        while count and not self.cells[count - 1]:
            count -= 1
        return count

    @property
    def is_comment(self) -> bool:
        """Whether the row starts with #."""
        return self.cells[0].startswith("#")


def split_records(
    lines: Iterable[str], first_line: int, delimiter: str, path: Path | None = None
) -> Iterator[TextRow]:
    """Yield the rows that are not blank. Without `path`, the lines may end within a quote."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    # The last line comes out as a row of its own unless a quote was left open.
    ended = chain((line + "\n" for line in lines), ["end"])
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    held, line = TextRow(first_line, []), first_line
    try:
        for cells in reader:
            if any(held.cells):
                yield held
            held = TextRow(line, [cell.strip() for cell in cells])
            line = first_line + reader.line_num
    except csv.Error:
        held = TextRow(line, [])
    if held.cells != ["end"] and path is not None:
        raise InputError(f"{path}, line {held.line}: a quote is not closed, or a cell is too long")


def find_delimiter(lines: list[str], decimal: str | None) -> str:
    """Return the character that cuts the most lines into the same number of cells."""
    lines = [line for line in lines if not line.startswith("#")]

    def agreement(delimiter: str) -> float:
        counts = Counter(len(record.cells) for record in split_records(lines, 1, delimiter))
        agreeing = max((rows for cells, rows in counts.items() if cells > 1), default=0)
        return agreeing / max(1, counts.total())

    present = [mark for mark in _DELIMITERS if any(mark in line for line in lines)]
    if present == [","] and all(map(_has_only_decimal_commas, lines)):
        is_one_column = "," not in lines[0] and " " not in lines[0].strip()
        if decimal == "," or is_one_column or agreement(" ") >= 0.5:
            return " "
    shares = {delimiter: agreement(delimiter) for delimiter in present}
    # A title can fit a rival by chance, so a slightly lower share does not rule a delimiter out.
    enough = max(0.5, 0.9 * max(shares.values(), default=0))
    for delimiter, share in shares.items():
        if share >= enough:
            return delimiter
    return " " if agreement(" ") >= 0.5 else max(shares, key=shares.__getitem__, default=",")


def _has_only_decimal_commas(line: str) -> bool:
    words = (word for word in re.sub(r'"[^"]*"', "quoted", line).split() if "," in word)
    return all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", word) for word in words)


def declared_delimiter(line: str) -> str | None:
    """Return the delimiter that a first line such as `sep=;` declares for Excel."""
    match = re.fullmatch(r'"?sep=([\t!#-~])"? *', line, re.IGNORECASE)
    return match[1] if match else None


def has_single_quotes(lines: list[str]) -> bool:
    """Tell whether more cells lie whole within single quotes than leave such a quote open."""
    if not any("'" in line for line in lines):
        return False
    text = re.sub(r'"[^"\n]*"', "quoted", "\n".join(lines))
    marks = re.escape("".join(mark for mark in _DELIMITERS if mark in text) or " ")
    rest, count = re.subn(rf"(?m)(?:^|(?<=[{marks}])) *'.*?' *(?=[{marks}]|$)", "quoted", text)
    return count > len(re.findall(rf"(?m)(?:^|[{marks}]) *'", rest))


def with_double_quotes(text: str, delimiter: str | None) -> str:
    """Rewrite single-quoted cells as CSV. In those, a quote is doubled or follows a backslash."""

    def requote(cell: re.Match[str]) -> str:
        if cell[1] is None:
            return cell[0]
        return '"' + re.sub(r"\\(['\"\\%])|'(')", r"\1\2", cell[1]).replace('"', '""') + '"'

    if "'" not in text:
        return text
    marks = re.escape(" \t" if delimiter == " " else delimiter or _DELIMITERS + " ")
    padding = "" if " " in marks else " *"
    quoted = r"""(?:"[^"]*"|'((?>\\.|''|[^\\\n])*?)')"""
    return re.sub(
        rf"(?m)(?:^|(?<=[{marks}])){padding}{quoted}{padding}(?=[{marks}]|$)", requote, text
    )
