"""Text in any encoding and with any line ends, as chunks of whole records in UTF-8."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import TypeAlias

import numpy as np

from wgc_mpi.errors import CutInQuotes, InputError, RowsChanged
from wgc_mpi.native.text import count_bytes
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import Origin
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.files import NoRows, first_bytes, is_packed, open_stream, reading, scratch_file
from wgc_mpi.readers.reader import Request
from wgc_mpi.rows import Array

TEXT_FLAGS = ("--encoding", "--skip-lines")

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # begins like the mark of UTF-16
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_REPLACEMENT = "\N{REPLACEMENT CHARACTER}"
_END_OF_FILE_MARK = b"\x1a"
_FEWEST_SAMPLE_LINES = 10
_GLANCE_BYTES, _LEAST_WINDOW, _NO_END = 1 << 16, 1024, 2**62


# Given whole lines from the start of a record, it tells for each whether it ends one.
FindRecordEnds: TypeAlias = Callable[[bytes], Array]


@dataclass(frozen=True)
class Chunk:
    """Whole records in UTF-8, in which every line ends with a line feed alone."""

    data: bytes
    first_line: int
    lines: int
    span: Span

    def origin(self, file: Path, unit: str, numbers: Array, totals: dict[int, str]) -> Origin:
        """Describe where the rows that start on these lines came from."""
        return Origin(str(file), unit, numbers, totals, self.span, self.lines)


@dataclass(frozen=True)
class TextFile:
    """A text file. Positions in it count the bytes of its content as UTF-8."""

    path: Path
    name: Path
    encoding: str = "utf-8"
    skip_lines: int = 0
    is_plain: bool = True  # whether the file holds that content as it is, so that it can be split

    @cached_property
    def whole(self) -> Span:
        """The span of all lines after those that are skipped."""
        start, left = 0, self.skip_lines
        for data in self._read(0, _NO_END, _GLANCE_BYTES):
            rest = (data if start else data.removeprefix(codecs.BOM_UTF8)).split(b"\n", left)
            if (left := left - (len(rest) - 1)) == 0:
                start += len(data) - len(rest[-1])
                break
            start += len(data)
        with reading(self.name):
            stop = self.path.stat().st_size if self.is_plain else _NO_END
        return Span(start, stop, self.skip_lines + 1, is_exact=True)

    def extent(self, lines_a_record: float = 1.0) -> Extent:
        """Estimate the number of rows from the length of the first lines."""
        start, stop, *_ = self.whole
        first = b"".join(self._read(start, min(start + 2 * _GLANCE_BYTES, stop), _GLANCE_BYTES))
        row_bytes = max(len(first), 1) / max(count_bytes(first, b"\n") / lines_a_record, 1)
        size = stop - start if self.is_plain else len(first)
        return Extent(max(round(size / row_bytes), 1), row_bytes, text=self.whole)

    def chunks(
        self,
        span: Span | None = None,
        size: int | None = None,
        find_record_ends: FindRecordEnds | None = None,
        window: int = _LEAST_WINDOW,
    ) -> Iterator[Chunk]:
        """Read a span. Unless there is a way to `find_record_ends`, each line is a record.

        The ends of an inexact span are looked for in `window` bytes: see `_record_start`.
        """
        start, stop, first_line, is_exact = span or self.whole
        if not is_exact:
            start, stop = (self._record_start(at, find_record_ends, window) for at in (start, stop))
        line, pending = first_line or 1, b""
        for data in self._read(start, stop, size or limits.TEXT_CHUNK_BYTES):
            pending = pending + data if pending else data
            if end := self._end_of_records(pending, line, find_record_ends):
                yield (chunk := self._chunk(pending[:end], line, start, start + end))
                line, start, pending = line + chunk.lines, start + end, pending[end:]
        if start > stop or (pending and stop < self.whole.stop):
            raise CutInQuotes(f"{self.name} has changed, or was cut within a quoted cell")
        if last := pending.rstrip(_END_OF_FILE_MARK):
            yield self._chunk(last.removesuffix(b"\n") + b"\n", line, start, stop)

    def sample(self) -> list[tuple[int, str]]:
        """Return the first lines, with their numbers. At least one of them is not blank."""
        lines: list[tuple[int, str]] = []
        filled = 0
        for chunk in self.chunks(size=_GLANCE_BYTES):
            for number, line in enumerate(chunk.data.decode().split("\n")[:-1], chunk.first_line):
                if filled < limits.SAMPLE_ROWS and (filled or line.strip()):
                    lines.append((number, line))
                    filled += bool(line.strip())
            is_far = chunk.span.stop > limits.SAMPLE_BYTES - _GLANCE_BYTES
            if filled >= (_FEWEST_SAMPLE_LINES if is_far else limits.SAMPLE_ROWS):
                break
        if not lines:
            where = f" after line {self.skip_lines} (--skip-lines)" if self.skip_lines else ""
            raise (InputError if where else NoRows)(f"{self.name} is empty{where}")
        return lines

    def spooled(self, scratch: Path) -> TextFile:
        """Return a file that can be split. Unless this one is plain, that is a copy of it."""
        if self.is_plain:
            return self
        copy = scratch_file(scratch)
        with reading(self.name), copy.open("wb") as file:
            file.writelines(self._decoded(limits.TEXT_CHUNK_BYTES))
        return TextFile(copy, self.name, skip_lines=self.skip_lines)

    def _record_start(self, at: int, find_record_ends: FindRecordEnds | None, window: int) -> int:
        """Guess where the first record from this byte on starts.

        The quotes that follow are read both as if this byte lay within a quoted cell and as if it
        did not. A line that ends a record either way is sure. Without one, it is the next line.
        """
        if at <= self.whole.start or at >= self.whole.stop:
            return at
        pieces = self._read(at := at - 1, self.whole.stop, window)
        while (data := next(pieces, b"")) and b"\n" not in data:
            at += len(data)
        skipped, line_feed, data = data.partition(b"\n")
        at += len(skipped + line_feed)
        if find_record_ends:
            data += next(pieces, b"") if 2 * len(data) < window else b""
            if b'"' in (data := data[: data.rfind(b"\n") + 1]):
                is_sure = find_record_ends(data) & find_record_ends(b'"' + data)
                at += _line_ends(data)[is_sure.argmax()] if is_sure.any() else 0
        return int(at)

    def _end_of_records(self, data: bytes, line: int, find_ends: FindRecordEnds | None) -> int:
        end, is_long = data.rfind(b"\n") + 1, len(data) > limits.MAX_LINE_BYTES
        if is_long and data.find(b"\n", 0, limits.MAX_LINE_BYTES) < 0:
            raise InputError(
                f"{self.name}, line {line}: the line is longer than the limit of "
                f"{limits.MAX_LINE_BYTES >> 20} MB"
            )
        if not (end and find_ends and b'"' in data) or (ends_record := find_ends(data[:end]))[-1]:
            return end
        # A quote that stays open for this long is left for the parser to report.
        return int(_line_ends(data)[ends_record].max(initial=0)) or end * is_long

    def _chunk(self, data: bytes, line: int, start: int, stop: int) -> Chunk:
        data = _with_line_feeds(data)
        self._check_utf8(data, line)
        return Chunk(data, line, count_bytes(data, b"\n"), Span(start, stop, line, is_exact=True))

    def _read(self, start: int, stop: int, size: int) -> Iterator[bytes]:
        if self.is_plain:
            with reading(self.name), self.path.open("rb", buffering=0) as file:
                file.seek(start)
                while start < stop and (data := file.read(min(size, stop - start))):
                    start += len(data)
                    yield data
                if start < stop < _NO_END:
                    raise RowsChanged(f"{self.name} ends early")
            return
        at = 0
        for data in self._decoded(size):
            if part := data[max(start - at, 0) : stop - at]:
                yield part
            if (at := at + len(data)) >= stop:
                return

    def _decoded(self, size: int) -> Iterator[bytes]:
        """Yield the whole content, unpacked, in UTF-8 and with line feeds."""
        decoder, after_return, lines = codecs.getincrementaldecoder(self.encoding)(), False, 1
        with open_stream(self.path, self.name) as (content, _):
            for data in chain(iter(partial(content.read, size), b""), [b""]):
                if self.encoding != "utf-8":
                    try:
                        data = decoder.decode(data, final=not data).encode()
                    except UnicodeError as error:
                        raise self._undecodable(error, lines) from error
                    lines += data.count(b"\n")
                data = data.removeprefix(b"\n") if after_return else data
                after_return = data.endswith(b"\r")
                yield _with_line_feeds(data)

    def _check_utf8(self, data: bytes, first_line: int) -> None:
        if (position := data.find(b"\0")) >= 0:
            line = first_line + data.count(b"\n", 0, position)
            raise InputError(
                f"{self.name}, line {line}: a zero byte; the file is corrupt or needs --encoding"
            )
        if not data.isascii():
            try:
                data.decode()
            except UnicodeDecodeError as error:
                raise self._undecodable(error, first_line) from error

    def _undecodable(self, error: UnicodeError, first_line: int) -> InputError:
        line = first_line
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].decode(self.encoding, "ignore").count("\n")
        return InputError(
            f"{self.name}, line {line}: the text is not valid {self.encoding}; "
            "repair it, or name its encoding, as in --encoding cp1252"
        )


def _with_line_feeds(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _line_ends(data: bytes) -> Array:
    return np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1


def open_text(request: Request) -> TextFile:
    """Detect how a text file is encoded and packed."""
    start = first_bytes(request.content, limits.SAMPLE_BYTES, request.path)
    encoding, has_bare_returns = _encoding(request, start), re.search(rb"\r[^\n]", start)
    is_plain = encoding == "utf-8" and not (has_bare_returns or is_packed(request.content))
    skipped = request.options.skip_lines or 0
    file = TextFile(request.content, request.path, encoding, skipped, is_plain)
    return file.spooled(request.scratch) if request.will_be_split else file


def _encoding(request: Request, start: bytes) -> str:
    if (named := request.options.encoding) is not None:
        try:
            "".encode(named)
        except (LookupError, UnicodeError):
            raise InputError(f"--encoding {named} is not a known text encoding") from None
        return codecs.lookup(named).name
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[high::2].count(0) > len(start) / 4 > 10 * start[low::2].count(0):
            return encoding
    if len(_CONTROL.findall(start[:4096])) > len(start[:4096]) / 50:
        raise InputError(f"{request.path} is neither text nor in a binary format that can be read")
    # A few bad bytes among good accents are damage to UTF-8, and are reported with their line.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(start)
    bad = text.count(_REPLACEMENT) - start.count(_REPLACEMENT.encode())
    if 2 * bad <= len(text) - len(text.encode("ascii", "ignore")):
        return "utf-8"
    request.notice("not UTF-8, so read as cp1252; if words look wrong, give --encoding")
    return "cp1252"
