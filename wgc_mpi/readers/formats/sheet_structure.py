"""What a sheet says beyond its values, which openpyxl does not tell while it streams."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree.ElementTree import Element
from zipfile import ZipFile

from openpyxl.packaging.relationship import get_dependents, get_rels_path
from openpyxl.utils import coordinate_to_tuple, get_column_letter, range_boundaries
from openpyxl.xml.constants import MAX_COLUMN, SHEET_MAIN_NS
from openpyxl.xml.functions import fromstring, iterparse

_ROW, _FORMULA, _VALUE, _MERGE = (f"{{{SHEET_MAIN_NS}}}{t}" for t in ("row", "f", "v", "mergeCell"))
_FORMULA_TAG = re.compile(rb"f(?<=[<:]f)[\s/>]")
_OF_A_COLUMN = r"([A-Z]+)\d+:\1(\d+)\)"
_SUM = re.compile(r"(?i)=?(?:SUM\(|SUBTOTAL\(\d+, ?)" + _OF_A_COLUMN)
_STATISTIC = re.compile(
    r"(?i)=?(?:_xlfn\.)?(?:AVERAGE|MEDIAN|MIN|MAX|COUNTA?|(?:STDEV|VAR)\.?[SP]?)\(" + _OF_A_COLUMN
)


class Area(NamedTuple):
    """A rectangle of cells. Rows count from 1, as a sheet shows them, and columns from 0."""

    rows: range
    columns: range

    @classmethod
    def of(cls, reference: str) -> Area:
        """Read a reference such as A1:C4."""
        left, top, right, bottom = range_boundaries(reference)
        return cls(range(top, bottom + 1), range(left - 1, right))


@dataclass
class Structure:
    """A sheet's merged cells, its totals and its formulas that have no result."""

    totals: dict[int, range]  # the columns that hold totals, by row
    merges: list[Area] = field(default_factory=list)
    uncalculated: dict[int, int] = field(default_factory=dict)  # the last such row, by column


def structure_of(archive: ZipFile, sheet_path: str) -> Structure:
    """Find the structure in one pass over the sheet's XML."""
    structure, row = Structure(dict(_declared_totals(archive, sheet_path))), 0
    if not _has_formulas_or_merges(archive, sheet_path):
        return structure
    zeros, calculated = dict[int, int](), set[int]()
    with archive.open(sheet_path) as source:
        for _, element in iterparse(source):
            if element.tag == _MERGE:
                structure.merges.append(Area.of(element.get("ref")))
            elif element.tag == _ROW:
                row = int(float(element.get("r", row + 1)))
                formulas = dict(_formulas(element))
                if formulas and _is_summary(element, row, formulas):
                    structure.totals[row] = range(MAX_COLUMN)
                for column in (c for c in formulas if c not in structure.totals.get(row, ())):
                    value = formulas[column].findtext(_VALUE)
                    if not value and formulas[column].get("t") not in ("str", "inlineStr"):
                        structure.uncalculated[column] = row
                    elif value in (None, "", "0", "0.0"):
                        zeros[column] = row
                    else:
                        calculated.add(column)
                element.clear()
    # Libraries store 0 for every formula, and ask for a calculation when the file is opened.
    if re.search(rb"""fullCalcOnLoad=["'](1|true)""", archive.read("xl/workbook.xml")):
        structure.uncalculated |= {c: last for c, last in zeros.items() if c not in calculated}
    return structure


def _has_formulas_or_merges(archive: ZipFile, sheet_path: str) -> bool:
    """Search the sheet's bytes for formulas and merges, which is far quicker than parsing them."""
    with archive.open(sheet_path) as source:
        text = b""
        while piece := source.read(1 << 20):
            text = text[-16:] + piece
            if b"mergeCell" in text or b"\0" in text or _FORMULA_TAG.search(text):  # or UTF-16
                return True
    return False


def _declared_totals(archive: ZipFile, sheet_path: str) -> Iterator[tuple[int, range]]:
    if (links := get_rels_path(sheet_path)) not in archive.namelist():
        return
    for link in get_dependents(archive, links):
        if link.Type.endswith("/table"):
            table = fromstring(archive.read(link.target))
            if int(table.get("totalsRowCount", 0)):
                area = Area.of(table.get("ref"))
                yield area.rows[-1], area.columns


def _formulas(row: Element) -> Iterator[tuple[int, Element]]:
    if next(row.iter(_FORMULA), None) is None:
        return
    column = 0
    for cell in row:
        column = coordinate_to_tuple(name)[1] if (name := cell.get("r")) else column + 1
        if cell.find(_FORMULA) is not None:
            yield column - 1, cell


def _is_summary(cells: Element, row: int, formulas: dict[int, Element]) -> bool:
    """Tell whether a row sums up rows above it. An average beside typed numbers fills a gap."""
    typed = (cell for cell in cells if cell.find(_FORMULA) is None)
    has_numbers = any(cell.get("t", "n") == "n" and cell.findtext(_VALUE) for cell in typed)
    for column, cell in formulas.items():
        text = cell.findtext(_FORMULA, "").replace("$", "")
        found = _SUM.fullmatch(text) or (None if has_numbers else _STATISTIC.fullmatch(text))
        if found and found[1].upper() == get_column_letter(column + 1) and int(found[2]) < row:
            return True
    return False
