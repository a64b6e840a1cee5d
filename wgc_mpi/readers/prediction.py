"""Input for a trained model: every row, in order, encoded as the training rows were."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.errors import InputError
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import Block
from wgc_mpi.readers.encoding import Encoder, renumbered
from wgc_mpi.readers.opening import open_reader, requests_for
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import Layout, Request, listing
from wgc_mpi.readers.selection import check_targets_and_weights, keep_classes
from wgc_mpi.rows import Array, Batch, SparseRows
from wgc_mpi.schema import Schema

_GAP_ADVICE = "the value is missing (empty or NaN); fill it in, or pass --missing zero"


def read_for_prediction(
    paths: Sequence[Path], options: ReadOptions, schema: Schema, console: Console
) -> Iterator[Batch]:
    """Rows of `schema.width` features, dense or sparse and of a stored type as the file has them.

    They are not narrowed to `schema.dtype`: a model trained on uint8 takes 0.5 too. A target is NaN
    where there is no label, and infinite for a word that the model never saw.
    """
    if options.missing in ("drop", "mean"):
        raise InputError(f"--missing {options.missing} applies only to training")
    if options.missing is not None:
        schema = _with_fill(schema, 0.0 if options.missing == "zero" else None)
    expected, rows = _layout_of(schema), 0
    for request in requests_for(paths, options, Path()):
        with tempfile.TemporaryDirectory(prefix="wgc-") as scratch:
            request = replace(request, scratch=Path(scratch), expected=expected, predicting=True)
            for batch in _read_file(request, schema, console):
                rows += len(batch)
                yield batch
    if not rows:
        raise InputError(
            "no row is of the --classes" if options.classes else "the input has no rows"
        )


def _read_file(request: Request, schema: Schema, console: Console) -> Iterator[Batch]:
    reader, options = open_reader(request), request.options
    layout = reader.layout
    for notice in request.notices:
        console.say(notice)
    if layout.features is None and layout.width not in (None, schema.width):
        raise InputError(f"{request.path} is {layout.kind}, but the model has {schema.width}")
    bases = (options.index_base, schema.index_base, 1)
    index_base = next(base for base in bases if base is not None)
    if layout.width is None and bases[:2] == (None, None):
        console.say(f"{request.path}: took feature indices to start at 1 (--index-base)")

    encoder = Encoder(schema, may_round=True, gap_advice=_GAP_ADVICE)
    unseen: dict[str, set[str]] = {}
    widest, lines = 0, _LineWatch()
    for part in reader.parts():
        block = part.read()
        lines.add(block.origin.all_numbers())
        block = keep_classes(block, options.classes)
        check_targets_and_weights(block)
        _check_categories(block, schema, encoder, unseen)
        if layout.width is None and isinstance(block.numbers, SparseRows):
            widest = max(widest, int(block.numbers.indices.max(initial=-1)) + 1 - index_base)
            block = renumbered(block, index_base, schema.width)
        grows = block.words and not schema.sparse
        step = max(1, limits.PIECE_BYTES // (8 * schema.width) if grows else len(block))
        for start in range(0, len(block), step):
            yield encoder.encode(block[start : start + step])

    if lines.first_gap is not None:
        console.warn(
            f"{request.path}: line {lines.first_gap} starts no row of data, so predictions from "
            "there on match the rows but not the lines"
        )
    for name, words in unseen.items():
        console.warn(
            f"{request.path}: column {name!r} has values that training never saw, "
            f"which set none of its features: {listing(sorted(words), 5)}"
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


def _check_categories(
    block: Block, schema: Schema, encoder: Encoder, unseen: dict[str, set[str]]
) -> None:
    for column in schema.columns or []:
        if (words := block.words.get(column.name)) is None:
            continue
        if column.fill is None and np.any(missing := words.missing()):
            raise block.origin.error(missing.argmax(), column.name, _GAP_ADVICE)
        new = words.distinct() - encoder.category_positions[column.name].keys()
        if new and len(unseen.setdefault(column.name, set())) <= 5:
            unseen[column.name] |= new


def _with_fill(schema: Schema, fill: float | None) -> Schema:
    if schema.columns is not None:
        return replace(schema, columns=[replace(column, fill=fill) for column in schema.columns])
    return replace(schema, fills=None if fill is None else [fill] * schema.width)


def _layout_of(schema: Schema) -> Layout:
    columns = schema.columns or []
    text = frozenset(column.name for column in columns if column.categories is not None)
    return Layout(
        len(columns) or schema.width,
        word_labels=schema.labels_are_words,
        target=schema.target,
        header=schema.header,
        features=[column.name for column in columns] or None,
        text=text,
        declared=text,
    )
