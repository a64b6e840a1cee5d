"""Which mark is a column's decimal mark, and which groups its thousands."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.spelling import MINUS, are_decimals, is_number, split_unit

_OTHER = {".": ",", ",": "."}
_EITHER = re.compile(r"[1-9]\d?\d?([.,])\d{3}")
_FRACTION = re.compile(r"[^.,]*([.,])(?:\d*|\d+[eEdD][+-]?\d+)")
_GROUPS = re.compile(r"[1-9]\d?\d?([.,])(?:\d\d\d?\1)*\d{3}(?!\1)(?:[.,]\d*)?")
_TELLING_CELLS = 50
_POINT_CURRENCIES = ("$", "£", "¥", "₹", "USD", "GBP")


@dataclass
class MarkEvidence:
    """What a column's first cells show of its unit, its decimal mark and its thousands."""

    unit: str = ""
    decimals: Counter[str] = field(default_factory=Counter)  # clear signs of each decimal mark
    shows_groups: bool = False
    unclear: dict[str, str] = field(default_factory=dict)  # a cell such as 1,234, by its mark
    cells: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, cells: Collection[str]) -> MarkEvidence:
        """Gather the evidence from cells that are not gaps."""
        if are_decimals(cells):
            return cls(decimals=Counter({".": len(cells)}))
        evidence, units = cls(), Counter[str]()
        for cell, count in Counter(cells).items():
            evidence.cells.add(cell)
            digits, unit = (cell, "") if is_number(cell) else split_unit(cell)
            units[unit] += count
            digits = digits.strip(f"+-() {MINUS}\N{EN DASH}")
            if either := _EITHER.fullmatch(digits):
                evidence.unclear.setdefault(either[1], cell)
            elif fraction := _FRACTION.fullmatch(digits):
                evidence.decimals[fraction[1]] += count
            elif groups := _GROUPS.fullmatch(digits):
                evidence.decimals[_OTHER[groups[1]]] += count
                evidence.shows_groups = True
        evidence.unit = max(filter(None, units), key=units.__getitem__, default="")
        return evidence

    @property
    def is_money(self) -> bool:
        """Whether the unit is a currency."""
        return self.unit not in ("", "%")

    def money_mark(self) -> str | None:
        """Return the decimal mark of money, which has three decimals only in small prices."""
        if not (self.is_money and len(self.unclear) == 1):
            return None
        (mark,) = self.unclear
        if self.unit in _POINT_CURRENCIES and mark == ",":
            return "."
        if any(re.search(r"\d\d", cell.partition(mark)[0]) for cell in self.cells):
            return _OTHER[mark]
        return None

    def count_mark(self) -> str | None:
        """Return the decimal mark of whole counts such as 12 and 3,456.

        If these were fractions without their last zeros, there would be a 7,89 among many too.
        """
        marked = [cell for cell in self.cells if "," in cell or "." in cell]
        has_whole = any(cell.strip("0") for cell in self.cells.difference(marked))
        is_telling = len(self.unclear) == 1 and has_whole and len(marked) >= _TELLING_CELLS
        return _OTHER[next(iter(self.unclear))] if is_telling else None


class Notations:
    """Finds the decimal mark of a file's columns: from their own cells, or else from the others."""

    def __init__(
        self, columns: Mapping[int, MarkEvidence], delimiter: str | None, given: str | None
    ):
        self._columns, self._delimiter, self._given = columns, delimiter, given
        telling = [evidence for evidence in columns.values() if evidence.decimals]
        telling = [evidence for evidence in telling if not evidence.unit] or telling
        self._decimals = sum((evidence.decimals for evidence in telling), Counter[str]())
        self._shows_groups = len(self._decimals) == 1 and any(s.shows_groups for s in telling)

    def kind_of(self, position: int, earlier: Kind) -> Kind | None:
        """Return a column's kind, or None if its decimal mark is in doubt.

        `earlier` is the column's kind in training, or in the first file.
        """
        evidence, grouped = self._columns[position], True
        is_assumed = not (self._given or evidence.decimals or evidence.unclear or self._decimals)
        if self._given and (self._given in evidence.decimals or not evidence.decimals):
            decimal = self._given
        elif evidence.decimals:
            decimal = _likeliest(evidence.decimals)
            grouped = evidence.shows_groups or evidence.is_money or self._shows_groups
        elif evidence.unclear and earlier.convention and not earlier.is_assumed:
            decimal = self._as_earlier(evidence, earlier)
        elif proven := evidence.money_mark() or self._elsewhere() or evidence.count_mark():
            decimal = proven
        elif self._delimiter == ",":
            decimal = "."
        # Semicolons are the sign of a locale in which a point may group thousands.
        elif "," in evidence.unclear or (evidence.unclear and self._delimiter == ";"):
            return None
        else:
            decimal, grouped = "," if self._delimiter == ";" else ".", False
        if not decimal:
            return None
        swap = str.maketrans(".,", ",.") if decimal == "," else {}
        is_plain = all(is_number(cell.translate(swap)) for cell in evidence.cells)
        return Kind("number", None, evidence.unit, decimal, is_assumed, grouped, is_plain)

    def _elsewhere(self) -> str:
        return _likeliest(self._decimals) if self._decimals else ""

    def _as_earlier(self, evidence: MarkEvidence, earlier: Kind) -> str:
        """Return the earlier decimal mark, or "" if the rest of the file speaks against it."""
        then, here = earlier.convention or "", self._elsewhere()
        if evidence.unit and evidence.unit == earlier.unit:
            return then
        if "," not in evidence.unclear and "." in (here, "." * (self._delimiter == ",")):
            return "."  # as any program writes it
        if "." not in evidence.unclear and here == ",":
            return ","
        return then if here in ("", then) else ""


def _likeliest(decimals: Counter[str]) -> str:
    return "," if decimals[","] > decimals["."] else "."
