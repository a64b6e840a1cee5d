"""Each column's missing values and an example, over as much of the tables as is examined."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from wgc_mpi.readers.cells import Cells, is_text, to_words, without_gaps
from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.reader import Layout
from wgc_mpi.readers.tables.table import Table, Wanted


@dataclass
class Profile:
    missing: dict[str, int]
    examples: dict[str, str]
    rows: int = 0
    is_whole: bool = True


def profile_of(tables: Iterable[Table], kinds: Mapping[str, Kind], most_cells: float) -> Profile:
    profile = Profile(dict.fromkeys(kinds, 0), {})
    values = Layout.width_of(kinds)
    for table in tables:
        names = {p: name for p, name in enumerate(table.names) if name in kinds}
        for stretch in table.content.stretches(Wanted(list(names) or [0], values)):
            if profile.rows * values > most_cells:
                profile.is_whole = False
                return profile
            columns, origin = stretch.read()
            profile.rows += len(origin.numbers)
            for position, name in names.items():
                filled = _filled(columns[position], kinds[name])
                profile.missing[name] += len(origin.numbers) - len(filled)
                if len(filled) and name not in profile.examples:
                    is_nested = pa.types.is_nested(filled.type)
                    example = filled[0] if is_nested else filled[:1].cast(pa.string())[0]
                    profile.examples[name] = str(example.as_py()).strip()
    return profile


def _filled(cells: Cells, kind: Kind) -> Cells:
    if is_text(cells) and kind.name == "category":
        return cells.filter(~to_words(cells, marks_are_words=kind.keeps_marks).missing())
    cells = without_gaps(cells) if is_text(cells) else cells
    return cells.filter(pc.invert(cells.is_null(nan_is_null=True)))
