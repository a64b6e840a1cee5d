"""How people write numbers, words and gaps. The patterns suit both Python's and Arrow's engine."""

from __future__ import annotations

import re
import string
import unicodedata
from collections.abc import Callable, Collection

from wgc_mpi.schema import RULES, SECOND_RULES

NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
LEADING_ZERO = r"^0\d+(?:-\d+)?$"  # as in a postal code
INFINITY = r"[+-]?(?i:inf|infinity)"

MISSING_WORDS = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "?", "\\N")
SPSS_GAPS = ("#NULL!", "$sysmis", "$SYSMIS")
DOTTED_GAPS = (".", "._", *(f".{letter}" for letter in string.ascii_letters))  # of Stata and SAS
# These could be real categories, so they mean "missing" only among numbers.
MISSING_NUMBERS: tuple[str, ...] = (*MISSING_WORDS, *SPSS_GAPS, *DOTTED_GAPS)
MISSING_NUMBERS += ("na", "NAN", "-nan", "None", "none", "-", "NaT")
MISSING_NUMBERS += ("#DIV/0!", "#VALUE!", "#NUM!", "#REF!")  # of spreadsheets

MINUS, WIDE_PERCENT = "\N{MINUS SIGN}", "\N{FULLWIDTH PERCENT SIGN}"
_CURRENCY_CODES = (
    "USD EUR GBP CHF JPY CNY RMB INR CAD AUD NZD SEK NOK DKK PLN CZK HUF BRL MXN ZAR RUB TRY KRW "
    r"HKD SGD AED SAR ILS THB IDR MYR PHP RON UAH TL RM kr\.? zł Kč Ft Fr\. Rs\.? Rp lei руб\.? "
    r"грн 円 元 원 R(?=\s?\d[\d\s,.]*[.,]\d\d$)"
)
_UNIT = re.compile("|".join([r"(?:[A-Z]{1,2})?\$|[%€£¥￥₹₩₽₺₪₫₴₦฿₱]", *_CURRENCY_CODES.split()]))
_NUMBER = re.compile(NUMBER)
_LINES_OF_NUMBERS = re.compile(rf"(?>{NUMBER})(?:\n(?>{NUMBER}))*+")
_CLEAR_POINT = re.compile(r"(?m)\.(?:\d\d?|\d{4,})$")
# Wider than what is accepted: "<5" and "3.5 kg" are to be errors, not categories.
_MEANT_AS_NUMBER = re.compile(
    rf"[-+(<>~'{MINUS}]?\s?-?[.,]?\d[\d.,'\N{{RIGHT SINGLE QUOTATION MARK}}\s]*(?:[eEdD][+-]?\d+)?"
    rf"(?:[-\N{{EN DASH}})]|\s[^\W\d]{{1,3}})?|{INFINITY}"
)
_LIMIT = r"\s*-?[\d.,]*\d\s*"
_BAND = re.compile(
    rf"(?:(?:[<>≤≥]=?|=[<>]){_LIMIT}|{_LIMIT}(?:\+|(?:[-\N{{EN DASH}}]|to)\s*<?{_LIMIT}))[^\W\d]*"
)
WHOLE_WITH_ZEROS = r"(-?\d+)(?:\.0*|,00?)"
_INVISIBLE = dict.fromkeys(map(ord, "\N{ZERO WIDTH SPACE}\N{WORD JOINER}\ufeff\N{SOFT HYPHEN}"))
TRUE, FALSE = "(?i:true|yes|t|y)", "(?i:false|no|f|n)"  # as the numbers 1 and 0
FLAG_WORDS, FLAG_LETTERS = {"true", "false", "yes", "no"}, {"t", "f", "y", "n", "on", "off"}


def is_number(text: str) -> bool:
    """Tell whether a cell is a plain finite number, as a program writes it."""
    return _NUMBER.fullmatch(text) is not None


def are_decimals(cells: Collection[str]) -> bool:
    """Tell whether all are plain numbers, and one has a point that cannot group thousands."""
    lines = "\n".join(cells)
    return bool(_CLEAR_POINT.search(lines) and _LINES_OF_NUMBERS.fullmatch(lines))


def split_unit(text: str) -> tuple[str, str]:
    """Return a cell without its currency or percent sign, and that sign."""
    if not (unit := _UNIT.search(text := text.replace(WIDE_PERCENT, "%"))):
        return text, ""
    return (text[: unit.start()] + text[unit.end() :]).strip(), unit[0]


def meant_as_number(text: str) -> bool:
    """Tell whether a cell looks like a number, even one that is refused, such as <5 or 3.5 kg."""
    if len(text) >= 400:
        return False
    return is_number(text) or _MEANT_AS_NUMBER.fullmatch(split_unit(text)[0]) is not None


def mostly(cells: Collection[str], fits: Callable[[str], object]) -> bool:
    """Tell whether so many of the filled cells fit that any other is a mistake."""
    filled = [cell for cell in cells if cell not in MISSING_NUMBERS]
    distinct = set(filled)
    fitting = set(filter(fits, distinct))
    if len(fitting) > max(1, len(distinct) / 2):
        return True
    return 2 * sum(cell in fitting for cell in filled) >= len(filled)


def mostly_numbers(cells: Collection[str]) -> bool:
    """Tell whether a column is meant to hold numbers, whatever its stray cells are."""
    return mostly(cells, meant_as_number)


def are_bands(cells: Collection[str]) -> bool:
    """Tell whether the cells are bands, such as <25, 25-34 and 65+.

    A plain number among them, as in 1, 2 and 3+ or in 0.2 and <0.05, leaves the choice to the user.
    """
    bands = {cell for cell in set(cells) if _BAND.fullmatch(_UNIT.sub("", cell).strip())}
    return bool(bands) and not any(map(meant_as_number, set(cells) - bands))


def tidy(text: str) -> str:
    """Trim a name or word and compose its accents, which macOS stores as separate marks."""
    return unicodedata.normalize("NFC", text).strip()


def evenly_spaced(text: str) -> str:
    """Tidy a name or word, drop invisible characters, and make each run of blanks one space."""
    return " ".join((text if text.isascii() else tidy(text.translate(_INVISIBLE))).split())


def _code_key(code: str, rules: int) -> str:
    """Spell the code 1.0 as 1, which is how floats hold whole codes. Other zeros may matter."""
    whole = re.fullmatch(WHOLE_WITH_ZEROS, code) if rules > SECOND_RULES else None
    return whole[1] if whole else code


def label_key(label: str, rules: int = RULES) -> str:
    """Return a key that all spellings of a label share."""
    return _code_key(evenly_spaced(label).replace(" ", "").casefold(), rules)
