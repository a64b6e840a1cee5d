"""Text whose rows have been counted, so that it can be read from any row like a binary file."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass

from wgc_mpi.readers.blocks import ParsedBlock
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.reader import InputSpec, Reader
from wgc_mpi.threads import Steps


@dataclass(frozen=True)
class CountedText:
    """A reader whose row groups are the chunks of a text file."""

    text: Reader
    chunks: list[Span]
    extent: Extent

    @property
    def spec(self) -> InputSpec:
        """What the text holds."""
        return self.text.spec

    def blocks(self, span: Span) -> Iterator[ParsedBlock]:
        """Parse the chunks in which these rows lie, and yield just the rows."""
        starts = self.extent.group_starts or []
        if span.start >= span.stop:
            return
        first, last = bisect_right(starts, span.start) - 1, bisect_left(starts, span.stop) - 1
        row = starts[first]
        for block in self.text.blocks(self.chunks[first]._replace(stop=self.chunks[last].stop)):
            yield block[max(span.start - row, 0) : span.stop - row]
            row += len(block)


def counted(reader: Reader, span: Span | None = None) -> Steps[Reader]:
    """Read text from start to end, or a span of it, and return a reader that goes by rows.

    This costs a further parse on one thread. It is needed only where labels lie apart from their
    rows, where a cut must fall on a given row, or where a cut by bytes has fallen within quotes.
    """
    if reader.extent.text is None:
        return reader
    chunks, starts, rows = [], [], 0
    for block in reader.blocks(span or reader.extent.whole):
        if len(block) and block.origin.chunk:
            chunks.append(block.origin.chunk)
            starts.append(rows)
            rows += len(block)
        yield
    return CountedText(reader, chunks, Extent(rows, reader.extent.row_bytes, starts))
