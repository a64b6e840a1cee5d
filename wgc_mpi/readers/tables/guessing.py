"""What each column holds: by its declared type, or else by its first cells.

Where those leave a doubt, the rest of the input is searched for cells that settle it.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from wgc_mpi.errors import InputError, Problems
from wgc_mpi.readers import limits
from wgc_mpi.readers.cells import Cells, is_numeric, is_text, without_gaps
from wgc_mpi.readers.kind import NUMBER, Kind
from wgc_mpi.readers.options import as_pattern
from wgc_mpi.readers.reader import Request
from wgc_mpi.readers.spelling import (
    DOTTED_GAPS,
    MISSING_NUMBERS,
    are_bands,
    are_decimals,
    mostly,
    mostly_numbers,
)
from wgc_mpi.readers.tables import times, vectors
from wgc_mpi.readers.tables.notation import Notations, Signs
from wgc_mpi.readers.tables.table import Table, Wanted, value_type

LEADING_ZERO = r"^0\d+(?:-\d+)?$"
_ANY_CELL = ""
_BLOCKS_FOR_ZEROS = 4  # a clean file is not read twice for them; later ones are refused


@dataclass(frozen=True)
class Question:
    name: str
    known: Kind | None = None  # from the user, the model or the first input
    is_feature: bool = True


def find_kinds(
    request: Request, table: Table, questions: Mapping[int, Question], others: Iterable[Table] = ()
) -> dict[int, Kind | Problems]:
    guesses = {p: _Guess(request, table, p, question) for p, question in questions.items()}
    with suppress(InputError):  # which reading will report, beside any problem found here
        _look_everywhere(table, iter(others), guesses)
    kinds = {position: guess.conclude() for position, guess in guesses.items()}
    signs = {
        position: Signs.of(guess.cells)
        for position, guess in guesses.items()
        if guess.is_text and kinds[position] == NUMBER
    }
    notations = Notations(signs, table.delimiter, request.options.decimal)
    for position in signs:
        kinds[position] = guesses[position].with_notation(notations, signs[position])
    return kinds


def _look_everywhere(table: Table, others: Iterator[Table], guesses: Mapping[int, _Guess]) -> None:
    _look_further(table, guesses)
    while any(g.doubt not in (None, LEADING_ZERO) for g in guesses.values()):
        if (other := next(others, None)) is None:
            break
        places = table.positions_in(other)
        _look_further(other, {places[p]: guess for p, guess in guesses.items() if p in places})


def _look_further(table: Table, guesses: Mapping[int, _Guess]) -> None:
    if not (positions := [position for position, g in guesses.items() if g.doubt is not None]):
        return
    for number, (columns, _) in enumerate(table.all_columns(Wanted(positions, table.width))):
        for position in positions:
            guesses[position].look_at(columns[position])
        settled = (None, LEADING_ZERO) if number + 1 >= _BLOCKS_FOR_ZEROS else (None,)
        if all(guesses[position].doubt in settled for position in positions):
            return


class _Guess:
    def __init__(self, request: Request, table: Table, position: int, question: Question) -> None:
        self._request, self._table, self._position = request, table, position
        self.name, self._is_feature = question.name, question.is_feature
        declared = table.declared.get(position)
        self._known = replace(question.known, pattern=None) if question.known else declared
        if declared and declared.pattern and self._known and self._known.name == declared.name:
            self._known = declared  # each file has a pattern of its own
        self.cells: list[Any] = []  # the filled ones
        self.doubt: str | None = None  # a pattern for cells that would tell more
        self._kind: Kind | None = None
        self.is_text = False
        self._take_type(table.type_of(position))
        if self._known and (self._known.pattern or self._known.name not in ("number", "date")):
            if request.predicting and self.is_text and self._known == Kind("category"):
                self._add(table.sample(position))  # a model does not record the marks of its labels
                self._known = self._words()
            self._kind, self.is_text, self.doubt = self._known, False, None
        elif self._kind is None:
            self._add(table.sample(position))

    def _take_type(self, kind: pa.DataType | None) -> None:
        self._type, self.is_text = kind, False
        if kind is None:
            self.is_text = True
        elif pa.types.is_dictionary(kind) and not self._known:
            self._kind = Kind("category", basis="file")
        elif is_numeric(values := value_type(kind)):
            self._kind = self._known if self._known and self._known.name != "number" else NUMBER
        elif time := times.kind_of_type(values):
            self._kind = self._known or Kind(time)
        else:
            self.is_text = not pa.types.is_nested(values)

    def look_at(self, cells: Cells) -> None:
        if self.doubt is None or cells.null_count == len(cells):
            return
        if not (self.cells or is_text(cells)):  # another file has a type for it
            self._take_type(cells.type)
            self._add([] if self._kind else cells.drop_null()[: limits.SAMPLE_VECTORS].to_pylist())
        elif is_text(cells):
            cells = without_gaps(cells)
            telling = cells.filter(pc.match_substring_regex(cells, self.doubt))
            if len(telling):
                self._add(telling[: limits.SAMPLE_ROWS].to_pylist())

    def _add(self, cells: list[Any]) -> None:
        if self.is_text:
            texts, gaps = (str(cell).strip() for cell in cells if cell), set(MISSING_NUMBERS)
            self.cells += [text for text in texts if text not in gaps]
        else:
            self.cells += [cell for cell in cells if cell is not None]
        self.doubt = None
        if not self.cells:
            self.doubt = None if self._kind else _ANY_CELL
        elif self.is_text:
            self._kind = self._known or self._kind_of_text()
            if self._kind.name == "date" and len(self._orders()) != 1:
                is_clear = not self._orders() or self._request.options.dates
                self.doubt = None if is_clear else self._unambiguous_date()
            elif self._may_be_code():
                self.doubt = LEADING_ZERO

    def _kind_of_text(self) -> Kind:
        if are_decimals(self.cells):  # the usual case, for which one look at all cells is enough
            return NUMBER
        distinct = set(self.cells)
        if mostly(self.cells, times.is_date):
            return Kind("date")
        if time := times.common_kind(distinct):
            return Kind(time)
        if all(map(vectors.is_written_vector, distinct)):
            return vectors.vector_kind(self.cells) or Kind("category")
        if all(re.search(r"^\d+$|[^\W\d]|\d-\d", cell) for cell in distinct):
            is_typed = self._type is not None and all(map(str.isdecimal, distinct))
            if is_typed or any(re.match(LEADING_ZERO, cell) for cell in distinct):
                return Kind("category", basis="codes")
        if are_bands(distinct):
            return Kind("category", basis="bands")
        return NUMBER if mostly_numbers(self.cells) else self._words()

    def _words(self) -> Kind:
        """Among labels, .c is a gap unless others such as .py show that it is a word."""
        are_words = self._has_only_endings() or any(cell[0] == "." for cell in self.cells)
        return Kind("category", has_dotted_gaps=not (self._is_feature or are_words))

    def _has_only_endings(self) -> bool:
        """Several marks such as .c and .h, with nothing else among them, are words."""
        sample = () if self.cells else self._table.sample(self._position)
        return len(set(DOTTED_GAPS[2:]).intersection(sample)) > 1

    def _may_be_code(self) -> bool:
        """Postal codes have one width, and those with a leading zero may all come late."""
        if self._known or not self._is_feature or self._kind != NUMBER:
            return False
        if not all(map(str.isdecimal, self.cells)) or len(set(map(len, self.cells))) > 1:
            return False
        return len(self.cells[0]) > 3 and not all("1800" <= c <= "2200" for c in self.cells)

    def _orders(self) -> list[str]:
        """Those that fit the most dates. A short year comes first only if that part varies less."""
        fits, parts = Counter[str](), [re.findall(r"\d+", cell)[:3] or [""] for cell in self.cells]
        is_steady = len({part[0] for part in parts}) < len({part[-1] for part in parts})
        named = self._request.options.dates, self._known and self._known.convention
        for order, pattern in times.ORDERS.items():
            if order != "year-first" or is_steady or order in named:
                is_fit = re.compile(times.date_pattern(pattern)).match
                fits[order] = sum(bool(is_fit(cell)) for cell in set(self.cells))
        return [order for order, count in fits.items() if 0 < count == max(fits.values())]

    def _unambiguous_date(self) -> str:
        if "month-first" in self._orders():
            return r"^(?:\d\d?[-/.])?(?:1[3-9]|[23]\d)[-/.]"
        return r"^(?:\d\d[-/.]\d\d?[-/.])?(?:3[2-9]|[4-9]\d|00)\b"

    def conclude(self) -> Kind | Problems:
        kind = self._kind or self._known
        if kind is None and not self.is_text:
            is_vector = self.cells and vectors.entry_type(value_type(self._type))
            kind = vectors.vector_kind(self.cells) if is_vector else None
            return kind or Problems(
                f"{self._request.path}: column {self.name!r} has the type {self._type}, and not "
                "numbers, text or vectors of one length; leave it out with --drop",
                remedy={"drop": (as_pattern(self.name),)},
            )
        if kind is None and self._has_only_endings():
            return Kind("category")
        if kind is None or (kind.name == "number" and self.is_text):
            return NUMBER
        return self._with_order(kind) if kind.name == "date" and self.is_text else kind

    def _with_order(self, kind: Kind) -> Kind | Problems:
        orders, given = self._orders(), self._request.options.dates
        if given and (given in orders or len(orders) != 1):
            return replace(kind, convention=given)
        if not orders or kind.convention in orders:
            return kind
        if len(orders) == 1 and (given or not kind.convention):
            return replace(kind, convention=orders[0])
        fits = re.compile(times.date_pattern(times.ORDERS[orders[0]])).match
        example = next(filter(fits, self.cells))
        flags = " or ".join(f"--dates {order}" for order in orders)
        problem = f"{example!r} can be read in more than one order, and no other date settles it"
        if len(orders) == 1:
            problem = f"the dates are written {orders[0]}, and were {kind.convention} before"
        place = self._place_of(example)
        return Problems(f"{place}: {problem}; say {flags}", remedy={"dates": orders[0]})

    def with_notation(self, notations: Notations, signs: Signs) -> Kind | Problems:
        known = self._known or NUMBER
        if not self.cells:
            return known
        if kind := notations.kind_of(self._position, known):
            return replace(kind, may_be_code=known.may_be_code or self.doubt == LEADING_ZERO)
        example = signs.unclear.get(",") or signs.unclear["."]
        return Problems(
            f"{self._place_of(example)}: {example!r} may have a decimal mark or a thousands "
            "separator; name the decimal mark with --decimal . or --decimal ,",
            remedy={"decimal": "," if self._table.delimiter == ";" else "."},
        )

    def _place_of(self, cell: str) -> str:
        sample = self._table.sample(self._position)
        place = [self._table.place_of(sample.index(cell))] if cell in sample else []
        return ", ".join([str(self._request.path), *place, f"column {self.name!r}"])
