"""What the readers of all formats have in common."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Protocol

from wgc_mpi.readers.blocks import ParsedBlock
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.limits import MAX_FEATURES, SPARSE_WIDTH
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.schema import FIRST_RULES, RULES, Column, Schema, entry_names

# Columns and arrays of these names are taken as the target where none is named.
TARGET_NAMES = ("y", "target", "label", "labels", "class")


@dataclass(frozen=True)
class InputSpec:
    """The columns of an opened input, with their roles and kinds, but not yet their levels."""

    width: int | None  # features before one-hot encoding; None where only reading them all tells
    dtype: str = "float64"
    sparse: bool = False
    word_labels: bool = False
    target: str | None = None
    # The column that each side column comes from. None stands for an array without a name.
    sides: Mapping[str, Column | None] = field(default_factory=dict)
    is_linked: bool = False  # whether values lie in other files, as in a virtual HDF5 dataset
    rules: int = RULES
    kept: tuple[str, ...] = ()  # the names of the columns that --keep has selected
    # The rest is for tables.
    header: list[str] | None = None
    features: Mapping[str, Kind] | None = None
    target_kind: Kind | None = None
    absorbed: tuple[str, ...] = ()  # those of the features that --absorb names
    orders: Mapping[str, list[str]] = field(default_factory=dict)  # of levels, where declared

    @classmethod
    def of(cls, schema: Schema, *, with_weights: bool = False) -> InputSpec:
        """Return the spec that a model expects. Only its metrics need the weights of training."""
        schema = schema.as_read()
        weights = {"weights": Column(schema.weights)} if with_weights and schema.weights else {}
        features = {column.name: Kind.of(column) for column in schema.columns or []}
        return cls(
            cls.width_of(features) or schema.width,
            word_labels=schema.labels_are_words,
            target=schema.target,
            sides={**weights, **schema.offset_columns},
            rules=schema.rules,
            header=schema.header,
            features=features or None,
        )

    @staticmethod
    def width_of(features: Mapping[str, Kind]) -> int:
        """Count the values in a row. A sparse vector counts as `SPARSE_WIDTH` at most."""
        most = {True: MAX_FEATURES, False: SPARSE_WIDTH}
        return sum(min(kind.length or 1, most[kind.is_dense]) for kind in features.values())

    @cached_property
    def number_names(self) -> list[str]:
        """The name of each column of a block's `numbers`."""
        dense = [(name, kind) for name, kind in (self.features or {}).items() if kind.is_dense]
        return [entry for name, kind in dense for entry in entry_names(name, kind.length)]

    @property
    def side_names(self) -> dict[str, str]:
        """The name in the input of each side column that has one."""
        return {side: column.name for side, column in self.sides.items() if column}

    def may_drop_rows(self, options: ReadOptions) -> bool:
        """Tell whether some rows of the input may be left out of training."""
        return options.tolerates_missing or bool(options.classes) or "exposure" in self.sides

    @property
    def kind(self) -> str:
        """A few words on the form of the input, for messages. Inputs of one fit must share them."""
        if self.features is not None:
            return "a table"
        if self.width is None:
            return "LIBSVM text"
        return f"a {'sparse' if self.sparse else 'dense'} array of {self.width} features"


@dataclass(frozen=True)
class Request:
    """One file to open, and all that a format is told about it.

    Read `content`, and name `path` in messages. `content` may still be compressed, so a binary
    format reads `files.unpacked(content, scratch, path)`. Put any temporary file in `scratch`,
    which all ranks can see. Report a guess with `notice`, and refuse bad input with an
    `InputError`. Within `files.reading(path)`, the errors of a damaged file become one.
    """

    path: Path  # for messages: it may be a pipe, or lie within a zip archive
    content: Path
    options: ReadOptions
    scratch: Path
    labels_path: Path | None = None
    expected: InputSpec | None = None  # of the first input, or of the model
    predicting: bool = False
    keep: tuple[str, ...] = ()  # the entries of --keep
    labels_in_memory: bool = False
    will_be_split: bool = False  # Text that cannot be read from any byte is then spooled.
    # What the names of its folders say, as in region=east, and which of that is part of the table.
    folder_values: Mapping[str, str] = field(default_factory=dict)
    folder_keys: frozenset[str] = frozenset()
    # For the first input alone: the others, which may settle what it leaves open,
    others: Sequence[Request] = ()
    earlier: InputSpec | None = (
        None  # and how it was read before, if it has to be read the same way
    )
    notices: list[str] = field(default_factory=list)

    @property
    def has_labels(self) -> bool:
        """Whether the targets lie apart from the features."""
        return self.labels_path is not None or self.labels_in_memory

    @property
    def rules(self) -> int:
        """The version of the rules by which cells are read: that of the model, or the newest."""
        known = self.expected or self.earlier
        return known.rules if known else RULES

    @property
    def settled(self) -> InputSpec | None:
        """The spec that dictates the columns and their kinds, if there is one.

        An `earlier` spec does so only under the first rules, which guessed other kinds.
        """
        return self.expected or (self.earlier if self.rules == FIRST_RULES else None)

    def for_a_glance(self) -> Request:
        """Return the request to look at the file's start, in silence and without a spool."""
        return replace(self, notices=[], will_be_split=False)

    def notice(self, text: str) -> None:
        """Note something to tell the user about this file."""
        self.notices.append(f"{self.path}: {text}")


class Reader(Protocol):
    """An opened input, as a format of arrays gives it. Tables all share `TableReader`.

    It is pickled and sent to other ranks, so it holds no open handle. Several threads may read
    from it at once, and a span may be read more than once.
    """

    @property
    def spec(self) -> InputSpec:
        """What the blocks hold."""

    @property
    def extent(self) -> Extent:
        """How long the input is, which also says whether a `Span` counts rows or bytes."""

    def blocks(self, span: Span) -> Iterator[ParsedBlock]:
        """Yield exactly the rows of a span, in order and a few megabytes at a time.

        The blocks may be maps of the file. A gap is NaN, and is refused or filled later.
        """


def listing(names: Iterable[object], most: int = 20) -> str:
    """Quote the first few names for a message."""
    shown = [repr(name) for name in islice(names, most + 1)]
    return ", ".join(shown if len(shown) <= most else [*shown[:most], "..."])
