"""Targets that are kept apart from the features: in an array, or in a file of their own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.readers import limits
from wgc_mpi.readers.arrays import FileArray, Sliceable, open_idx, open_npy
from wgc_mpi.readers.blocks import Categories, Numbers, Origin, ParsedBlock, Words
from wgc_mpi.readers.counted_text import counted
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.files import scratch_file, unpacked
from wgc_mpi.readers.known_formats import binary_format
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import TARGET_NAMES, InputSpec, Reader, Request
from wgc_mpi.readers.side_columns import SIDE_COLUMNS, key_sides, number_sides
from wgc_mpi.readers.sparse import CsrArrays, StoredMatrix
from wgc_mpi.readers.spelling import evenly_spaced, is_number, mostly_numbers
from wgc_mpi.rows import Array
from wgc_mpi.schema import FIRST_RULES, RULES, Column
from wgc_mpi.threads import finish


@dataclass(frozen=True)
class Vector:
    """An array with one value for each row: the targets, or a side column."""

    name: str
    array: Sliceable
    texts: list[str] | None = None  # where the array holds positions in this list
    spellings: Mapping[str, float] = field(default_factory=dict)
    strings_are_words: bool = False
    rules: int = RULES
    key: str | None = None  # among a file's named arrays

    @classmethod
    def of(cls, array: StoredMatrix, name: str, rules: int = RULES) -> Vector:
        """Check that an array is one row or one column of numbers or words, and wrap it."""
        if isinstance(array, CsrArrays):
            raise InputError(f"{name} is a sparse matrix, not a vector")
        if len(array.shape) == 2 and array.shape[0] == 1:
            array = array.T
        if not array.shape or array.shape[1:] not in ((), (1,)):
            raise InputError(f"{name} has shape {array.shape}, not one value for each row")
        if array.dtype.kind not in "biufSUOT":
            raise InputError(f"{name} has the type {array.dtype}, not numbers or words")
        spellings = {"False": 0, "True": 1} if array.dtype == bool else {}
        return cls(name, array, spellings=spellings, rules=rules)

    def __len__(self) -> int:
        return self.array.shape[0]

    @property
    def _holds_strings(self) -> bool:
        return self.array.dtype.kind not in "biuf"

    @cached_property
    def holds_words(self) -> bool:
        """Whether the values are words. In a file, "+1" and "-1" are numbers, as in a table."""
        if not self._holds_strings:
            return self.texts is not None
        if self.strings_are_words and any(isinstance(item, str) for item in self.array[:1].flat):
            return True
        step = limits.PIECE_BYTES // 64
        runs = (self.array[start : start + step] for start in range(0, len(self), step))
        return not all(is_number(text) for run in runs for text in _to_words(run).texts)

    def check_length(self, rows: int, features: object, advice: str = "") -> None:
        """Refuse a vector whose length is not the number of rows that `features` has."""
        if len(self) != rows:
            raise InputError(
                f"{features} has {rows} rows, but {self.name} has {len(self)} values{advice}"
            )

    def as_side(self, side: str, rows: slice) -> Array:
        """Read some rows as the values of this side column."""
        if self._holds_strings:
            raise InputError(f"{self.name} must be numbers, to serve as {SIDE_COLUMNS[side].word}s")
        return self.array[rows].ravel().astype(np.float64)

    def as_key(self, rows: slice) -> Categories:
        """Read some rows as the values of a key column."""
        from wgc_mpi.readers.cells import as_arrow, as_strings, to_categories  # which import Arrow

        values = self.array[rows].ravel()
        if not self._holds_strings:
            return to_categories(as_arrow(values.astype(values.dtype.newbyteorder("="))))
        words = _to_words(values)
        return Categories(words.codes, as_strings(words.texts))

    def side_source(self, side: str) -> Column | None:
        """Name the vector for a spec. No prediction may look for an array that had no name."""
        name = self.key or (None if SIDE_COLUMNS[side].is_needed_to_predict else self.name)
        return Column(name) if name else None

    def __getitem__(self, rows: slice) -> Numbers | Words:
        values = self.array[rows].reshape(-1)
        if self.texts is not None:
            return Words(values, self.texts)
        if not self._holds_strings:
            return Numbers(np.ascontiguousarray(values, np.float64), self.spellings)
        words = _to_words(values)
        if self.holds_words:
            texts = words.texts if self.rules == FIRST_RULES else map(evenly_spaced, words.texts)
            return Words(words.codes, list(texts))
        numbers = {text: float(text) for text in words.texts}
        return Numbers(words.look_up(numbers.get, unknown=np.nan, missing=np.nan), numbers)


def with_sides(block: ParsedBlock, vectors: Mapping[str, Vector], rows: slice) -> ParsedBlock:
    """Add these rows of some vectors to a block, as its side columns."""
    sides = {side: vector.as_side(side, rows) for side, vector in number_sides(vectors).items()}
    keys = {side: vector.as_key(rows) for side, vector in key_sides(vectors).items()}
    return replace(block, sides={**block.sides, **sides}, keys={**block.keys, **keys})


def _to_words(values: Array) -> Words:
    codes = {"": -1}
    found = [codes.setdefault(_to_text(item), len(codes) - 1) for item in values.ravel().tolist()]
    return Words(np.array(found, np.int32), list(codes)[1:])


def _to_text(item: object) -> str:
    if isinstance(item, bytes):
        item = item.decode(errors="backslashreplace")
    is_missing = item is None or (not isinstance(item, str) and str(item) in ("nan", "<NA>", "NaT"))
    return "" if is_missing else str(item).strip()


def open_labels(request: Request) -> Vector | None:
    """Open the file that `--labels` gives for this input, or return None without one."""
    if (path := request.labels_path) is None:
        return None
    found = binary_format(path)
    if found is None:
        return _stage_text_labels(path, request)
    if found not in ("npy", "idx"):
        raise InputError(f"--labels takes IDX, .npy or text, and {path} is {found}")
    open_array = open_npy if found == "npy" else open_idx
    array = open_array(unpacked(path, request.scratch), path)
    return Vector.of(array, str(path), request.rules)


def _stage_text_labels(path: Path, request: Request) -> Vector:
    """Parse a label a line into a binary file, from which any run of rows can be read."""
    from wgc_mpi.readers import cells, text

    options = ReadOptions(encoding=request.options.encoding)
    file = text.open_text(
        replace(request, path=path, content=path, options=options, will_be_split=False)
    )
    sample = [(n, line.strip(' \t"')) for n, line in file.sample() if line.strip()]
    are_numbers = mostly_numbers([label for _, label in sample[1:] or sample])
    line, first = sample[0]
    if first.lower() in TARGET_NAMES[1:] or (are_numbers and not is_number(first)):
        request.notice(f"took line {line} of {path}, {first!r}, as a header")
        file = replace(file, skip_lines=line)

    staged, count = scratch_file(request.scratch), 0
    codes: dict[str, int] = {}
    spellings: dict[str, float] = {}
    with staged.open("wb") as output:
        for chunk in file.chunks():
            lines, numbers = cells.filled_lines(chunk.data, chunk.first_line)
            lines, origin = cells.unquote(lines), Origin(str(path), "line", numbers)
            if are_numbers:
                labels = cells.to_labels(lines, origin, None)
                if len(spellings) <= limits.MAX_NUMERIC_CLASSES:
                    spellings |= labels.spellings
                labels.values.tofile(output)
            else:
                words = cells.to_categories(lines, rules=request.rules).as_words()
                table = {word: codes.setdefault(word, len(codes)) for word in words.texts}
                words.look_up(table.get, unknown=-1, missing=-1).astype(np.int64).tofile(output)
            count += len(numbers)
    array = FileArray(staged, 0, np.dtype(np.float64 if are_numbers else np.int64), (count,))
    return Vector(str(path), array, None if are_numbers else list(codes), spellings)


@dataclass(frozen=True)
class LabelledTable:
    """A table whose targets or side columns lie elsewhere, and go with its rows by number."""

    table: Reader
    labels: Vector | None
    sides: Mapping[str, Vector]

    @cached_property
    def spec(self) -> InputSpec:
        """The table's spec, with the labels and the side columns that are added."""
        sides = {side: vector.side_source(side) for side, vector in self.sides.items()}
        spec = replace(self.table.spec, sides={**self.table.spec.sides, **sides})
        return spec if self.labels is None else replace(spec, word_labels=self.labels.holds_words)

    @property
    def extent(self) -> Extent:
        """The table's extent, in which the rows are counted exactly."""
        return self.table.extent

    def blocks(self, span: Span) -> Iterator[ParsedBlock]:
        """Yield the table's blocks, each with its rows of the vectors."""
        start = span.start
        for block in self.table.blocks(span):
            rows = slice(start, start := start + len(block))
            block = with_sides(block, self.sides, rows)
            yield block if self.labels is None else replace(block, labels=self.labels[rows])


def with_label_file(table: Reader, request: Request) -> Reader:
    """Return a reader that takes its targets from the file of `--labels`, if there is one."""
    return with_vectors(table, request.path, open_labels(request), {})


def with_vectors(
    table: Reader, path: Path, labels: Vector | None, sides: Mapping[str, Vector]
) -> Reader:
    """Return a reader that adds these vectors to a table's rows, once their lengths are checked."""
    if labels is None and not sides:
        return table
    table = finish(counted(table))
    for vector in (labels, *sides.values()):
        if vector is not None:
            vector.check_length(table.extent.rows, path)
    return LabelledTable(table, labels, sides)
