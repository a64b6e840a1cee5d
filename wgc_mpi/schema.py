"""How a user's columns became features: stored with a dataset, and again with a model."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Column:
    """One named input column: a number, or a category that is one-hot encoded."""

    name: str
    categories: list[str] | None = None
    fill: float | None = None  # what stands in for a missing number


def frame_names(X: Any) -> list[str] | None:
    """The column names of a data frame, if they are distinct words."""
    names = list(getattr(X, "columns", ()))
    are_words = all(isinstance(name, str) for name in names)
    return names if names and are_words and len(set(names)) == len(names) else None


@dataclass(frozen=True)
class Schema:
    width: int  # features, after one-hot encoding
    dtype: str
    sparse: bool
    # Class labels as typed, sorted; None where the target has too many values to be classes.
    labels: list[str] | None = None
    # The stored target of each label, ascending: the number itself, or 0, 1, ... for words.
    label_values: list[float] | None = None
    labels_are_words: bool = False
    columns: list[Column] | None = None  # None where features have no names
    target: str | None = None
    index_base: int | None = None  # of LIBSVM input
    header: list[str] | None = None  # every column of the table, to match a file without names
    fills: list[float] | None = None  # `Column.fill` for features that have no names

    def feature_names(self) -> list[str] | None:
        if self.columns is None:
            return None
        names = []
        for column in self.columns:
            if column.categories is None:
                names.append(column.name)
            else:
                names += [f"{column.name}={category}" for category in column.categories]
        return names

    def text_columns(self) -> list[slice]:
        """For each, the features that are its levels."""
        found, first = [], 0
        for column in self.columns or []:
            count = 1 if column.categories is None else len(column.categories)
            found += [] if column.categories is None else [slice(first, first + count)]
            first += count
        return found

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Schema:
        columns = fields["columns"] and [Column(**column) for column in fields["columns"]]
        return cls(**{**fields, "columns": columns})
