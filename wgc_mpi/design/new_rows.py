"""Encoding new rows as the training rows were, and noting how they differ from those."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.design.encoding import Encoder, renumbered
from wgc_mpi.design.formula.term_encoding import TermEncoder
from wgc_mpi.design.formula.terms import Terms
from wgc_mpi.design.selection import check_beside_features, keep_classes
from wgc_mpi.design.unseen import MOST_NAMED, Unseen
from wgc_mpi.errors import InputError
from wgc_mpi.readers.blocks import Categories, Kept, Numbers, ParsedBlock, Words
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import InputSpec, Request
from wgc_mpi.rows import Array, Batch, SparseRows, TableRows
from wgc_mpi.schema import Column, Schema


class NewRows(NamedTuple):
    """Rows to predict: their features, their labels as they were read, and their kept cells."""

    batch: Batch
    labels: Numbers | Words | None
    kept: Mapping[str, Kept]


@dataclass
class Novelties:
    """What a run of rows gives cause to warn of. Novelties add up alike wherever the runs end."""

    # The lines of the first and the last row, and the first line between them that starts no row.
    lines: tuple[int, int] | None = None
    first_gap: int | None = None
    unseen: dict[str, Unseen] = field(default_factory=dict)  # by the column's name
    widest: int | None = None  # the number of features, in LIBSVM text

    def add(self, later: Novelties, shift: int = 0) -> None:
        """Take in the novelties of the next rows, whose lines lie `shift` further than they say."""
        if later.lines:
            first, last = (line + shift for line in later.lines)
            if self.first_gap is None and self.lines and first > self.lines[1] + 1:
                self.first_gap = self.lines[1] + 1
            if self.first_gap is None and later.first_gap is not None:
                self.first_gap = later.first_gap + shift
            self.lines = self.lines[0] if self.lines else first, last
        for name, unseen in later.unseen.items():
            self.unseen[name] = self.unseen.get(name, Unseen()).plus(unseen)
        if later.widest is not None:
            self.widest = max(self.widest or 0, later.widest)

    def tell(self, path: object, schema: Schema, console: Console) -> None:
        """Print the warnings and notices for a whole input, given the model's design."""
        if self.first_gap is not None:
            console.warn(
                f"{path}: line {self.first_gap} starts no row of data, so predictions from "
                "there on match the rows but not the lines"
            )
        for name in dict.fromkeys([*(c.name for c in schema.columns or []), *sorted(self.unseen)]):
            if name in self.unseen and self.unseen[name].rows:
                self.unseen[name].tell(path, name, console)
        if (widest := self.widest) is not None and widest != schema.width:
            fate = "the others are zero" if widest < schema.width else "the extra ones are ignored"
            console.say(f"{path} has {widest} features and the model {schema.width}: {fate}")


class BlockEncoder(Protocol):
    """Turns blocks into rows to predict. It is sent to other ranks."""

    def encode(self, block: ParsedBlock, spec: InputSpec, novelties: Novelties) -> NewRows | None:
        """Return the rows that get a prediction, if there are any, and add to the novelties."""


class ModelEncoder:
    """Applies a model's design to new input.

    Features keep the type that the file has, so a model trained on uint8 takes 0.5 too. A target
    is NaN where there is no label, and infinite for a word that the model never saw.
    """

    def __init__(self, schema: Schema, options: ReadOptions, gap_advice: str) -> None:
        self._encoder = Encoder(source := schema.as_read(), may_round=True, gap_advice=gap_advice)
        self._terms = schema.formula and TermEncoder(Terms.of(schema.formula), source, schema)
        self._options, self._gap_advice = options, gap_advice
        self._bases = [b for b in (options.index_base, schema.index_base) if b is not None]

    def check_input(self, spec: InputSpec, request: Request, console: Console) -> None:
        """Refuse an opened input of the wrong width, and say what is assumed of it."""
        width = self._encoder.schema.width
        if spec.features is None and spec.width not in (None, width):
            raise InputError(f"{request.path} is {spec.kind}, but the model has {width}")
        if spec.width is None and not self._bases:
            console.say(f"{request.path}: took feature indices to start at 1 (--index-base)")

    def encode(self, block: ParsedBlock, spec: InputSpec, novelties: Novelties) -> NewRows | None:
        """Return the rows that get a prediction, if there are any, and add to the novelties."""
        schema, found = self._encoder.schema, _findings_in(block.origin.all_numbers())
        block = keep_classes(block, self._options, schema.rules)
        check_beside_features(block)
        self._refuse_gaps(block)
        if spec.width is None and isinstance(block.numbers, SparseRows):
            base = self._bases[0] if self._bases else 1
            found.widest = int(block.numbers.indices.max(initial=-1)) + 1 - base
            block = renumbered(block, base, schema.width)
        batch = None
        if len(block):
            batch, found.unseen = self._features(block)
        novelties.add(found)
        return None if batch is None else NewRows(batch, block.labels, block.kept)

    def _features(self, block: ParsedBlock) -> tuple[Batch, dict[str, Unseen]]:
        schema = self._encoder.schema
        if terms := self._terms:
            batch = self._encoder.encode(replace(block, words={}))
            columns = terms.columns_of(batch, block.origin.error_in_row, block.words)
            return batch.with_rows(terms.encode(columns)), terms.unseen(columns)
        batch = self._encoder.encode(block)
        if not (schema.min_count or _may_have_unseen(block, batch)):
            return batch, {}
        texts = (column for column in schema.columns or [] if column.name in block.words)
        return batch, {c.name: self._unseen(c, block.words[c.name]) for c in texts}

    def _refuse_gaps(self, block: ParsedBlock) -> None:
        gaps = block.other_gaps()
        for column in self._encoder.schema.columns or []:
            if column.fill is None and column.name in gaps and gaps[column.name].any():
                row = gaps[column.name].argmax()
                raise block.origin.error(row, column.name, self._gap_advice, missing="zero")

    def _unseen(self, column: Column, words: Categories) -> Unseen:
        from wgc_mpi.readers.cells import as_arrow  # which imports Arrow

        rows = words.counts() * (self._encoder.levels[column.name].find(words.levels) < 0)
        levels = words.levels.filter(as_arrow(rows > 0)).unique().sort()[: MOST_NAMED + 1]
        return Unseen(levels.to_pylist(), int(rows.sum()), column.pool)


def _findings_in(lines: Array) -> Novelties:
    if not len(lines):
        return Novelties()
    gaps = np.flatnonzero(np.diff(lines) > 1)
    return Novelties(
        (int(lines[0]), int(lines[-1])), int(lines[gaps[0]]) + 1 if len(gaps) else None
    )


def _may_have_unseen(block: ParsedBlock, batch: Batch) -> bool:
    """Say no where all cells without a feature are gaps, which spares a second look-up."""
    if not isinstance(batch.rows, TableRows):
        return bool(block.words)
    gaps = sum(np.count_nonzero(words.missing()) for words in block.words.values())
    return bool(np.count_nonzero(batch.rows.codes < 0) > gaps)
