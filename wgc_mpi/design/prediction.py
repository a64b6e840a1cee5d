"""Input for a trained model: every row, in order, encoded as the training rows were."""

from __future__ import annotations

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.design.choosing import with_fill
from wgc_mpi.design.diagnosis import listing_problems
from wgc_mpi.design.encoding import Encoder, renumbered
from wgc_mpi.design.selection import check_beside_features, keep_classes
from wgc_mpi.errors import InputError
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import Block, Numbers, Words
from wgc_mpi.readers.gathering import requests_for
from wgc_mpi.readers.opening import open_reader, unless_empty
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import Layout, Reader, Request, listing
from wgc_mpi.readers.side_columns import lacking_side
from wgc_mpi.rows import Array, Batch, SparseRows
from wgc_mpi.schema import Schema

_GAP_ADVICE = "the value is missing (empty or NaN); fill it in, or pass --missing zero"
_MOST_NAMED = 10


@dataclass
class UnknownLabels:
    """Those that training never saw. To a regression, only words are unknown."""

    classifies: bool = False
    rows: int = 0
    names: Counter[str] = field(default_factory=Counter)

    def note(self, labels: Numbers | Words | None, targets: Array, schema: Schema) -> None:
        is_unknown = np.isinf(targets)
        if self.classifies:
            is_unknown = ~np.isin(targets, schema.label_values or []) & ~np.isnan(targets)
        if labels is not None and is_unknown.any():
            self.rows, found = self.rows + int(is_unknown.sum()), labels[is_unknown]
            if len(self.names) <= _MOST_NAMED:
                self.names += (found.as_words() if isinstance(found, Numbers) else found).counts()

    def __str__(self) -> str:
        names = listing((name for name, _ in self.names.most_common()), _MOST_NAMED)
        return f"{self.rows} rows have a label that the model never saw: {names}"


def read_for_prediction(
    paths: Sequence[Path],
    options: ReadOptions,
    schema: Schema,
    console: Console,
    unknown: UnknownLabels | None = None,
) -> Iterator[Batch]:
    """Rows of `schema.width` features, dense or sparse and of a stored type as the file has them.

    They are not narrowed to `schema.dtype`: a model trained on uint8 takes 0.5 too. A target is NaN
    where there is no label, and infinite for a word that the model never saw.
    """
    if options.missing in ("drop", "mean"):
        raise InputError(f"--missing {options.missing} applies only to training")

    def rehearse(options: ReadOptions) -> list[str]:
        cells, width = 0, Layout.of(schema).width or 1
        for batch in _read_files(requests, options, schema, Console(warnings=False), None):
            if (cells := cells + len(batch) * width) > limits.EXAMINED_CELLS:
                break
        return []

    with tempfile.TemporaryDirectory(prefix="wgc-") as scratch:
        requests = requests_for(paths, options, Path(scratch), console)
        with listing_problems(rehearse, options):
            yield from _read_files(requests, options, schema, console, unknown)


def _read_files(
    requests: Sequence[Request],
    options: ReadOptions,
    schema: Schema,
    console: Console,
    unknown: UnknownLabels | None,
) -> Iterator[Batch]:
    if options.missing is not None:
        schema = with_fill(schema, 0.0 if options.missing == "zero" else None)
    expected, rows = Layout.of(schema, with_weights=True), 0
    for request in requests:
        with tempfile.TemporaryDirectory(dir=request.scratch) as scratch:
            request = replace(request, options=options, expected=expected, predicting=True)
            request = replace(request, scratch=Path(scratch), notices=[])
            if not (reader := unless_empty(open_reader, request, len(requests) > 1)):
                console.say(request.notices[0])
                continue
            if lack := lacking_side(schema, reader.layout.sides):
                role, problem = lack
                raise InputError(
                    f"{request.path}: {problem}; to predict, a table or a file of named arrays "
                    f"must hold it, and --{role} can name it"
                )
            for batch in encoded_batches(reader, request, schema, console, _GAP_ADVICE, unknown):
                rows += len(batch)
                yield batch
    if not rows:
        raise InputError(
            "no row is of the --classes" if options.classes else "the input has no rows"
        )


def encoded_batches(
    reader: Reader,
    request: Request,
    schema: Schema,
    console: Console,
    gap_advice: str,
    unknown: UnknownLabels | None = None,
) -> Iterator[Batch]:
    layout, options = reader.layout, request.options
    for notice in request.notices:
        console.say(notice)
    if layout.features is None and layout.width not in (None, schema.width):
        raise InputError(f"{request.path} is {layout.kind}, but the model has {schema.width}")
    bases = (options.index_base, schema.index_base, 1)
    index_base = next(base for base in bases if base is not None)
    if layout.width is None and bases[:2] == (None, None):
        console.say(f"{request.path}: took feature indices to start at 1 (--index-base)")

    encoder = Encoder(schema, may_round=True, gap_advice=gap_advice)
    unseen: dict[str, set[str]] = {}
    widest, lines = 0, _LineWatch()
    for block in reader.blocks(reader.extent.whole):
        lines.add(block.origin.all_numbers())
        block = keep_classes(block, options, schema.rules)
        check_beside_features(block)
        _refuse_gaps(block, schema, gap_advice)
        for name, column in block.words.items():
            is_new = (encoder.levels[name].find(column.levels) < 0) & (column.counts() > 0)
            if is_new.any() and len(unseen.setdefault(name, set())) <= 5:
                unseen[name] |= {column.levels[n].as_py() for n in np.flatnonzero(is_new)[:99]}
        if layout.width is None and isinstance(block.numbers, SparseRows):
            widest = max(widest, int(block.numbers.indices.max(initial=-1)) + 1 - index_base)
            block = renumbered(block, index_base, schema.width)
        if len(block):
            batch = encoder.encode(block)
            if unknown:
                unknown.note(block.labels, batch.targets, schema)
            yield batch

    if lines.first_gap is not None:
        console.warn(
            f"{request.path}: line {lines.first_gap} starts no row of data, so predictions from "
            "there on match the rows but not the lines"
        )
    for name, new in unseen.items():
        console.warn(
            f"{request.path}: column {name!r} has values that training never saw, "
            f"which set none of its features: {listing(sorted(new), 5)}"
        )
    if layout.width is None and widest != schema.width:
        outcome = "the others are zero" if widest < schema.width else "the extra ones are ignored"
        console.say(f"{request.path} has {widest} features and the model {schema.width}: {outcome}")


class _LineWatch:
    """Finds the first line among the rows that gets no prediction, such as an empty row."""

    def __init__(self) -> None:
        self.first_gap: int | None = None
        self._last = np.empty(0, np.int64)

    def add(self, lines: Array) -> None:
        lines = np.concatenate([self._last, lines])
        if self.first_gap is None and len(gaps := np.flatnonzero(np.diff(lines) > 1)):
            self.first_gap = int(lines[gaps[0]]) + 1
        self._last = lines[-1:]


def _refuse_gaps(block: Block, schema: Schema, advice: str) -> None:
    gaps = block.other_gaps()
    for column in schema.columns or []:
        if column.fill is None and column.name in gaps and gaps[column.name].any():
            raise block.origin.error(
                gaps[column.name].argmax(), column.name, advice, missing="zero"
            )
