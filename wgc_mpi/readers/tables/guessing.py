"""Finding the kind of each column: by its declared type, or else by its first cells.

Where those leave a doubt, the rest of the input is searched for cells that settle it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from wgc_mpi.errors import InputError, Problems
from wgc_mpi.readers import limits
from wgc_mpi.readers.cells import Cells, is_text, value_type, without_gaps
from wgc_mpi.readers.kind import NUMBER, Kind
from wgc_mpi.readers.kinds import KINDS
from wgc_mpi.readers.kinds.handler import Doubt, Sample, filled_texts
from wgc_mpi.readers.options import as_pattern
from wgc_mpi.readers.reader import Request
from wgc_mpi.readers.spelling import are_decimals
from wgc_mpi.readers.tables.table import ColumnSelection, Table

_ANY_CELL = Doubt("")
_BLOCKS_FOR_SLIGHT_DOUBTS = 4


def new_sample(
    request: Request, table: Table, position: int, name: str, known: Kind | None = None
) -> Sample:
    """Start the sample of a column, with the kind that is known from elsewhere or declared."""
    declared = table.declared.get(position)
    known = replace(known, pattern=None) if known else declared
    if declared and declared.pattern and known and known.name == declared.name:
        known = declared  # each file has a pattern of its own
    arrow_type, first_cells = table.type_of(position), partial(table.sample, position)
    return Sample(name, request, arrow_type, first_cells, table.place_of, table.delimiter, known)


def find_kinds(
    table: Table, samples: Mapping[int, Sample], others: Iterable[Table] = ()
) -> dict[int, Kind | Problems]:
    """Return each column's kind by its position, or why it has none. This fills the samples in."""
    guesses = {position: _Guess(sample) for position, sample in samples.items()}
    with suppress(InputError):  # which reading will report, beside any problem found here
        _look_everywhere(table, iter(others), guesses)
    found = {position: guess.conclude() for position, guess in guesses.items()}
    for name, handler in KINDS.items():
        if own := {p: s for p, s in samples.items() if s.is_text and s.kind.name == name}:
            found |= zip(own, handler.settle(list(own.values())), strict=True)
    for position, kind in found.items():
        if isinstance(kind, Kind):
            samples[position].kind = kind
    return found


def _look_everywhere(table: Table, others: Iterator[Table], guesses: Mapping[int, _Guess]) -> None:
    _look_further(table, guesses)
    while any(guess.is_open(slightly=False) for guess in guesses.values()):
        if (other := next(others, None)) is None:
            break
        places = table.positions_in(other)
        _look_further(other, {places[p]: guess for p, guess in guesses.items() if p in places})


def _look_further(table: Table, guesses: Mapping[int, _Guess]) -> None:
    if not (positions := [p for p, guess in guesses.items() if guess.is_open(slightly=True)]):
        return
    for count, (columns, _) in enumerate(
        table.all_columns(ColumnSelection(positions, table.width)), 1
    ):
        for position in positions:
            guesses[position].look_at(columns[position])
        slightly = count < _BLOCKS_FOR_SLIGHT_DOUBTS
        if not any(guesses[position].is_open(slightly=slightly) for position in positions):
            return


class _Guess:
    """Shows a column's type and cells to the handlers, and keeps its sample up to date."""

    def __init__(self, sample: Sample) -> None:
        self._sample, known = sample, sample.known
        self._kind: Kind | None = None
        self._take_type(sample.type)
        if known and (known.pattern or not KINDS[known.name].varies_by_file):
            self._kind = known
        elif self._kind is None:
            self._add(sample.first_cells())

    def is_open(self, *, slightly: bool) -> bool:
        doubt = self._sample.doubt
        return doubt is not None and (slightly or not doubt.is_slight)

    def _take_type(self, declared: pa.DataType | None) -> None:
        sample, known = self._sample, self._sample.known
        sample.type, sample.is_text = declared, True
        if declared is None:
            return
        values = value_type(declared)
        # An encoding, such as a dictionary, has a say only where nothing else is known.
        types = [values] if known else [declared, values]
        if typed := _first(handler.of_type(each) for each in types for handler in KINDS.values()):
            self._kind = known if known and known.name != typed.name else typed
        sample.is_text = not (typed or pa.types.is_nested(values))

    def look_at(self, cells: Cells) -> None:
        sample = self._sample
        if sample.doubt is None or cells.null_count == len(cells):
            return
        if not (sample.cells or is_text(cells)):  # another file has a type for it
            self._take_type(cells.type)
            self._add([] if self._kind else cells.drop_null()[: limits.SAMPLE_VECTORS].to_pylist())
        elif is_text(cells):
            cells = without_gaps(cells)
            telling = cells.filter(pc.match_substring_regex(cells, sample.doubt.pattern))
            if len(telling):
                self._add(telling[: limits.SAMPLE_ROWS].to_pylist())

    def _add(self, cells: list[Any]) -> None:
        sample = self._sample
        sample.cells += (
            filled_texts(cells) if sample.is_text else [c for c in cells if c is not None]
        )
        sample.doubt = None if sample.cells or self._kind else _ANY_CELL
        if sample.cells and sample.is_text:
            self._kind = sample.kind = sample.known or self._kind_of_text()
            sample.doubt = KINDS[sample.kind.name].doubt(sample)

    def _kind_of_text(self) -> Kind:
        if are_decimals(self._sample.cells):  # the usual case, which one look at all cells settles
            return NUMBER
        return _first(handler.of_text(self._sample) for handler in KINDS.values()) or NUMBER

    def conclude(self) -> Kind | Problems:
        sample = self._sample
        if kind := self._kind or sample.known or _first(h.of_rest(sample) for h in KINDS.values()):
            sample.kind = kind
            return kind
        return Problems(
            f"{sample.request.path}: column {sample.name!r} has the type {sample.type}, and not "
            "numbers, text or vectors of one length; leave it out with --drop",
            remedy={"drop": (as_pattern(sample.name),)},
        )


def _first(kinds: Iterable[Kind | None]) -> Kind | None:
    return next(filter(None, kinds), None)
