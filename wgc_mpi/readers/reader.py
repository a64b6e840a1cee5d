"""What the readers of all formats have in common."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Protocol, runtime_checkable

from wgc_mpi.readers.blocks import Block
from wgc_mpi.readers.options import ReadOptions

# Columns and arrays of these names are taken as the target where none is named.
TARGET_NAMES = ("y", "target", "label", "labels", "class")


@dataclass(frozen=True)
class Layout:
    """What the blocks of a file hold."""

    width: int | None  # features before one-hot encoding; None where only reading them all tells
    dtype: str = "float64"
    sparse: bool = False
    word_labels: bool = False
    target: str | None = None
    weights: str | None = None
    is_linked: bool = False  # whether values lie in other files, as in a virtual HDF5 dataset
    # The rest is for tables.
    header: list[str] | None = None
    features: list[str] | None = None
    text: frozenset[str] = frozenset()  # the features that are categories
    declared: frozenset[str] = frozenset()  # text columns that the user vouches for

    @property
    def number_names(self) -> list[str] | None:
        return self.features and [name for name in self.features if name not in self.text]

    @property
    def kind(self) -> str:
        if self.features is not None:
            return "a table"
        if self.width is None:
            return "LIBSVM text"
        return f"a {'sparse' if self.sparse else 'dense'} array of {self.width} features"


@dataclass(frozen=True)
class Request:
    """One file to open."""

    path: Path
    options: ReadOptions
    scratch: Path
    labels_path: Path | None = None
    expected: Layout | None = None  # of the first input, or of the model
    predicting: bool = False
    notices: list[str] = field(default_factory=list)

    def notice(self, text: str) -> None:
        self.notices.append(f"{self.path}: {text}")


@dataclass(frozen=True)
class Part:
    """A stretch of a file, which is parsed only by the rank that calls `read`."""

    read: Callable[[], Block]
    progress: float  # the share of the file that ends here
    # Parts that are cheap to read again have this: a block without the features.
    peek: Callable[[], Block] | None = None
    entries: int = 0  # stored in a sparse part that has `peek`


class Reader(Protocol):
    """An opened file. It is sent to other ranks, so it holds no open handle."""

    @property
    def layout(self) -> Layout: ...

    def parts(self) -> Iterator[Part]: ...


@runtime_checkable
class Seekable(Protocol):
    """A reader that can start at any row, so that its file can be trained on in place."""

    @property
    def rows(self) -> int: ...

    @property
    def group_starts(self) -> Sequence[int] | None:
        """The rows at which starting wastes no decoding; None if that is so of every row."""

    def blocks(self, start: int, stop: int) -> Iterator[Block]:
        """These rows, a few megabytes at a time. They may be maps of the file."""


def listing(names: Iterable[object], most: int = 20) -> str:
    shown = [repr(name) for name in islice(names, most + 1)]
    return ", ".join(shown if len(shown) <= most else [*shown[:most], "..."])
