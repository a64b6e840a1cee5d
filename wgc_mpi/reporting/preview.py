"""How raw files would be read, in a few lines of text."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from wgc_mpi.console import Console
from wgc_mpi.design.diagnosis import all_problems, rehearse_files
from wgc_mpi.errors import Problems
from wgc_mpi.readers import limits
from wgc_mpi.readers.gathering import requests_for
from wgc_mpi.readers.kind import NUMBER, Kind
from wgc_mpi.readers.kinds import KINDS
from wgc_mpi.readers.known_formats import FORMATS
from wgc_mpi.readers.opening import each_table, format_of, open_reader, open_table, unless_empty
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import TARGET_NAMES, Request
from wgc_mpi.readers.side_columns import SIDE_COLUMNS, needed_sides
from wgc_mpi.readers.tables.guessing import find_kinds, new_sample
from wgc_mpi.readers.tables.planning import samples_of
from wgc_mpi.readers.tables.profile import profile_of
from wgc_mpi.readers.tables.roles import assign_roles
from wgc_mpi.readers.tables.table import Table

_WIDEST_CELL = 40


def preview(paths: Sequence[Path], options: ReadOptions, *, read_all: bool) -> Problems | None:
    """Print it, and return what would keep the files from being trained on."""
    console = Console("plain")
    with TemporaryDirectory(prefix="wgc-") as scratch:
        requests = requests_for(paths, options, Path(scratch), console)
        rehearse, problems = partial(rehearse_files, requests), None
        if not FORMATS[_first_format(requests)].is_table:
            for request in requests:
                console.say(_describe_array(replace(request, predicting=True)))
            return None
        try:
            for finding in rehearse(options):
                if isinstance(finding, Problems):
                    console.warn(str(finding))
        except Problems as first:
            problems = all_problems(first, rehearse, options)
        if problems and "header" in problems.remedy:  # without which there is no table to show
            requests = [replace(r, options=replace(options, header="yes")) for r in requests]
        for line in _describe_tables(requests, math.inf if read_all else limits.EXAMINED_CELLS):
            console.say(line)
    return problems


def _first_format(requests: list[Request]) -> str:
    """Files without rows are taken off the front."""

    def tried_format(request: Request) -> str:
        if FORMATS[name := format_of(request)].is_table:
            with suppress(Problems):
                open_table(request, name)
        return name

    while not (
        name := unless_empty(tried_format, replace(requests[0], notices=[]), len(requests) > 1)
    ):
        del requests[0]
    return name


def _describe_array(request: Request) -> str:
    reader = open_reader(request)
    spec, rows = reader.spec, None if reader.extent.text else reader.extent.rows
    facts = [spec.kind, f"{rows} rows" if rows else "", f"stored as {spec.dtype}"]
    facts += [f"the target is {spec.target!r}" if spec.target else ""]
    facts += [f"the {side} is {name!r}" for side, name in needed_sides(spec.side_names).items()]
    return f"{request.path}: {format_of(request)}; " + ", ".join(filter(None, facts))


def _describe_tables(requests: list[Request], most_cells: float) -> list[str]:
    request = replace(requests[0], others=requests[1:], notices=[])
    table = open_table(request, name := format_of(request))
    samples = {p: new_sample(request, table, p, column) for p, column in enumerate(table.names)}
    uses = dict.fromkeys(samples, "")
    with suppress(Problems):  # such as a target that is yet to be named
        roles = assign_roles(
            replace(request, labels_in_memory=not _has_target(request, table)), table
        )
        samples |= samples_of(request, table, roles)
        used = {roles.target: "target"}
        used |= {name: "absorbed" for name, p in roles.positions.items() if p in roles.absorbed}
        for side, column in roles.sides.items():
            role = SIDE_COLUMNS[side].shares_flag_of or side
            used[column] = f"{used[column]}, {role}" if column in used else role
        uses = dict.fromkeys(samples, "left out") | {
            p: used.get(n, "") for n, p in roles.positions.items()
        }
    found = find_kinds(table, samples, each_table(request.others))
    kinds = {p: k if isinstance(k, Kind) else NUMBER for p, k in found.items()}
    profile = profile_of(table, each_table(request.others), kinds, most_cells)
    rows = [("", "column", "kind", "missing", "example")]
    for position, column in enumerate(table.names):
        kind = ", ".join(filter(None, [_name_of(found[position]), uses[position]]))
        example = _shown(profile.examples.get(position, ""))
        rows.append(
            (str(position + 1), _shown(column), kind, str(profile.missing[position]), example)
        )
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    extent = (
        f"{profile.rows} rows"
        if profile.is_whole
        else f"the first {profile.rows} rows (--verify reads all)"
    )
    files = str(request.path) + f" and {len(request.others)} more" * bool(request.others)
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return [*request.notices, f"{files}: {name}, {table.width} columns, {extent}", *lines]


def _has_target(request: Request, table: Table) -> bool:
    usual = [name for name in table.names if name.casefold() in TARGET_NAMES]
    return request.options.target is not None or len(usual) == 1


def _name_of(kind: Kind | Problems) -> str:
    if isinstance(kind, Problems):
        return "unclear"
    details = ", ".join(filter(None, KINDS[kind.name].details(kind)))
    return f"{kind.name} ({details})" if details else kind.name


def _shown(text: str) -> str:
    """Nothing in a user's file may steer the terminal."""
    text = text if len(text) <= _WIDEST_CELL else text[: _WIDEST_CELL - 3] + "..."
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)
