"""Each column's missing values and an example, over as much of the tables as is examined."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain

import pyarrow as pa

from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.kinds import KINDS
from wgc_mpi.readers.reader import InputSpec
from wgc_mpi.readers.tables.table import ColumnSelection, Table


@dataclass
class Profile:
    """The gaps and an example of each column, by its position in the first table."""

    missing: dict[int, int]
    examples: dict[int, str]
    rows: int = 0
    is_whole: bool = True


def profile_of(
    first: Table, others: Iterable[Table], kinds: Mapping[int, Kind], most_cells: float
) -> Profile:
    """Count each column's gaps and find an example of it, in about `most_cells` cells."""
    profile = Profile(dict.fromkeys(kinds, 0), {})
    values = InputSpec.width_of({str(position): kind for position, kind in kinds.items()})
    for table in chain([first], others):
        positions = first.positions_in(table)
        for columns, origin in table.all_columns(
            ColumnSelection(sorted(positions.values()) or [0], values)
        ):
            if profile.rows * values > most_cells:
                profile.is_whole = False
                return profile
            profile.rows += len(origin.numbers)
            for column, position in positions.items():
                filled = KINDS[kinds[column].name].filled(columns[position], kinds[column])
                profile.missing[column] += len(origin.numbers) - len(filled)
                if len(filled) and column not in profile.examples:
                    is_nested = pa.types.is_nested(filled.type)
                    example = filled[0] if is_nested else filled[:1].cast(pa.string())[0]
                    profile.examples[column] = str(example.as_py()).strip()
    return profile
