"""The bounds or the penalty factors of some features, from a small CSV file or from a mapping."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.readers.blocks import Origin
from wgc_mpi.readers.formats import dialect
from wgc_mpi.readers.kind import NUMBER
from wgc_mpi.readers.known_formats import binary_format
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import Request
from wgc_mpi.readers.spelling import INFINITY, MINUS, MISSING_NUMBERS, evenly_spaced
from wgc_mpi.readers.text import open_text
from wgc_mpi.rows import Array
from wgc_mpi.schema import Schema

_DELIMITERS = ",;\t| "
# Our own CSV files put an apostrophe before what a spreadsheet would run as a formula.
_FORMULA_GUARD = re.compile(r"^'(?=[=+\-@\s])")


def read_bounds(given: Path | str | Mapping, schema: Schema) -> tuple[Array, Array]:
    """Read each feature's lower and upper bound, which are infinite where it has none."""
    lower, upper = np.full(schema.width, -np.inf), np.full(schema.width, np.inf)
    for row in _read_rows(given, "--bounds", ("lower", "upper"), schema):
        low, high = np.where(np.isnan(row.values), [-np.inf, np.inf], row.values)
        if low > high:
            raise row.error(f"the lower bound {low:.15g} is above the upper bound {high:.15g}")
        if low == np.inf or high == -np.inf:
            raise row.error(f"no coefficient lies between {low} and {high}")
        lower[row.features], upper[row.features] = low, high
    lower[references := schema.references()], upper[references] = -np.inf, np.inf  # held at 0
    return lower, upper


def read_penalty_factors(given: Path | str | Mapping, schema: Schema) -> Array:
    """Read the factor on each feature's penalty, which is 1 unless the file names the feature."""
    factors = np.ones(schema.width)
    for row in _read_rows(given, "--penalty-factors", ("factor",), schema):
        (factor,) = row.values
        if np.isnan(factor):
            raise row.error("the factor is empty; 0 means no penalty, and 1 the usual one")
        if not 0 <= factor < np.inf:
            raise row.error(f"a factor must be finite and at least 0, not {factor:.15g}")
        factors[row.features] = factor
    return factors


@dataclass(frozen=True)
class _FeatureRange:
    """The features that a name stands for."""

    start: int
    stop: int
    is_whole_column: bool = False


@dataclass(frozen=True)
class _Row:
    origin: Origin
    span: _FeatureRange
    values: Array  # NaN for an empty cell

    @property
    def features(self) -> slice:
        return slice(self.span.start, self.span.stop)

    def error(self, problem: str) -> InputError:
        return self.origin.error(0, None, problem)


def _read_rows(
    given: Path | str | Mapping, flag: str, value_names: tuple[str, ...], schema: Schema
) -> list[_Row]:
    """Read the rows, with those for whole columns first, so that one for a level overrides them."""
    if isinstance(given, Mapping):
        names, origin = list(map(str, given)), Origin(flag, "entry", range(1, len(given) + 1))
        values = np.array([_entry(flag, *item, len(value_names)) for item in given.items()])
    else:
        cells, origin, delimiter = _read_cells(Path(given), ("feature", *value_names))
        values = _to_values({name: cells[name] for name in value_names}, origin, delimiter)
        names = cells["feature"]
    finder, rows, lines = _FeatureFinder(schema), [], dict[_FeatureRange, int]()
    for number, typed in enumerate(names):
        place = origin[number : number + 1]
        if (span := finder.find(typed, place)) in lines:
            raise place.error(
                0, None, f"{typed!r} was already given on {origin.unit} {lines[span]}"
            )
        lines[span] = int(place.numbers[0])
        rows.append(_Row(place, span, values[number]))
    return sorted(rows, key=lambda row: not row.span.is_whole_column)


def _entry(flag: str, name: object, value: Any, count: int) -> list[float]:
    """Return the numbers of a mapping's entry, in which None becomes NaN."""
    entries = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    if len(entries) != count or not all(e is None or isinstance(e, Real) for e in entries):
        wanted = "a number" if count == 1 else "a pair (lower, upper) of numbers or None"
        raise InputError(f"{flag} must have {wanted} for {name!r}, not {value!r:.60}")
    return [np.nan if entry is None else float(entry) for entry in entries]


def _read_cells(path: Path, names: tuple[str, ...]) -> tuple[dict[str, list[str]], Origin, str]:
    """Return the file's columns by name, the line of each row, and the delimiter."""
    if found := binary_format(path):
        raise InputError(f"{path} is in the format {found}; save it as CSV")
    file = open_text(Request(path, path, ReadOptions(), path.parent))
    first_line, first = file.sample()[0]
    first_line += dialect.declared_delimiter(first) is not None
    text = b"".join(chunk.data for chunk in file.chunks()).decode()
    lines = text.split("\n")[first_line - 1 : -1]
    for delimiter in _DELIMITERS:
        heading = next(dialect.split_records(lines, first_line, delimiter), None)
        header = [cell.casefold() for cell in heading.cells[: heading.used]] if heading else []
        if all(header.count(name) == 1 for name in names):
            break
    else:
        raise InputError(
            f"{path}, line {first_line}: the header must name the columns {','.join(names)}, "
            f"but it is {''.join(lines[:1])[:80]!r}"
        )
    _, *records = dialect.split_records(lines, first_line, delimiter, path)
    for record in records:
        if not record.used <= len(header) <= len(record.cells):
            raise InputError(
                f"{path}, line {record.line}: {len(record.cells)} cells, where the header has "
                f"{len(header)} (split at {delimiter!r})"
            )
    columns = {name: [record.cells[header.index(name)] for record in records] for name in names}
    return columns, Origin(str(path), "line", np.array([r.line for r in records])), delimiter


def _to_values(columns: dict[str, list[str]], origin: Origin, delimiter: str) -> Array:
    """Convert columns to a matrix. Numbers are as in any table, but only an empty cell is a gap."""
    import pyarrow as pa

    from wgc_mpi.readers.cells import to_numbers
    from wgc_mpi.readers.kinds.notation import MarkEvidence, Notations

    values = np.full((len(origin.numbers), len(columns)), np.nan)
    finite: list[dict[int, str]] = [{} for _ in columns]
    for position, (name, cells) in enumerate(columns.items()):
        for row, cell in enumerate(cells):
            if re.fullmatch(INFINITY, plain := cell.replace(MINUS, "-")):
                values[row, position] = float(plain)
            elif cell and cell in MISSING_NUMBERS:
                raise origin.error(row, name, f"{cell!r} is not a number")
            elif cell:
                finite[position][row] = cell
    evidence = {
        p: MarkEvidence.of(list(filled.values())) for p, filled in enumerate(finite) if filled
    }
    notations = Notations(evidence, delimiter, None)
    for position, own in evidence.items():
        name, filled = list(columns)[position], finite[position]
        rows, cells = np.array(list(filled)), list(filled.values())
        if (kind := notations.kind_of(position, NUMBER)) is None:
            cell = next(iter(own.unclear.values()))
            problem = f"{cell!r} may have a decimal mark or a thousands separator"
            advice = "add a zero to a fraction, or leave the separator out"
            raise origin.error(rows[cells.index(cell)], name, f"{problem}; {advice}")
        values[rows, position] = to_numbers(pa.array(cells), origin[rows], name, kind)
    return values


def _term_key(term: str) -> tuple[str, ...]:
    """Return what all spellings of a term share, whatever its spaces, quotes and order."""
    return tuple(sorted(re.sub(r"[\s'\"`]", "", term).split(":")))


class _FeatureFinder:
    def __init__(self, schema: Schema) -> None:
        self._width, self._spans, start = schema.width, dict[str, list[_FeatureRange]](), 0
        self._terms: dict[tuple[str, ...], _FeatureRange] = {}
        for column in schema.columns or []:
            is_several = column.categories is not None or column.length is not None
            for text in (column.name, column.term) if column.term else ():
                self._terms[_term_key(text)] = _FeatureRange(
                    start, start + column.width, is_several
                )
            if column.categories is not None or column.length is not None:
                self._add(
                    column.name, _FeatureRange(start, start + column.width, is_whole_column=True)
                )
            for feature, name in enumerate(column.feature_names(), start):
                self._add(name, _FeatureRange(feature, feature + 1))
            start += column.width

    def _add(self, name: str, span: _FeatureRange) -> None:
        self._spans.setdefault(evenly_spaced(name), []).append(span)

    def find(self, typed: str, place: Origin) -> _FeatureRange:
        for name in (typed, _FORMULA_GUARD.sub("", typed)):
            if spans := self._spans.get(evenly_spaced(name)):
                if len(spans) > 1:
                    numbers = " and ".join(str(span.start + 1) for span in spans)
                    problem = f"the features {numbers} are both called {name!r}; give a number"
                    raise place.error(0, None, problem)
                return spans[0]
        if span := self._terms.get(_term_key(typed)):
            return span
        if re.fullmatch(r"[0-9]{1,18}", typed) and 1 <= int(typed) <= self._width:
            return _FeatureRange(int(typed) - 1, int(typed))
        raise place.error(0, None, self._why_unknown(typed))

    def _why_unknown(self, typed: str) -> str:
        if not typed:
            return "the row names no feature"
        if typed.strip("()").casefold() == "intercept":
            return "the intercept is never bounded or penalized; leave its row out"
        if typed.isdecimal() or not self._spans:
            return f"there is no feature {typed!r}; they are numbered from 1 to {self._width}"
        by_folded = {name.casefold(): name for name in self._spans}
        near = get_close_matches(typed.casefold(), by_folded, 1)
        advice = f"; did you mean {by_folded[near[0]]!r}?" if near else ""
        return f"there is no feature {typed!r}{advice}"
