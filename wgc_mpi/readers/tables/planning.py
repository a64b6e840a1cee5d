"""From an opened table to its reader, with a notice of all that was not plain to see."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from wgc_mpi.errors import InputError, Problems
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import Origin, storage_type
from wgc_mpi.readers.cells import is_numeric, to_numbers
from wgc_mpi.readers.kind import NUMBER, Kind
from wgc_mpi.readers.options import as_pattern
from wgc_mpi.readers.reader import Layout, Request, listing
from wgc_mpi.readers.side_columns import needed_sides
from wgc_mpi.readers.spelling import MISSING_NUMBERS, is_number, meant_as_number
from wgc_mpi.readers.tables.guessing import Question, find_kinds
from wgc_mpi.readers.tables.reading import TableReader
from wgc_mpi.readers.tables.roles import Roles, assign_roles
from wgc_mpi.readers.tables.table import Table, Wanted, value_type
from wgc_mpi.readers.tables.vectors import entry_type

_NUMPY_NAMES = {"halffloat": "float16", "float": "float32"}  # Arrow's own way imports pandas
_ID_NAME = re.compile(r"(?i:(^|[\W_])id)$|[a-z]I[dD]$")
_MEANINGS = {
    "date": "days since 1970 in UTC (--categorical gives levels)",
    "time": "shares of a day (--categorical gives levels)",
    "duration": "seconds",
    "bands": "categories, as they hold bands",
    "codes": "categories, as they look like codes (--numeric gives numbers)",
}


def plan_reading(request: Request, table: Table, others: Iterable[Table] = ()) -> TableReader:
    if table.width > limits.MAX_COLUMNS:
        raise InputError(
            f"{request.path} has {table.width:,} columns; the limit is {limits.MAX_COLUMNS:,}"
        )
    roles = assign_roles(request, table)
    found = find_kinds(request, table, questions_of(request, roles), others)
    for name, position in roles.positions.items():
        if reason := table.unreadable.get(position):
            may_go = name in roles.features and not request.predicting
            remedy = {"drop": (as_pattern(name),)} if may_go else None
            found[position] = Problems(f"{request.path}, column {name!r}: {reason}", remedy=remedy)
    if problems := [kind for kind in found.values() if isinstance(kind, Problems)]:
        raise Problems.together(problems)
    kinds = {n: kind for n, p in roles.positions.items() if isinstance(kind := found[p], Kind)}
    for name in filter(None, (roles.target, *roles.sides.values())):
        if kinds[name].length:
            raise Problems(f"{request.path}: column {name!r} holds vectors, not single values")
    layout = _layout(request, table, roles, kinds)
    if request.expected is None:
        _describe(request, table, roles, kinds)
    else:
        earlier = {**(request.expected.features or {}), **_earlier_side_kinds(request, roles)}
        _compare_units(request, earlier, kinds)
    columns = {name: (position, kinds[name]) for name, position in roles.positions.items()}
    return TableReader(table.content, layout, _wanted(layout, columns), columns, request.predicting)


def questions_of(request: Request, roles: Roles) -> dict[int, Question]:
    earlier, questions = request.settled, {}
    side_kinds = _earlier_side_kinds(request, roles)
    for name, position in roles.positions.items():
        known: Kind | None = None
        if position in roles.categorical:
            known = Kind("category", basis="user")
        elif position in roles.numeric or name in roles.sides.values():
            known = side_kinds.get(name, NUMBER)
        elif earlier and name != roles.target:
            known = (earlier.features or {}).get(name, NUMBER)
            if request.earlier and known.name == "category":
                known = replace(known, basis="words")
        elif earlier and (earlier.word_labels or not request.predicting):
            usual = Kind("category") if earlier.word_labels else NUMBER
            known = earlier.target_kind or usual
        questions[position] = Question(
            name, known, name not in (roles.target, *roles.sides.values())
        )
    return questions


def _earlier_side_kinds(request: Request, roles: Roles) -> dict[str, Kind]:
    """Return how the first input, or training, wrote the side columns that predictions need."""
    columns = needed_sides(request.expected.sides).values() if request.expected else ()
    here = needed_sides(roles.sides).values()
    return {c.name: Kind.of(c) for c in columns if c and c.name in here}


def _layout(request: Request, table: Table, roles: Roles, kinds: Mapping[str, Kind]) -> Layout:
    features = {name: kinds[name] for name in roles.features}
    types = {_storage_type(table.type_of(roles.positions[n]), k) for n, k in features.items()}
    target = None if roles.target is None else kinds[roles.target]
    return Layout(
        Layout.width_of(features),
        np.result_type("uint8", *types).name,
        word_labels=target is not None and target.name == "category",
        target=roles.target,
        sides={side: kinds[name].column(name) for side, name in roles.sides.items()},
        rules=request.rules,
        header=roles.header,
        features=features,
        target_kind=target,
    )


def _storage_type(declared: pa.DataType | None, kind: Kind) -> str:
    if declared is None or kind.name not in ("number", "vector", "category"):
        return "float64"
    if kind.name == "category":
        return "uint8"
    values = entry_type(value_type(declared)) or value_type(declared)
    if not is_numeric(values) or pa.types.is_decimal(values):
        return "float64"
    return storage_type(np.dtype(_NUMPY_NAMES.get(str(values), str(values))))


def _wanted(layout: Layout, columns: Mapping[str, tuple[int, Kind]]) -> Wanted:
    marks = {
        position: kind.convention or "."
        for name, (position, kind) in columns.items()
        if kind.name == "number"
        and kind.is_plain
        and not kind.may_be_code
        and name != layout.target
    }
    decimal = max(".,", key=Counter(marks.values()).__getitem__)
    plain = frozenset(position for position, mark in marks.items() if mark == decimal)
    return Wanted([p for p, _ in columns.values()], (layout.width or 0) + 2, plain, decimal)


def _describe(request: Request, table: Table, roles: Roles, kinds: Mapping[str, Kind]) -> None:
    for meant, meaning in _MEANINGS.items():
        if names := [name for name, kind in kinds.items() if meant in (kind.name, kind.basis)]:
            request.notice(f"read {listing(names)} as {meaning}")
    respelled = [name for name, kind in kinds.items() if not kind.is_plain]
    for name in respelled[:10]:
        if example := _example(table.sample(roles.positions[name]), kinds[name]):
            request.notice(f"read {name!r} as numbers: {example}")
    for name, position in roles.positions.items():
        if kinds[name].name == "number" and position not in roles.numeric and _ID_NAME.search(name):
            _check_for_id(request, table.sample(position), name, is_target=name == roles.target)


def _example(sample: list[str | None], kind: Kind) -> str | None:
    texts = [str(cell).strip() for cell in sample if cell and cell not in MISSING_NUMBERS]
    if odd := [text for text in texts if meant_as_number(text) and not is_number(text)]:
        text = max(odd, key=len)
        try:
            value = to_numbers(pa.array([text]), Origin.of_rows("", 0, 1), None, kind)[0]
        except Problems:  # which reading reports, with its line
            return None
        return f"{text!r} is {value:.15g}"
    return None


def _check_for_id(request: Request, sample: list[object], name: str, *, is_target: bool) -> None:
    if len(sample) < 10 or len({cell for cell in sample if str(cell).isdecimal()}) < len(sample):
        return
    if not is_target:
        request.notice(f"{name!r} looks like an ID, and is used as a number; see --drop")
    elif not request.options.exact_labels:
        raise Problems(
            f"{request.path}: the target {name!r} looks like an ID; name another with --target, "
            "or keep it with --exact-labels",
            remedy={"exact_labels": True},
            mend=False,
        )


def _compare_units(
    request: Request, earlier: Mapping[str, Kind], kinds: Mapping[str, Kind]
) -> None:
    source = "training" if request.predicting else "the first input"
    for name, then in earlier.items():
        if then.unit != (unit := kinds[name].unit):
            change = f"{name!r} is in {unit or 'plain numbers'}, and was in "
            change += f"{then.unit or 'plain numbers'} in {source}"
            if unit and then.unit:
                raise Problems(f"{request.path}: {change}")
            request.notice(change + ("; 12% counts as 0.12" if "%" in (unit, then.unit) else ""))
