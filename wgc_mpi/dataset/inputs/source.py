"""Training input: a first pass that the ranks share, then pieces that any rank can load."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from wgc_mpi.cluster.team import Team
from wgc_mpi.console import Console
from wgc_mpi.dataset.inputs import limits
from wgc_mpi.dataset.inputs.blocks import Block
from wgc_mpi.dataset.inputs.encoding import Encoder, renumbered
from wgc_mpi.dataset.inputs.files import scratch_file
from wgc_mpi.dataset.inputs.formats import open_reader, requests_for
from wgc_mpi.dataset.inputs.labels import LabelledTable, Vector
from wgc_mpi.dataset.inputs.matrices import MatrixReader
from wgc_mpi.dataset.inputs.options import ReadOptions
from wgc_mpi.dataset.inputs.reader import Layout, Part, Reader, Request
from wgc_mpi.dataset.inputs.selection import keep_classes, keep_complete
from wgc_mpi.dataset.inputs.sparse import CsrArrays
from wgc_mpi.dataset.inputs.tally import Count, Vocabulary, build_schema
from wgc_mpi.dataset.schema import Column, Schema, frame_names
from wgc_mpi.errors import InputError
from wgc_mpi.rows import Batch, even_bounds, join_batches


@dataclass(frozen=True)
class _Scanned:
    position: tuple[int, int]  # the file's number, and the part's
    count: Count
    read: Callable[[], Block]


class Source:
    """The rows of all inputs, in order, cut into pieces."""

    def __init__(
        self, schema: Schema, weighted: bool, parts: Sequence[_Scanned], options: ReadOptions
    ) -> None:
        self.schema, self.weighted = schema, weighted
        self._encoder = Encoder(schema, may_round=options.dtype is not None)
        self._pieces: list[list[tuple[Callable[[], Block], slice]]] = []
        self.piece_rows: list[int] = []
        self.nbytes = room = 0
        for part in parts:
            nbytes = self._stored_bytes(part.count)
            self.nbytes += nbytes
            # Small parts are joined, and one that grows when it is encoded is cut.
            cuts = min(part.count.rows, max(1, round(nbytes / limits.PIECE_BYTES)))
            for start, stop in pairwise(even_bounds(part.count.rows, cuts).tolist()):
                if room < nbytes // cuts:
                    self._pieces.append([])
                    self.piece_rows.append(0)
                    room = limits.PIECE_BYTES
                room -= nbytes // cuts
                self._pieces[-1].append((part.read, slice(start, stop)))
                self.piece_rows[-1] += stop - start

    def load(self, piece: int) -> Batch:
        return join_batches([self._encode(read()[rows]) for read, rows in self._pieces[piece]])

    def _encode(self, block: Block) -> Batch:
        if self.schema.index_base is not None:
            block = renumbered(block, self.schema.index_base, self.schema.width)
        return self._encoder.encode(block, self.schema.dtype)

    def _stored_bytes(self, count: Count) -> int:
        schema, itemsize = self.schema, np.dtype(self.schema.dtype).itemsize
        targets = count.rows * (16 if self.weighted else 8)
        if not schema.sparse:
            return targets + count.rows * schema.width * itemsize
        entries = count.rows * len(schema.columns) if schema.columns else count.entries
        return targets + count.rows * 8 + entries * (4 + itemsize)


def scan(
    paths: Sequence[Path], options: ReadOptions, team: Team, scratch: Path, console: Console
) -> Source:
    """Every rank of the team calls this. `scratch` must outlive the result."""
    requests = team.from_leader(lambda: requests_for(paths, options, scratch))
    readers = _open_all(requests, team, console)
    layout = team.from_leader(lambda: _common_layout(requests, readers))
    large = team.from_leader(lambda: sum(r.path.stat().st_size for r in requests)) > 1 << 24

    def scan_share() -> tuple[list[_Scanned], Vocabulary]:
        scanner = _Scanner(layout, options, scratch)
        with (console if large else Console()).progress("reading", 100, "percent") as progress:
            for position, part in _share_of_parts(readers, team):
                scanner.add(position, part)
                progress.show(int(100 * (position[0] + part.progress) / len(readers)))
        return scanner.parts, scanner.vocabulary

    shares = team.gather(scan_share)
    return team.from_leader(lambda: _combine(shares, layout, options, console))


def scan_arrays(X: Any, y: Any, weights: Any = None) -> Source:
    """Rows that are in memory already. `X` is not copied, unless it is sparse but not CSR."""
    try:
        features = CsrArrays.from_scipy(X) if hasattr(X, "tocsr") else np.asarray(X)
        if isinstance(features, np.ndarray) and features.dtype == object:
            features = features.astype(np.float64)
        labels = replace(Vector.of(np.asarray(y), "y"), strings_are_words=True)
        weighting = None if weights is None else Vector.of(np.asarray(weights), "weights")
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot use these arrays: {error}") from error
    reader = MatrixReader("X", features, labels, weighting)
    scanner = _Scanner(reader.layout, ReadOptions(), scratch=Path())
    for number, part in enumerate(reader.parts()):
        scanner.add((0, number), part)
    shares = [(scanner.parts, scanner.vocabulary)]
    source = _combine(shares, reader.layout, ReadOptions(), Console())
    if names := frame_names(X):
        source.schema = replace(source.schema, columns=list(map(Column, names)), header=names)
    return source


def _open_all(requests: list[Request], team: Team, console: Console) -> list[Reader]:
    """The first file settles the columns and their kinds, and the others follow it."""

    def open_one(number: int, expected: Layout | None) -> tuple[Reader, list[str]]:
        request = replace(requests[number], expected=expected)
        return open_reader(request), request.notices

    opened = {0: team.from_leader(lambda: open_one(0, None))}
    first = opened[0][0].layout
    mine = [number for number in team.share(len(requests)) if number > 0]
    for share in team.gather(lambda: {number: open_one(number, first) for number in mine}):
        opened.update(share)
    for number in sorted(opened):
        for notice in opened[number][1]:
            console.say(notice)
    return [opened[number][0] for number in sorted(opened)]


def _common_layout(requests: list[Request], readers: list[Reader]) -> Layout:
    layouts = [reader.layout for reader in readers]
    first, first_path = layouts[0], requests[0].path
    for request, layout in zip(requests, layouts, strict=True):
        if layout.kind != first.kind:
            raise InputError(f"{request.path} is {layout.kind}, but {first_path} is {first.kind}")
        if layout.word_labels != first.word_labels:
            raise InputError(
                f"of {first_path} and {request.path}, one has words as labels and one has numbers"
            )
    dtypes = {layout.dtype for layout in layouts}
    if requests[0].options.missing == "mean":
        dtypes.add("float32")  # a mean is rarely a whole number
    return replace(first, dtype=np.result_type(*dtypes).name)


def _share_of_parts(readers: list[Reader], team: Team) -> Iterator[tuple[tuple[int, int], Part]]:
    """Ranks take whole files while there are enough; spare ranks help with parts of files."""
    for number, reader in enumerate(readers):
        ranks = range(number % team.size, team.size, len(readers))
        if isinstance(reader, LabelledTable):
            ranks = ranks[:1]
        if team.rank in ranks:
            for index, part in enumerate(reader.parts()):
                if ranks[index % len(ranks)] == team.rank:
                    yield (number, index), part


class _Scanner:
    """One rank's share of the first pass."""

    def __init__(self, layout: Layout, options: ReadOptions, scratch: Path) -> None:
        self._layout, self._options, self._scratch = layout, options, scratch
        self.parts: list[_Scanned] = []
        self.vocabulary = Vocabulary(layout)

    def add(self, position: tuple[int, int], part: Part) -> None:
        layout, options = self._layout, self._options
        read = part.read if part.peek is None or options.tolerates_missing else part.peek
        wanted = keep_classes(read(), options.classes)
        block = keep_complete(wanted, layout, options)
        self.vocabulary.add_block(block)
        count = Count.of(block, len(wanted) - len(block), part.entries, options)
        if part.peek is None:
            staged = scratch_file(self._scratch)
            with staged.open("wb") as file:
                pickle.dump(block, file, pickle.HIGHEST_PROTOCOL)
            read = partial(_read_staged, staged)
        else:
            read = partial(_read_again, part.read, layout, options)
        self.parts.append(_Scanned(position, count, read))


def _read_staged(path: Path) -> Block:
    with path.open("rb") as file:
        return pickle.load(file)  # written by `_Scanner.add`, never by a user


def _read_again(read: Callable[[], Block], layout: Layout, options: ReadOptions) -> Block:
    return keep_complete(keep_classes(read(), options.classes), layout, options)


def _combine(
    shares: list[tuple[list[_Scanned], Vocabulary]],
    layout: Layout,
    options: ReadOptions,
    console: Console,
) -> Source:
    parts = sorted((part for own, _ in shares for part in own), key=lambda part: part.position)
    vocabulary = Vocabulary(layout)
    for _, own in shares:
        for name, words in own.words.items():
            vocabulary.add(name, words)
    schema = build_schema(layout, [part.count for part in parts], vocabulary, options, console)
    filled = [part for part in parts if part.count.rows]
    return Source(schema, layout.weights is not None, filled, options)
