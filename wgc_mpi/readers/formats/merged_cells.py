"""A merged cell of a workbook holds for all the rows and columns that it covers."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from wgc_mpi.readers.formats.sheet_structure import Area
from wgc_mpi.readers.spelling import meant_as_number

_MOST_HEADING_ROWS = 25


class _SheetRow(NamedTuple):
    own: list[str]
    cells: list[str]  # with the values of merged cells spread
    areas: list[Area]  # the merged cells that reach into it

    @property
    def has_numbers(self) -> bool:
        """Whether the row has a number. A year that spans several columns counts as a name."""
        wide = {area.columns[0] for area in self.areas if len(area.columns) > 1}
        return any(meant_as_number(cell) for c, cell in enumerate(self.own) if c not in wide)


def with_merged_cells(
    texts: Iterable[list[str]], merges: Sequence[Area], may_have_header: bool
) -> Iterable[list[str]]:
    """Spread merged values over rows of one width, and join a header of several rows into one."""
    if not merges:
        return texts
    rows = _spread(texts, merges)
    top = list(islice(rows, _MOST_HEADING_ROWS * may_have_header))
    first_data = next((place for place, row in enumerate(top) if row.has_numbers), 0)
    for place, upper in enumerate(top[:first_data]):
        lower = top[place + 1]
        is_tied = any(area in lower.areas for area in upper.areas)
        is_grouping = any(len(area.columns) > 1 for area in upper.areas)
        # Below a group, names may be years, if another name is as tall as both rows.
        if lower.own and is_grouping and (is_tied or place + 1 < first_data):
            top[place] = _SheetRow([], [], [])
            top[place + 1] = lower._replace(cells=_joined(upper, lower))
        elif any(row.own for row in top[place + 1 : first_data]):
            top[place] = upper._replace(cells=upper.own)  # a title, which stays short
    return (row.cells for row in chain(top, rows))


def _joined(upper: _SheetRow, lower: _SheetRow) -> list[str]:
    """Join two rows of names. The upper name is added where the lower is absent or repeated."""
    counts = Counter(lower.cells)
    return [
        name if name and counts[name] == 1 else "_".join(filter(None, dict.fromkeys([group, name])))
        for group, name in zip(upper.cells, lower.cells, strict=True)
    ]


def _spread(texts: Iterable[list[str]], merges: Sequence[Area]) -> Iterator[_SheetRow]:
    starting = defaultdict[int, list[Area]](list)
    for area in merges:
        starting[area.rows[0]].append(area)
    values: dict[Area, str] = {}
    for number, own in enumerate(texts, 1):
        values = {area: value for area, value in values.items() if number in area.rows}
        areas = [area for area in starting.get(number, ()) if area.columns[0] < len(own)]
        is_alone = not values and sum(map(bool, own)) == 1
        # A wide cell that has its row to itself is a title or a note.
        values |= {a: own[a.columns[0]] for a in areas if not (is_alone and len(a.columns) > 1)}
        cells = own.copy()  # a row without a cell of its own only makes the one above it taller
        for area, value in values.items():
            span = slice(area.columns.start, area.columns.stop)
            cells[span] = [value] * len(cells[span])
        yield _SheetRow(own, cells, list(values))
