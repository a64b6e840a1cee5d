"""Input that is to be copied: a first pass that the ranks share, then pieces that any can load."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.engine.server import Server
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import Block
from wgc_mpi.readers.describing import build_schema
from wgc_mpi.readers.encoding import Encoder, renumbered
from wgc_mpi.readers.files import scratch_file
from wgc_mpi.readers.labels import LabelledTable
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import Layout, Reader
from wgc_mpi.readers.selection import keep_wanted
from wgc_mpi.readers.tally import Count, Vocabulary, screen
from wgc_mpi.rows import Batch, even_bounds, join_batches
from wgc_mpi.schema import Schema
from wgc_mpi.storage.atomic import explain_write_errors
from wgc_mpi.threads import Steps

_QUIET_BYTES = 1 << 24  # smaller inputs are read before progress is of any use


@dataclass(frozen=True)
class Scanned:
    position: tuple[int, int]  # the file's number, and the part's
    count: Count
    read: Callable[[], Block]


@dataclass
class Piece:
    """Rows that fit in memory, and that any rank can load."""

    first_row: int
    rows: int
    encoder: Encoder
    stretches: list[tuple[Callable[[], Block], slice]]

    def load(self) -> Batch:
        return join_batches([self._encode(read()[rows]) for read, rows in self.stretches])

    def _encode(self, block: Block) -> Batch:
        schema = self.encoder.schema
        if schema.index_base is not None:
            block = renumbered(block, schema.index_base, schema.width)
        return self.encoder.encode(block, schema.dtype)


class Source:
    """The rows of all inputs, in order, cut into pieces."""

    def __init__(self, inputs: Inputs, schema: Schema, parts: Sequence[Scanned]) -> None:
        self.inputs, self.schema, self.weighted = inputs, schema, inputs.layout.weights is not None
        self.parts = parts
        encoder = Encoder(schema, may_round=inputs.options.dtype is not None)
        self.pieces: list[Piece] = []
        self.rows = self.nbytes = room = 0
        for part in parts:
            nbytes = stored_bytes(schema, self.weighted, part.count)
            self.nbytes += nbytes
            # Small parts are joined, and one that grows when it is encoded is cut.
            cuts = min(part.count.rows, max(1, round(nbytes / limits.PIECE_BYTES)))
            for start, stop in pairwise(even_bounds(part.count.rows, cuts).tolist()):
                if room < nbytes // cuts:
                    self.pieces.append(Piece(self.rows, 0, encoder, []))
                    room = limits.PIECE_BYTES
                room -= nbytes // cuts
                self.pieces[-1].stretches.append((part.read, slice(start, stop)))
                self.pieces[-1].rows += stop - start
                self.rows += stop - start


def stored_bytes(schema: Schema, weighted: bool, count: Count) -> int:
    itemsize = np.dtype(schema.dtype).itemsize
    targets = count.rows * 8 * (1 + weighted + schema.has_offsets)
    if not schema.sparse:
        return targets + count.rows * schema.width * itemsize
    each = sum(c.width if c.kind == "vector" else 1 for c in schema.columns or [])
    entries = count.entries + count.rows * each
    return targets + count.rows * 8 + entries * (4 + itemsize)


def scan(inputs: Inputs, scratch: Path, server: Server) -> Source:
    """Ranks take whole files while there are enough; spare ranks help with parts of files."""
    tasks, spare = [], math.ceil(server.task_slots / len(inputs.readers))
    for number, (reader, size) in enumerate(zip(inputs.readers, inputs.file_bytes, strict=True)):
        is_one_task = isinstance(reader, LabelledTable)
        shares = 1 if is_one_task else min(spare, size // limits.TEXT_CHUNK_BYTES + 1)
        scanner = partial(_scan_share, reader, number, inputs.layout, inputs.options, scratch)
        tasks += [partial(scanner, share, shares) for share in range(shares)]

    parts: list[Scanned] = []
    vocabulary = Vocabulary(inputs.layout, inputs.options)

    def note(found: tuple[list[Scanned], Vocabulary]) -> None:
        parts.extend(found[0])
        vocabulary.update(found[1])

    console = server.console if sum(inputs.file_bytes) > _QUIET_BYTES else Console()
    with console.progress("reading", len(tasks), "parts") as progress:
        server.run(tasks, note, progress)
    parts.sort(key=lambda part: part.position)
    count = Count.total([part.count for part in parts])
    schema = build_schema(inputs.layout, count, vocabulary, inputs.options, server.console)
    return Source(inputs, schema, [part for part in parts if part.count.rows])


def _scan_share(
    reader: Reader,
    file: int,
    layout: Layout,
    options: ReadOptions,
    scratch: Path,
    share: int,
    shares: int,
) -> Steps[tuple[list[Scanned], Vocabulary]]:
    scanned, vocabulary = [], Vocabulary(layout, options)
    for index, part in enumerate(reader.parts()):
        if index % shares == share:
            read = part.read if part.peek is None or options.tolerates_missing else part.peek
            block, count = screen(read(), options, vocabulary, part.entries)
            if part.peek is None:
                read = _stage(block, scratch_file(scratch))
            else:
                read = partial(_read_again, part.read, layout, options)
            scanned.append(Scanned((file, index), count, read))
        yield
    return scanned, vocabulary


def _stage(block: Block, path: Path) -> Callable[[], Block]:
    with explain_write_errors(path), path.open("wb") as file:
        pickle.dump(block, file, pickle.HIGHEST_PROTOCOL)
    return partial(_read_staged, path)


def _read_staged(path: Path) -> Block:
    with path.open("rb") as file:
        return pickle.load(file)  # written by `_stage`, never by a user


def _read_again(read: Callable[[], Block], layout: Layout, options: ReadOptions) -> Block:
    return keep_wanted(read(), layout, options)
