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
class Signs:
    """What a column's first cells show."""

    unit: str = ""
    decimals: Counter[str] = field(default_factory=Counter)  # clear signs of each decimal mark
    shows_groups: bool = False
    unclear: dict[str, str] = field(default_factory=dict)  # a cell such as 1,234, by its mark
    cells: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, cells: Collection[str]) -> Signs:
        """The cells must be filled."""
        if are_decimals(cells):
            return cls(decimals=Counter({".": len(cells)}))
        signs, units = cls(), Counter[str]()
        for cell, count in Counter(cells).items():
            signs.cells.add(cell)
            digits, unit = (cell, "") if is_number(cell) else split_unit(cell)
            units[unit] += count
            digits = digits.strip(f"+-() {MINUS}\N{EN DASH}")
            if either := _EITHER.fullmatch(digits):
                signs.unclear.setdefault(either[1], cell)
            elif fraction := _FRACTION.fullmatch(digits):
                signs.decimals[fraction[1]] += count
            elif groups := _GROUPS.fullmatch(digits):
                signs.decimals[_OTHER[groups[1]]] += count
                signs.shows_groups = True
        signs.unit = max(filter(None, units), key=units.__getitem__, default="")
        return signs

    @property
    def is_money(self) -> bool:
        return self.unit not in ("", "%")

    def money_mark(self) -> str | None:
        """Money has three decimals only in small prices, such as that of fuel."""
        if not (self.is_money and len(self.unclear) == 1):
            return None
        (mark,) = self.unclear
        if self.unit in _POINT_CURRENCIES and mark == ",":
            return "."
        if any(re.search(r"\d\d", cell.partition(mark)[0]) for cell in self.cells):
            return _OTHER[mark]
        return None

    def count_mark(self) -> str | None:
        """Among 12 and 3,456, fractions without their last zeros would show a 7,89 too."""
        marked = [cell for cell in self.cells if "," in cell or "." in cell]
        has_whole = any(cell.strip("0") for cell in self.cells.difference(marked))
        is_telling = len(self.unclear) == 1 and has_whole and len(marked) >= _TELLING_CELLS
        return _OTHER[next(iter(self.unclear))] if is_telling else None


class Notations:
    """A column goes by its own cells first, then by the rest of its file."""

    def __init__(self, columns: Mapping[int, Signs], delimiter: str | None, given: str | None):
        self._columns, self._delimiter, self._given = columns, delimiter, given
        telling = [signs for signs in columns.values() if signs.decimals]
        telling = [signs for signs in telling if not signs.unit] or telling
        self._decimals = sum((signs.decimals for signs in telling), Counter[str]())
        self._shows_groups = len(self._decimals) == 1 and any(s.shows_groups for s in telling)

    def kind_of(self, position: int, earlier: Kind) -> Kind | None:
        """None if it is in doubt. `earlier` is the column in training, or in the first file."""
        signs, grouped = self._columns[position], True
        is_assumed = not (self._given or signs.decimals or signs.unclear or self._decimals)
        if self._given and (self._given in signs.decimals or not signs.decimals):
            decimal = self._given
        elif signs.decimals:
            decimal = _likeliest(signs.decimals)
            grouped = signs.shows_groups or signs.is_money or self._shows_groups
        elif signs.unclear and earlier.convention and not earlier.is_assumed:
            decimal = self._as_earlier(signs, earlier)
        elif proven := signs.money_mark() or self._elsewhere() or signs.count_mark():
            decimal = proven
        elif self._delimiter == ",":
            decimal = "."
        # Semicolons are the sign of a locale in which a point may group thousands.
        elif "," in signs.unclear or (signs.unclear and self._delimiter == ";"):
            return None
        else:
            decimal, grouped = "," if self._delimiter == ";" else ".", False
        if not decimal:
            return None
        swap = str.maketrans(".,", ",.") if decimal == "," else {}
        is_plain = all(is_number(cell.translate(swap)) for cell in signs.cells)
        return Kind("number", None, signs.unit, decimal, is_assumed, grouped, is_plain)

    def _elsewhere(self) -> str:
        return _likeliest(self._decimals) if self._decimals else ""

    def _as_earlier(self, signs: Signs, earlier: Kind) -> str:
        """Nothing if the rest of the file speaks against it."""
        then, here = earlier.convention or "", self._elsewhere()
        if signs.unit and signs.unit == earlier.unit:
            return then
        if "," not in signs.unclear and "." in (here, "." * (self._delimiter == ",")):
            return "."  # as any program writes it
        if "." not in signs.unclear and here == ",":
            return ","
        return then if here in ("", then) else ""


def _likeliest(decimals: Counter[str]) -> str:
    return "," if decimals[","] > decimals["."] else "."
