"""Key columns, such as clusters: side columns whose values say which rows belong together.

The survey counts their values as it does a text column's. A `Batch` then has each row's place among
the sorted values, so a design stores only how many there are.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.design.tally import Vocabulary
from wgc_mpi.errors import RowsChanged
from wgc_mpi.packing import PackedOnce
from wgc_mpi.readers.blocks import Categories
from wgc_mpi.readers.side_columns import SIDE_COLUMNS
from wgc_mpi.rows import Array
from wgc_mpi.schema import KeyColumn

if TYPE_CHECKING:
    from wgc_mpi.design.level_index import LevelIndex


class KeyEncoder(PackedOnce):
    """Numbers the values of each key column from 0."""

    def __init__(self, vocabulary: Vocabulary, console: Console) -> None:
        self._rules, self._names = vocabulary.spec.rules, vocabulary.spec.side_names
        found = {side: _values(side, vocabulary, console) for side in vocabulary.keys}
        self._values = {side: values for side, (values, _) in found.items()}
        self._rows = {side: rows for side, (_, rows) in found.items()}

    def rows_of_values(self, side: str) -> Array:
        """Return how many rows have each value of a key column."""
        return self._rows[side]

    def columns(self) -> dict[str, KeyColumn]:
        """Describe each key column for the design."""
        return {side: KeyColumn(self._names[side], len(v)) for side, v in self._values.items()}

    def encode(self, keys: Mapping[str, Categories]) -> dict[str, Array]:
        """Return the side columns of a `Batch` for these values, of which none is missing."""
        sides = {}
        for side, column in keys.items():
            numbers = self._indexes[side].find(column.levels)[column.codes]
            if (numbers < 0).any():
                raise RowsChanged(f"the column {self._names[side]!r} has a new value")
            sides[SIDE_COLUMNS[side].batch_side] = numbers.astype(np.float64)
        return sides

    @cached_property
    def _indexes(self) -> dict[str, LevelIndex]:
        from wgc_mpi.design.level_index import LevelIndex  # which imports Arrow

        return {side: LevelIndex(values, self._rules) for side, values in self._values.items()}


def _values(side: str, vocabulary: Vocabulary, console: Console) -> tuple[list[str], Array]:
    from wgc_mpi.design.levels import as_list, commonest_spellings, level_keys, look_alikes

    spec, (words, counts) = vocabulary.spec, vocabulary.keys[side].sorted()
    found, counts, _ = commonest_spellings(words, counts, level_keys(words, spec.rules)(words))
    if (name := spec.side_names[side]) not in (spec.features or ()):  # which has its own warning
        for one, other, likeness in look_alikes(found):
            console.warn(
                f"column {name!r} has {one!r} and {other!r}, which {likeness} and are kept apart"
            )
    return as_list(found), counts
