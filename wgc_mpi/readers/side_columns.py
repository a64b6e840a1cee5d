"""The side columns: numbers that travel with the rows, and are neither features nor targets.

Options, specs, blocks and readers each hold one mapping by the names in `SIDE_COLUMNS`. Values
stay as they were read until `batch_sides` turns them into the side columns of a `Batch`.
NumPy is imported late, because `--help` lists these flags.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from wgc_mpi.readers.blocks import Origin
    from wgc_mpi.rows import Array
    from wgc_mpi.schema import Schema

T = TypeVar("T")


@dataclass(frozen=True)
class SideColumn:
    """One kind of side column. Its name in `SIDE_COLUMNS` is its flag: `a_b` gives `--a-b`."""

    help: str  # of its flag
    word: str  # for one value in a message, as in "the weight is missing"
    batch_side: str  # the side column of a `Batch` that it becomes; several that share one add up
    transform: Callable[[Array], Array] | None = None  # what is done to the values on the way
    least: float = -math.inf  # the smallest value that is allowed; all must be finite
    rule: str = "it must be finite"  # the end of the message that refuses a value
    # A model remembers such a column, and refuses to predict without it.
    is_needed_to_predict: bool = False


def _logarithm(values: Array) -> Array:
    """Take logarithms. An exposure of 0 gives minus infinity, and so predicts 0."""
    import numpy as np

    with np.errstate(divide="ignore"):
        return np.log(values)


SIDE_COLUMNS = {
    "weights": SideColumn(
        "column or array of row weights",
        word="weight",
        batch_side="weights",
        least=0,
        rule="weights must be finite and not negative",
    ),
    "offset": SideColumn(
        "column or array to add to the linear prediction",
        word="offset",
        batch_side="offsets",
        is_needed_to_predict=True,
    ),
    "exposure": SideColumn(
        "column or array whose logarithm is added",
        word="exposure",
        batch_side="offsets",
        transform=_logarithm,
        least=0,
        rule="it must be positive and finite, or 0",
        is_needed_to_predict=True,
    ),
}


def needed_sides(sides: Mapping[str, T]) -> dict[str, T]:
    """Keep the entries of the side columns that a prediction needs."""
    return {side: v for side, v in sides.items() if SIDE_COLUMNS[side].is_needed_to_predict}


def optional_sides(sides: Mapping[str, T]) -> dict[str, T]:
    """Keep the entries of the side columns that a prediction uses only for its metrics."""
    return {side: v for side, v in sides.items() if not SIDE_COLUMNS[side].is_needed_to_predict}


def in_order(sides: Mapping[str, T]) -> dict[str, T]:
    """Sort the entries as in `SIDE_COLUMNS`, so that every format reports the same fault first."""
    return {side: sides[side] for side in SIDE_COLUMNS if side in sides}


def batch_sides(sides: Mapping[str, Array]) -> dict[str, Array]:
    """Turn values as they were read into the side columns of a `Batch`."""
    columns: dict[str, Array] = {}
    for side, values in in_order(sides).items():
        entry = SIDE_COLUMNS[side]
        name, term = entry.batch_side, entry.transform(values) if entry.transform else values
        columns[name] = columns[name] + term if name in columns else term
    return columns


def check_sides(sides: Mapping[str, Array], origin: Origin) -> None:
    """Refuse a value that is out of its range, and a gap in a column that a prediction needs."""
    import numpy as np

    for side, values in in_order(sides).items():
        entry = SIDE_COLUMNS[side]
        bad = ~np.isfinite(values) if entry.is_needed_to_predict else np.isinf(values)
        if (bad := bad | (values < entry.least)).any():
            value = values[row := bad.argmax()]
            problem = "missing" if np.isnan(value) else f"{value:g}; {entry.rule}"
            raise origin.error(row, None, f"the {entry.word} is {problem}")


def lacking_side(schema: Schema, found: Collection[str]) -> tuple[str, str] | None:
    """Return the side column that a prediction still needs and a sentence about it, or None.

    An offset and an exposure can stand in for each other, but a model that had both needs both.
    """
    if len(needed_sides(dict.fromkeys(found))) >= len(schema.offset_columns):
        return None
    side, column = next(item for item in schema.offset_columns.items() if item[0] not in found)
    word = SIDE_COLUMNS[side].word
    source = f"the {word} {column.name!r}, which is not here" if column else f"an {word}"
    return side, f"the model was trained with {source}"
