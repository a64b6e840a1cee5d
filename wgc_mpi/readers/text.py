"""Text in any encoding and with any line ends, as chunks of whole lines in UTF-8."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path

from wgc_mpi.errors import InputError
from wgc_mpi.readers import limits
from wgc_mpi.readers.files import NoRows, first_bytes, open_stream
from wgc_mpi.readers.reader import Request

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
_MOST_LINES_IN_A_CELL = 1000


@dataclass(frozen=True)
class Chunk:
    data: bytes  # ends with a line feed
    first_line: int
    progress: float


@dataclass(frozen=True)
class TextFile:
    path: Path
    name: Path
    encoding: str
    skip_lines: int = 0

    def chunks(self, size: int | None = None) -> Iterator[Chunk]:
        line, pending = 1, b""
        for data, progress in chain(self._utf8(size or limits.TEXT_CHUNK_BYTES), [(None, 1.0)]):
            if data is None:
                pending = pending.rstrip(_END_OF_FILE_MARK)
                pending += b"\n" if pending and not pending.endswith(b"\n") else b""
            else:
                pending += data
            self._check_line_length(pending, line)
            if line <= self.skip_lines:
                *skipped, pending = pending.split(b"\n", self.skip_lines - line + 1)
                line += len(skipped)
            if end := len(pending) if data is None else _end_of_last_record(pending):
                whole, pending = pending[:end], pending[end:]
                self._check_utf8(whole, line)
                yield Chunk(whole, line, progress)
                line += whole.count(b"\n")

    def sample(self) -> list[tuple[int, str]]:
        """The first lines, with their numbers. At least one of them is not blank."""
        lines: list[tuple[int, str]] = []
        filled = 0
        for chunk in self.chunks(limits.SAMPLE_BYTES):
            for number, line in enumerate(chunk.data.decode().split("\n")[:-1], chunk.first_line):
                if filled < limits.SAMPLE_ROWS and (filled or line.strip()):
                    lines.append((number, line))
                    filled += bool(line.strip())
            if filled >= _FEWEST_SAMPLE_LINES:
                break
        if not lines:
            where = f" after line {self.skip_lines} (--skip-lines)" if self.skip_lines else ""
            raise (InputError if where else NoRows)(f"{self.name} is empty{where}")
        return lines

    def _utf8(self, size: int) -> Iterator[tuple[bytes, float]]:
        decoder = codecs.getincrementaldecoder(self.encoding)()
        after_return, at_start, lines = False, True, 1
        with open_stream(self.path, self.name) as (content, file):
            total = self.path.stat().st_size
            for data in chain(iter(partial(content.read, size), b""), [b""]):
                if self.encoding != "utf-8":
                    try:
                        data = decoder.decode(data, final=not data).encode()
                    except UnicodeError as error:
                        raise self._undecodable(error, lines) from error
                    lines += data.count(b"\n")
                if at_start:
                    data, at_start = data.removeprefix(codecs.BOM_UTF8), False
                if after_return:
                    data = data.removeprefix(b"\n")
                after_return = data.endswith(b"\r")
                if b"\r" in data:
                    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                yield data, 1.0 if file.closed else file.tell() / total

    def _check_line_length(self, pending: bytes, line: int) -> None:
        if (
            len(pending) > limits.MAX_LINE_BYTES
            and pending.find(b"\n", 0, limits.MAX_LINE_BYTES) < 0
        ):
            raise InputError(
                f"{self.name}, line {line}: the line is longer than the limit of "
                f"{limits.MAX_LINE_BYTES >> 20} MB"
            )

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


def _end_of_last_record(data: bytes) -> int:
    """Just past the last line feed that is outside quotes, or past the last one if none is."""
    end = last = data.rfind(b"\n") + 1
    quotes = data.count(b'"', 0, end) if b'"' in data else 0
    for _ in range(_MOST_LINES_IN_A_CELL):
        if quotes % 2 == 0:
            return end
        previous = data.rfind(b"\n", 0, end - 1) + 1
        quotes -= data.count(b'"', previous, end)
        end = previous
    return last  # the odd quote is a stray one, as in 5" disk


def open_text(request: Request) -> TextFile:
    skipped = request.options.skip_lines or 0
    return TextFile(request.content, request.path, _encoding(request), skipped)


def _encoding(request: Request) -> str:
    start = first_bytes(request.content, limits.SAMPLE_BYTES, request.path)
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
