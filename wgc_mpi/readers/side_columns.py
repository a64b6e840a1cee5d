"""The side columns: values that travel with the rows, and are neither features nor targets.

Options, specs, blocks and readers each hold one mapping by the names in `SIDE_COLUMNS`. Values
stay as they were read until `batch_sides` turns them into the side columns of a `Batch`. Those of a
key column are words, which a block holds apart as its `keys`, and which `design/keys.py` numbers.
NumPy is imported late, because `--help` lists these flags.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from wgc_mpi.errors import InputError
from wgc_mpi.keywords import flag

if TYPE_CHECKING:
    from wgc_mpi.readers.blocks import Origin
    from wgc_mpi.rows import Array
    from wgc_mpi.schema import Schema

T = TypeVar("T")

_MOST_LISTED = 4  # entries of a list that are taken for names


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
    # The values of a key column are text or numbers that only say which rows belong together.
    is_key: bool = False
    shares_flag_of: str | None = None  # an earlier side column, whose flag names this one next
    is_mark: bool = False  # whether its values must be 0 or 1, which false and true stand for

    @property
    def is_read_to_predict(self) -> bool:
        """Whether predictions or their metrics have a use for it."""
        return not (self.is_key or self.is_mark)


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
    "cluster": SideColumn(
        "one or two columns whose values mark the clusters, for --standard-errors cluster",
        word="cluster",
        batch_side="cluster",
        is_key=True,
    ),
    "second_cluster": SideColumn(
        "", word="cluster", batch_side="second_cluster", is_key=True, shares_flag_of="cluster"
    ),
    "groups": SideColumn(
        "column whose values mark rows that stay together, in one fold and on one side of "
        "--test-rows",
        word="group",
        batch_side="groups",
        is_key=True,
    ),
    "test_column": SideColumn(
        "column that is true or 1 in the test rows, and false or 0 in the others",
        word="mark of a test row",
        batch_side="is_test",
        rule="it must be true, false, 1 or 0",
        is_mark=True,
    ),
}


def side_flags() -> dict[str, list[str]]:
    """Return the keyword of each flag, with the side columns that it names in turn."""
    flags: dict[str, list[str]] = {}
    for side, entry in SIDE_COLUMNS.items():
        flags.setdefault(entry.shares_flag_of or side, []).append(side)
    return flags


def side_flag(side: str) -> str:
    """Return the flag that names a side column."""
    return flag(SIDE_COLUMNS[side].shares_flag_of or side)


def by_side(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Give each side column its entry of these flags, which go by their keywords.

    A flag for several takes a list, names with commas between them, or an array with a column each.
    """
    found: dict[str, Any] = {}
    for keyword, sides in side_flags().items():
        if (given := flags.get(keyword)) is None:
            continue
        entries = [given] if len(sides) == 1 else _entries(given)
        if len(entries) > len(sides):
            raise InputError(f"{flag(keyword)} takes at most {len(sides)} columns")
        found |= zip(sides, entries, strict=False)
    return found


def _entries(given: Any) -> list[Any]:
    if isinstance(given, str):
        return [name.strip() for name in given.split(",")]
    if len(getattr(given, "shape", ())) == 2:
        import numpy as np

        names = getattr(given, "column_names", getattr(given, "columns", None))  # of any table
        return list(np.asarray(given).T) if names is None else [given[name] for name in names]
    # A longer list, or one of numbers, has a value for each row.
    is_short = isinstance(given, list | tuple) and len(given) <= _MOST_LISTED
    return list(given) if is_short and all(hasattr(e, "__len__") for e in given) else [given]


def key_sides(sides: Mapping[str, T]) -> dict[str, T]:
    """Keep the entries of the key columns."""
    return {side: v for side, v in sides.items() if SIDE_COLUMNS[side].is_key}


def number_sides(sides: Mapping[str, T]) -> dict[str, T]:
    """Keep the entries of the side columns that hold numbers."""
    return {side: v for side, v in sides.items() if not SIDE_COLUMNS[side].is_key}


def needed_sides(sides: Mapping[str, T]) -> dict[str, T]:
    """Keep the entries of the side columns that a prediction needs."""
    return {side: v for side, v in sides.items() if SIDE_COLUMNS[side].is_needed_to_predict}


def optional_sides(sides: Mapping[str, T]) -> dict[str, T]:
    """Keep the entries of the side columns that a prediction can do without."""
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
        if entry.is_mark:
            bad = (values != 0) & (values != 1)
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
