"""How a user's columns became features: stored with a dataset, and again with a model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from numpy.typing import NDArray

# The rules by which cells are read. A model keeps those of its training. Under the first, words are
# taken letter for letter, a duration is a bare count, and a mean includes the test rows.
# Up to the second, netCDF's packed numbers and marks for gaps are taken as they are stored.
# The codes 1 and 1.0 then differ, and the marks of Stata, SAS and SPSS are words among words.
FIRST_RULES, SECOND_RULES, RULES = 1, 2, 3


@dataclass(frozen=True)
class Column:
    """One named input column: a number, a vector, or a category that is one-hot encoded."""

    name: str
    categories: list[str] | None = None
    fill: float | list[float] | None = None  # what stands in for a missing number, or each entry
    kind: str | None = None  # of what is neither a number nor a category, such as "date"
    length: int | None = None  # of a vector
    unit: str = ""  # a currency or %
    convention: str | None = None  # the decimal mark or the order of dates, for files in doubt
    has_pool: bool = False  # whether the last category stands for all words that no other does
    order: list[str] | None = None  # of the categories, where the file declares one
    # The rest is for a column that is a term of a formula.
    term: str | None = None  # as the formula has it
    entries: list[str] | None = None  # the names of a vector's entries
    references: list[int] | None = None  # those of its features that no row sets

    @property
    def width(self) -> int:
        """The number of features that the column becomes."""
        return (self.length or 1) if self.categories is None else len(self.categories)

    @property
    def pool(self) -> str | None:
        """The category that rare and unseen words count as, if there is one."""
        return self.categories[-1] if self.categories and self.has_pool else None

    @property
    def own_levels(self) -> list[str]:
        """The categories that are words of the input, which the pool is not."""
        return (self.categories or [])[:-1] if self.has_pool else self.categories or []

    def feature_names(self) -> list[str]:
        """Name the column's features, as `name`, `name[entry]` or `name=level`."""
        if self.categories is not None:
            return [f"{self.name}={category}" for category in self.categories]
        if self.entries is not None:
            return [f"{self.name}[{entry}]" for entry in self.entries]
        return entry_names(self.name, self.length)

    def fills(self) -> list[float | None]:
        """Return what stands in for a missing value in each of the column's features."""
        return list(self.fill) if isinstance(self.fill, list) else [self.fill] * self.width

    def to_json(self) -> dict[str, Any]:
        """Return the name, and the fields that differ from their defaults."""
        return {k: v for k, v in vars(self).items() if k == "name" or v != getattr(Column, k)}


class KeyColumn(NamedTuple):
    """A side column that says which rows belong together, with its number of different values."""

    name: str
    size: int


class StoredFormula(NamedTuple):
    """A formula whose knots and levels have been fixed."""

    text: str
    columns: list[Column]  # that it needs of an input; a text column lists no categories
    terms: dict[str, Any]  # see `design/formula/terms.py`


def entry_names(name: str, length: int | None) -> list[str]:
    """Name a vector's entries `name[0]`, `name[1]` and so on. Without a length, keep the name."""
    return [name] if length is None else [f"{name}[{entry}]" for entry in range(length)]


@dataclass(frozen=True)
class Schema:
    """A design as it is stored: the features, the target and the offsets, and how to read them."""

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
    rules: int = RULES
    has_offsets: bool = False  # whether each row brings a number that is added to its prediction
    # Where that comes from, for "offset" and "exposure". None is an array that had no name.
    offset_columns: dict[str, Column | None] = field(default_factory=dict)
    weights: str | None = None  # the column or array of row weights
    whole_targets: bool | None = None  # None in the schemas of earlier releases
    min_count: int | None = None  # of training rows, below which levels were pooled
    keys: dict[str, KeyColumn] = field(default_factory=dict)  # by their names as side columns
    absorbed: tuple[str, ...] = ()  # the text columns whose levels are absorbed effects
    formula: StoredFormula | None = None  # With one, `columns` has a column for each of its terms.

    @property
    def has_whole_targets(self) -> bool:
        """Whether all targets are whole numbers, as counts and class labels are."""
        if self.whole_targets is None:
            return bool(self.label_values) and not any(v % 1 for v in self.label_values or ())
        return self.whole_targets

    @property
    def keeps_codes(self) -> bool:
        """Whether a dataset holds its text columns as codes. Earlier releases held them one-hot."""
        kinds = {"text" if c.categories is not None else c.kind for c in self.columns or ()}
        return self.rules > SECOND_RULES and "text" in kinds and "sparse vector" not in kinds

    def one_hot_bytes(self) -> int:
        """Return how much larger a row that keeps its codes would be in one-hot form."""
        if not self.keeps_codes:
            return 0
        item = {"uint8": 1, "float32": 4, "float64": 8}[self.dtype]
        numbers, texts = len(self.numeric_features()), len(self.text_columns())
        whole = 8 + (numbers + texts) * (4 + item) if self.sparse else self.width * item
        return whole - numbers * item - 4 * texts

    def numeric_features(self) -> list[int]:
        """List the features that are neither levels nor entries of sparse vectors."""
        found, first = list[int](), 0
        for column in self.columns or []:
            if column.categories is None and column.kind != "sparse vector":
                found += range(first, first + column.width)
            first += column.width
        return found

    def feature_names(self) -> list[str] | None:
        """Return the name of each feature, or None if the columns had no names."""
        if self.columns is None:
            return None
        return [name for column in self.columns for name in column.feature_names()]

    def feature_fills(self) -> list[float | None]:
        """Return what stands in for a missing value in each feature, or [] if none has a fill."""
        if not any(column.fill is not None for column in self.columns or []):
            return list(self.fills or [])
        return [fill for column in self.columns or [] for fill in column.fills()]

    def text_columns(self) -> list[slice]:
        """Return for each text column the slice of features that are its levels."""
        found, first = [], 0
        for column in self.columns or []:
            found += [] if column.categories is None else [slice(first, first + column.width)]
            first += column.width
        return found

    def absorbed_columns(self) -> dict[str, slice]:
        """Return for each absorbed column, by name, the slice of features that are its levels."""
        names = (c.name for c in self.columns or [] if c.categories is not None)
        texts = zip(names, self.text_columns(), strict=True)
        return {name: levels for name, levels in texts if name in self.absorbed}

    def is_absorbed(self) -> NDArray[Any]:
        """Mark the entries of theta, whose last is the intercept, that are absorbed effects."""
        import numpy as np  # late, as `--help` needs none

        marks = np.zeros(self.width + 1, bool)
        for levels in self.absorbed_columns().values():
            marks[levels] = True
        return marks

    def references(self) -> list[int]:
        """List the features that a formula holds at 0, and measures other levels against."""
        found, first = list[int](), 0
        for column in self.columns or []:
            found += [first + place for place in column.references or ()]
            first += column.width
        return found

    def as_read(self) -> Schema:
        """Return the design of the columns as they are read, before any formula is applied."""
        if not self.formula:
            return self
        columns = self.formula.columns
        width, is_sparse = (
            sum(c.width for c in columns),
            "sparse vector" in {c.kind for c in columns},
        )
        return replace(
            self, width=width, sparse=is_sparse, columns=columns, absorbed=(), formula=None
        )

    def without_absorbed(self) -> Schema:
        """Return the design of the features that a model shows, which are those not absorbed."""
        if not self.absorbed:
            return self
        columns = [column for column in self.columns or [] if column.name not in self.absorbed]
        return replace(self, width=sum(c.width for c in columns), columns=columns, absorbed=())

    def to_json(self) -> dict[str, Any]:
        """Return the schema in the form in which it is stored."""
        columns = None if self.columns is None else [column.to_json() for column in self.columns]
        sources = {role: c and c.to_json() for role, c in self.offset_columns.items()}
        stored = vars(self) | {"columns": columns, "offset_columns": sources}
        if formula := self.formula:
            stored["formula"] = formula._asdict() | {
                "columns": [c.to_json() for c in formula.columns]
            }
        return stored

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Schema:
        """Read a stored schema. One that names no rules has those of the first release."""
        columns = fields["columns"] and [Column(**column) for column in fields["columns"]]
        sources = {role: c and Column(**c) for role, c in fields.get("offset_columns", {}).items()}
        keys = {side: KeyColumn(*column) for side, column in fields.get("keys", {}).items()}
        parsed = {"columns": columns, "offset_columns": sources, "keys": keys}
        parsed["absorbed"] = tuple(fields.get("absorbed", ()))
        if formula := fields.get("formula"):
            inputs = [Column(**column) for column in formula["columns"]]
            parsed["formula"] = StoredFormula(**formula | {"columns": inputs})
        return cls(**{"rules": FIRST_RULES, **fields, **parsed})
