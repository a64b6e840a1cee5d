"""How people write numbers and gaps. The patterns suit both Python's and Arrow's engine."""

from __future__ import annotations

import re
from collections.abc import Collection

NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
INFINITY = r"[+-]?(?i:inf|infinity)"

MISSING_WORDS = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "?", "\\N")
# These could be real categories, so they mean "missing" only among numbers.
MISSING_NUMBERS = (*MISSING_WORDS, "na", "NAN", "-nan", "None", "none", "-", ".")

_MINUS = "\N{MINUS SIGN}"
_NUMBER = re.compile(NUMBER)
# Wider than what is accepted: "$1,200" and "3.5 kg" are to be errors, not categories.
_MEANT_AS_NUMBER = re.compile(
    rf"[-+(<>~'{_MINUS}]?[$€£¥]?\s?-?[.,]?\d[\d.,'\s]*(?:[eEdD][+-]?\d+)?"
    rf"(?:[-)]|\s?[%$€£¥]|\s[^\W\d]{{1,3}})?|{INFINITY}"
)


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def meant_as_number(text: str) -> bool:
    return len(text) < 400 and _MEANT_AS_NUMBER.fullmatch(text) is not None


def mostly_numbers(cells: Collection[str]) -> bool:
    """Whether this is a column of numbers, in which any other cell is a mistake."""
    filled = [cell for cell in cells if cell not in MISSING_NUMBERS]
    distinct = set(filled)
    numbers = set(filter(meant_as_number, distinct))
    if len(numbers) > max(1, len(distinct) / 2):
        return True
    return 2 * sum(cell in numbers for cell in filled) >= len(filled)
