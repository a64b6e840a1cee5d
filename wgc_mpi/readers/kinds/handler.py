"""What a kind of column has to provide, and what it is told about a column."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from wgc_mpi.errors import Problems
from wgc_mpi.readers.blocks import Numbers, Origin, Words
from wgc_mpi.readers.cells import Cells, is_text, without_gaps
from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.reader import Request, listing
from wgc_mpi.readers.spelling import MISSING_NUMBERS

_GAPS = frozenset(MISSING_NUMBERS)


class Doubt(NamedTuple):
    """Something that a column's first cells leave open."""

    pattern: str  # a regular expression for the cells that would tell more
    is_slight: bool = False  # if so, only the start of the first file is searched for them


@dataclass
class Sample:
    """What is known of one column while its kind is being found."""

    name: str
    request: Request
    type: pa.DataType | None  # None for text that the file gives no type
    first_cells: Callable[[], list[Any]]  # as the file has them, with their gaps
    place_of_row: Callable[[int], str]  # of one of the first cells
    delimiter: str | None  # of a text table
    known: Kind | None = None  # from the user, the file, the model or the first input
    is_feature: bool = True
    is_target: bool = False
    is_flagged: bool = False  # whether --numeric or --categorical names it
    # The rest is filled in as cells are looked at.
    is_text: bool = False
    cells: list[Any] = field(default_factory=list)  # the filled ones; text is trimmed
    kind: Kind = field(default_factory=Kind)
    doubt: Doubt | None = None

    def place_of(self, cell: str) -> str:
        """Name the file, the column and if possible the line of a cell, for a message."""
        first = self.first_cells()
        place = [self.place_of_row(first.index(cell))] if cell in first else []
        return ", ".join([str(self.request.path), *place, f"column {self.name!r}"])


def filled_texts(cells: Iterable[Any]) -> list[str]:
    """Trim sampled cells of text, and leave out the marks of missing values."""
    texts = (str(cell).strip() for cell in cells if cell)
    return [text for text in texts if text not in _GAPS]


class Handler(ABC):
    """All there is to know of one kind of column.

    A new kind needs `convert`, and `of_type` or `of_text` to be recognised. These return a `Kind`
    whose name is the handler's key in `KINDS`, or None for a column of another kind.
    """

    meaning = ""  # ends the notice "read 'a', 'b' as ..."; without it, there is no notice
    varies_by_file = False  # whether a file's cells are looked at though their kind is known

    def of_type(self, declared: pa.DataType) -> Kind | None:
        """Recognise a column by its Arrow type alone."""
        return None

    def of_text(self, sample: Sample) -> Kind | None:
        """Recognise a column of text by `sample.cells`, of which there is at least one."""
        return None

    def of_rest(self, sample: Sample) -> Kind | None:
        """Recognise a column that is left over: one of a nested type, or text with only gaps."""
        return None

    def doubt(self, sample: Sample) -> Doubt | None:
        """Say which further cells of text to search the input for. They join `sample.cells`."""
        return None

    def settle(self, samples: Sequence[Sample]) -> Iterable[Kind | Problems]:
        """Work out how a file writes each of its text columns of this kind, after the search."""
        return [sample.kind for sample in samples]

    @abstractmethod
    def convert(self, cells: Cells, origin: Origin, name: str, kind: Kind, rules: int) -> Any:
        """Turn a block's cells into floats, with NaN for gaps and `kind.length` columns if any.

        The cells may be of any type, since a later file need not be like the first. Refuse a bad
        one with `cells.refuse` or `origin.error`. `rules` is the version in `schema.RULES`.
        """

    def convert_target(
        self, cells: Cells, origin: Origin, name: str, kind: Kind, rules: int
    ) -> Numbers | Words:
        """Turn a block's cells into targets."""
        return Numbers(self.convert(cells, origin, name, kind, rules))

    def stored_type(self, declared: pa.DataType) -> str:
        """Name the narrowest stored type for the features of a column of this Arrow type."""
        return "float64"

    def plain_decimal_mark(self, kind: Kind) -> str | None:
        """Return the decimal mark if the CSV parser itself may read the cells as floats."""
        return None

    def filled(self, cells: Cells, kind: Kind) -> Cells:
        """Return the cells that are not missing, which `info` counts."""
        cells = without_gaps(cells) if is_text(cells) else cells
        return cells.filter(pc.invert(cells.is_null(nan_is_null=True)))

    def announce(self, request: Request, samples: Sequence[Sample]) -> None:
        """Tell the user how the first input's columns of this kind are read."""
        if self.meaning:
            request.notice(f"read {listing(sample.name for sample in samples)} as {self.meaning}")

    def details(self, kind: Kind) -> list[str]:
        """List what `info` shows in brackets after the kind's name."""
        return [f"{kind.length} entries"] if kind.length else []
