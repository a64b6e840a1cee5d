"""CSV that a spreadsheet shows as it was meant."""

import re
from collections.abc import Iterable, Sequence

# A sign alone, or before a number, is a label as people write them and not a formula.
_FORMULA = re.compile(r"[=@\t\r]|[+-](?![+-]*\d*\.?\d*(?:[eE][+-]?\d+)?$)")
_NEEDS_QUOTES = re.compile(r'[",\r\n]|^$')


def text_cell(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the text as a formula."""
    if _FORMULA.match(text):
        text = f"'{text}"
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text


def number_cells(numbers: Iterable[float | None]) -> list[str]:
    """With all their digits. None and NaN leave a cell empty."""
    return ["" if number is None or number != number else str(number) for number in numbers]


def csv_lines(rows: Iterable[Sequence[str]]) -> bytes:
    """`rows` hold finished cells."""
    return "\n".join([*map(",".join, rows), ""]).encode(errors="backslashreplace")
