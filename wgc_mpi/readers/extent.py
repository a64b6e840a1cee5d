"""How long an input is, and the spans of it that a reader can be asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from wgc_mpi.readers import limits


class Span(NamedTuple):
    """A range of an input's rows, or for text of its bytes.

    Unless it `is_exact`, each end of a text span stands for the next start of a record. Its lines
    are counted from 1 as long as `first_line` is unknown.
    """

    start: int
    stop: int
    first_line: int | None = None
    is_exact: bool = False


@dataclass(frozen=True)
class Extent:
    """The size of an input, as far as it is known before the input has been read."""

    rows: int  # for text, an estimate
    row_bytes: float = 8.0  # on average, in memory or as text
    # The rows at which a read wastes no decoding, as in Parquet. None means at every row.
    group_starts: Sequence[int] | None = None
    text: Span | None = None  # all the bytes of rows, if the input is text

    @property
    def whole(self) -> Span:
        """The span of all rows."""
        return self.text or Span(0, self.rows)

    @property
    def groups(self) -> float:
        """The number of parts into which the input can be cut at little cost."""
        if self.text:
            return math.ceil(4 * self.rows * self.row_bytes / limits.TEXT_CHUNK_BYTES)
        return math.inf if self.group_starts is None else len(self.group_starts)

    def span(self, start: int, stop: int) -> Span:
        """Return the span of these rows, or for text the same share of its bytes."""
        if self.text is None:
            return Span(start, stop)
        first, length = self.text.start, self.text.stop - self.text.start
        return Span(first + length * start // self.rows, first + length * stop // self.rows)
