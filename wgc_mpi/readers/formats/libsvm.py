"""LIBSVM and SVMlight text: `label index:value ...`, with optional `qid:` and `# comments`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wgc_mpi.errors import InputError
from wgc_mpi.native.rows import are_finite
from wgc_mpi.native.text import cut_entries
from wgc_mpi.readers import cells, limits, spelling
from wgc_mpi.readers.blocks import Numbers, Origin, ParsedBlock, Words
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.labels import with_label_file
from wgc_mpi.readers.reader import InputSpec, Reader, Request
from wgc_mpi.readers.sparse import is_ascending
from wgc_mpi.readers.text import TEXT_FLAGS, Chunk, TextFile, open_text
from wgc_mpi.rows import Array, SparseRows, run_starts

_COMMENT = re.compile(rb"#[^\n]*")
_QUERY_ID = re.compile(rb"qid:(?<=[ \t]qid:)[^ \t\n]*")
_ENTRY = rf"^[0-9]+:(?:{spelling.NUMBER}|{spelling.INFINITY}|(?i:nan))$"
_LINE_START = re.compile(r"([^\s:]+\s+)?(qid:\S+\s+)?-?\d+:[^\s:,;]+(\s+\S+:|$)")


def _contents(sample: list[tuple[int, str]]) -> list[str]:
    return [content for _, line in sample if (content := line.partition("#")[0].strip())]


def looks_like_libsvm(sample: list[tuple[int, str]]) -> bool:
    """Recognise LIBSVM by its first lines. A bare label is a row of zeros, and tells nothing."""
    lines = [line for line in _contents(sample) if ":" in line or len(line.split(None, 1)) > 1]
    matches = [_LINE_START.match(line) is not None for line in lines]
    # A table of two columns whose second holds times, such as 12:30, has a header without any.
    is_table = bool(lines) and ":" not in lines[0] and all(line.count(":") < 2 for line in lines)
    return 2 * sum(matches) > len(matches) and not is_table


@dataclass(frozen=True)
class LibsvmReader:
    """A reader of LIBSVM text. It keeps the file's indices, whose base only the survey knows."""

    file: TextFile
    spec: InputSpec
    extent: Extent
    lowest_index: int = 0

    def blocks(self, span: Span) -> Iterator[ParsedBlock]:
        """Parse the lines of a span, a chunk at a time."""
        for chunk in self.file.chunks(span):
            data = _COMMENT.sub(b"", chunk.data) if b"#" in chunk.data else chunk.data
            data = _QUERY_ID.sub(b"", data) if b"q" in data else data
            yield self._parse_plain(data, chunk) or self._parse(data, chunk)

    def _parse_plain(self, data: bytes, chunk: Chunk) -> ParsedBlock | None:
        """Parse quickly, or return None for anything that is odd or wrong."""
        if not (entries := cut_entries(data)):
            return None
        labels, texts = (
            pa.StringArray.from_buffers(len(ends) - 1, pa.py_buffer(ends), pa.py_buffer(text))
            for text, ends in (entries.labels, entries.values)
        )
        try:
            values = cells.as_numpy(texts.cast(pa.float64()))
        except pa.ArrowInvalid:
            return None
        indices, most = entries.indices, limits.MAX_FEATURES
        is_inside = indices.min(initial=1) >= self.lowest_index and indices.max(initial=0) <= most
        if not (is_inside and are_finite(values)):
            return None
        origin = chunk.origin(self.file.name, "line", chunk.first_line + entries.lines, {})
        rows = SparseRows(entries.indptr, indices, values, most + 1)
        return ParsedBlock(origin, rows, self._labels(labels, origin))

    def _parse(self, data: bytes, chunk: Chunk) -> ParsedBlock:
        lines, numbers = cells.filled_lines(data, chunk.first_line)
        origin = chunk.origin(self.file.name, "line", numbers, {})
        split = pc.ascii_split_whitespace if data.isascii() else pc.utf8_split_whitespace
        words = split(lines)
        tokens, bounds = words.values, cells.as_numpy(words.offsets)

        firsts = tokens.take(bounds[:-1])
        unlabelled = pc.match_substring(firsts, ":")
        has_label = ~cells.as_numpy(unlabelled)
        is_entry = np.ones(len(tokens), bool)
        is_entry[bounds[:-1][has_label]] = False
        indptr = run_starts(np.diff(bounds) - has_label)

        labels = self._labels(pc.if_else(unlabelled, "", firsts), origin)
        return ParsedBlock(origin, self._rows(tokens.filter(is_entry), indptr, origin), labels)

    def _labels(self, texts: cells.Cells, origin: Origin) -> Numbers | Words:
        cells.refuse(pc.match_substring(texts, ","), texts, origin, None, "is not a single label")
        if self.spec.word_labels:
            return cells.to_categories(texts, rules=self.spec.rules).as_words()
        return cells.to_labels(texts, origin, "label")

    def _rows(self, entries: cells.Cells, indptr: Array, origin: Origin) -> SparseRows:
        def refuse(marked: Array, problem: str) -> None:
            if marked.any():
                entry = int(marked.argmax())
                row = np.searchsorted(indptr, entry, side="right") - 1
                raise origin.error(row, None, f"{entries[entry].as_py()[:60]!r} {problem}")

        try:
            indices, values = _parse_entries(entries, pa.uint32())
        except ValueError:
            valid = cells.as_numpy(pc.match_substring_regex(entries, _ENTRY))
            refuse(~valid, "is not of the form index:number")
            indices, values = _parse_entries(pc.replace_substring(entries, ":+", ":"), pa.float64())
        refuse(
            indices > limits.MAX_FEATURES, f"is past the limit of {limits.MAX_FEATURES:,} features"
        )
        refuse(indices < self.lowest_index, "has index 0, which does not fit --index-base 1")
        refuse(~np.isfinite(values), "is not a finite number")

        rows = SparseRows(indptr, indices.astype(np.int32), values, limits.MAX_FEATURES + 1)
        if is_ascending(rows):
            return rows
        keys = np.repeat(np.arange(len(rows)) * rows.width, np.diff(indptr)) + rows.indices
        order = np.argsort(keys, kind="stable")
        repeated = np.zeros(len(keys), bool)
        repeated[order[1:]] = np.diff(keys[order]) == 0
        refuse(repeated, "repeats an index of its line")
        return SparseRows(indptr, rows.indices[order], values[order], rows.width)


def _parse_entries(entries: cells.Cells, index_type: pa.DataType) -> tuple[Array, Array]:
    halves = pc.split_pattern(entries, ":", max_splits=1).values
    if len(halves) != 2 * len(entries):
        raise ValueError("an entry has no colon")
    starts = np.arange(0, len(halves), 2)
    indices = halves.take(starts).cast(index_type)
    return cells.as_numpy(indices), cells.as_numpy(halves.take(starts + 1).cast(pa.float64()))


def open_libsvm(request: Request) -> Reader:
    """Open LIBSVM text, and tell from its first lines whether its labels are words."""
    options, file = request.options, open_text(request)
    options.allow_only((*TEXT_FLAGS, "--index-base", "--labels"), request.path, "LIBSVM text")
    firsts = [line.split(None, 1)[0] for line in _contents(file.sample())]
    labels = [first for first in firsts if ":" not in first]
    if firsts and not labels and request.labels_path is None and not request.predicting:
        raise InputError(f"{request.path} has no labels; give them with --labels FILE")
    word_labels = not spelling.mostly_numbers(labels)
    if request.expected is not None and request.predicting:
        word_labels |= request.expected.word_labels
    spec = InputSpec(None, sparse=True, word_labels=word_labels, rules=request.rules)
    reader = LibsvmReader(file, spec, file.extent(), options.index_base or 0)
    return with_label_file(reader, request)
