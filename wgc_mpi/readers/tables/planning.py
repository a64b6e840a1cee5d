"""From an opened table to its reader, with a notice of all that was not plain to see."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from wgc_mpi.errors import InputError, Problems
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import Origin
from wgc_mpi.readers.cells import value_type
from wgc_mpi.readers.kind import IDS, NUMBER, WORDS, Kind
from wgc_mpi.readers.kinds import KINDS
from wgc_mpi.readers.kinds.handler import Sample
from wgc_mpi.readers.options import as_pattern
from wgc_mpi.readers.reader import InputSpec, Request
from wgc_mpi.readers.side_columns import key_sides, needed_sides, number_sides
from wgc_mpi.readers.tables.guessing import find_kinds, new_sample
from wgc_mpi.readers.tables.reading import TableReader
from wgc_mpi.readers.tables.roles import Roles, assign_roles
from wgc_mpi.readers.tables.table import ColumnSelection, Table, plain_cells
from wgc_mpi.schema import RULES

_NOWHERE = Origin.of_rows("the declared levels", 0, 1)
_MOST_ORDERED = 10_000  # levels of a column whose declared order is kept


def plan_reading(request: Request, table: Table, others: Iterable[Table] = ()) -> TableReader:
    """Find a table's roles and kinds, and make its reader. The `others` may settle doubts."""
    if table.width > limits.MAX_COLUMNS:
        raise InputError(
            f"{request.path} has {table.width:,} columns; the limit is {limits.MAX_COLUMNS:,}"
        )
    roles = assign_roles(request, table)
    samples = samples_of(request, table, roles)
    found = find_kinds(table, samples, others)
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
    spec = _spec(request, table, roles, kinds)
    if request.expected is None:
        for name, handler in KINDS.items():
            if own := [sample for sample in samples.values() if sample.kind.name == name]:
                handler.announce(request, own)
    else:
        earlier = {**(request.expected.features or {}), **_earlier_side_kinds(request, roles)}
        _compare_units(request, earlier, kinds)
    columns = {name: (position, kinds[name]) for name, position in roles.positions.items()}
    return TableReader(table.content, spec, _wanted(spec, columns), columns, request.predicting)


def samples_of(request: Request, table: Table, roles: Roles) -> dict[int, Sample]:
    """Start a sample for each column in use, with what flags and earlier inputs say of its kind."""
    earlier, samples = request.settled, {}
    side_kinds, keys = _earlier_side_kinds(request, roles), key_sides(roles.sides).values()
    for name, position in roles.positions.items():
        known: Kind | None = None
        if position in roles.categorical:
            known = replace(WORDS, basis="user")
        elif position in roles.ids or (name in keys and name not in roles.features):
            known = _kind_of_ids(request, table, position, name)
        elif position in roles.numeric or name in number_sides(roles.sides).values():
            known = side_kinds.get(name, NUMBER)
        elif earlier and name != roles.target:
            known = (earlier.features or {}).get(name, NUMBER)
            if request.earlier and known.is_category:
                known = replace(known, basis="words")
        elif earlier and (earlier.word_labels or not request.predicting):
            known = earlier.target_kind or (WORDS if earlier.word_labels else NUMBER)
        sample = samples[position] = new_sample(request, table, position, name, known)
        sample.is_target = name == roles.target
        sample.is_feature = not sample.is_target and name not in roles.sides.values()
        sample.is_flagged = position in roles.numeric or position in roles.categorical
    return samples


def _kind_of_ids(request: Request, table: Table, position: int, name: str) -> Kind:
    """Return the kind of a column of IDs. NA is a gap, unless it is a declared level."""
    declared = table.type_of(position)
    is_declared = declared is not None and pa.types.is_dictionary(declared)
    is_flagged = name in request.options.categorical  # as a later input has to be told
    return replace(WORDS, basis="user") if is_declared or is_flagged else IDS


def _earlier_side_kinds(request: Request, roles: Roles) -> dict[str, Kind]:
    """Return how the first input, or training, wrote the side columns that predictions need."""
    columns = needed_sides(request.expected.sides).values() if request.expected else ()
    here = needed_sides(roles.sides).values()
    return {c.name: Kind.of(c) for c in columns if c and c.name in here}


def _spec(request: Request, table: Table, roles: Roles, kinds: Mapping[str, Kind]) -> InputSpec:
    features = {name: kinds[name] for name in roles.features}
    types = {_stored_type(table, roles.positions[name], kind) for name, kind in features.items()}
    target = None if roles.target is None else kinds[roles.target]
    return InputSpec(
        InputSpec.width_of(features),
        np.result_type("uint8", *types).name,
        word_labels=target is not None and target.is_category,
        target=roles.target,
        sides={side: kinds[name].column(name) for side, name in roles.sides.items()},
        rules=request.rules,
        header=roles.header,
        features=features,
        target_kind=target,
        absorbed=tuple(name for name in features if roles.positions[name] in roles.absorbed),
        orders={} if request.expected else _declared_orders(table, roles, features),
    )


def _declared_orders(table: Table, roles: Roles, kinds: Mapping[str, Kind]) -> dict[str, list[str]]:
    """Return the levels of each text column for which the file declares an order."""
    orders = {}
    for name, kind in kinds.items():
        cells = table.order_of(roles.positions[name]) if kind.is_category else None
        if cells is not None and 1 < len(cells) <= _MOST_ORDERED:
            words = KINDS[kind.name].convert(plain_cells(cells), _NOWHERE, name, kind, RULES)
            levels = words.levels.to_pylist()
            orders[name] = [levels[code] for code in words.codes.tolist() if code >= 0]
    return orders


def _stored_type(table: Table, position: int, kind: Kind) -> str:
    declared = table.type_of(position)
    return "float64" if declared is None else KINDS[kind.name].stored_type(value_type(declared))


def _wanted(spec: InputSpec, columns: Mapping[str, tuple[int, Kind]]) -> ColumnSelection:
    marks = {
        position: mark
        for name, (position, kind) in columns.items()
        if name != spec.target and (mark := KINDS[kind.name].plain_decimal_mark(kind))
    }
    decimal = max(".,", key=Counter(marks.values()).__getitem__)
    plain = frozenset(position for position, mark in marks.items() if mark == decimal)
    return ColumnSelection([p for p, _ in columns.values()], (spec.width or 0) + 2, plain, decimal)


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
