"""Weka's ARFF: a header that declares each column, and rows that are nearly CSV.

SciPy's reader loads the whole file, and takes neither text nor sparse rows.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

from wgc_mpi.errors import InputError, Problems
from wgc_mpi.readers import limits
from wgc_mpi.readers.cells import Cells, as_strings
from wgc_mpi.readers.files import NoRows
from wgc_mpi.readers.formats import dialect
from wgc_mpi.readers.formats.delimited import Delimited
from wgc_mpi.readers.kind import NUMBER, Kind
from wgc_mpi.readers.reader import Request
from wgc_mpi.readers.spelling import tidy
from wgc_mpi.readers.tables.table import TABLE_FLAGS, Table
from wgc_mpi.readers.text import TEXT_FLAGS, TextFile, open_text

_QUOTED = r"""'(?:\\.|[^'\\\n])*'|"(?:\\.|[^"\\\n])*\""""
_ATTRIBUTE = re.compile(rf"(?i)@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)")
_ENTRY = re.compile(rf"\s*(\d+)\s+({_QUOTED}|[^,]*?)\s*(?:,|$)")
_SPECIAL = re.compile(rf"(?m)({_QUOTED})|%.*|(?:^|(?<=,))[ \t]*\?[ \t]*(?=,|%|$)")
_ORDERS = {"d": "day-first", "M": "month-first", "y": "year-first"}
_WEIGHT = re.compile(r"""\{[ \t]*([^{}\s,'"]+)[ \t]*\}""")
_WEIGHTS = "{weight}"  # the name of their column
_CHUNKS_FOR_WEIGHTS = 16  # a large file is not read twice for them; later ones are refused


def looks_like_arff(sample: list[tuple[int, str]]) -> bool:
    """Tell whether the first line that is no comment starts with @relation."""
    lines = (line.strip() for _, line in sample)
    first = next((line for line in lines if line and not line.startswith("%")), "@relation")
    return first.lower().startswith("@relation")


def open_arff(request: Request) -> Table:
    """Open an ARFF file as a table, whose rows are rewritten as CSV while they are read."""
    request.options.allow_only((*TABLE_FLAGS, *TEXT_FLAGS), request.path, "ARFF")
    file, header, declared, blanks = open_text(request), list[str](), {}, []
    lines, orders = _lines(file), dict[int, Cells]()
    for number, line in lines:
        if line.lower().startswith("@data"):
            file = replace(file, skip_lines=number)
            break
        if attribute := _ATTRIBUTE.match(line):
            if kind := _kind_of(attribute[2], f"{request.path}, line {number}"):
                declared[len(header)] = kind
            if levels := re.match(rf"\{{((?:{_QUOTED}|[^}}])*)", attribute[2]):
                words = re.findall(rf"\s*({_QUOTED}|[^,]+)", levels[1])
                orders[len(header)] = as_strings([_unquoted(word.strip()) for word in words])
            header.append(tidy(_unquoted(attribute[1])))
            # What a sparse row leaves out is zero, which stands for a category's first level.
            first = re.match(rf"\{{\s*({_QUOTED}|[^,}}]*)", attribute[2])
            blanks.append(first[1] if first else "0")
        elif line and not line.lower().startswith(("%", "@relation")):
            raise InputError(f"{request.path}, line {number}: {line[:60]!r} is no ARFF attribute")
    else:
        raise InputError(f"{request.path} is truncated or corrupt (it has no @data line)")
    sample = [line for _, line in islice(lines, limits.SAMPLE_ROWS)]
    rows = (re.sub(_QUOTED, "", _split_weight(line)[0]) for line in sample)
    is_spaced = len(header) > 1 and not any(re.search("[,{]", row) for row in rows)
    as_csv, weights = partial(_spaced_as_csv if is_spaced else _as_csv, blanks), None
    rewrite = partial(_unweighted, as_csv, request.path)
    if header and _has_weights(file, request):
        rewrite, weights = partial(_weighted, as_csv), len(header)
        header, declared = [*header, _WEIGHTS], declared | {weights: NUMBER}
        if request.expected is None and _WEIGHTS not in request.options.drop:
            request.notice(f"took the numbers in braces as row weights (--drop {_WEIGHTS!r})")
    sample = list(map(rewrite, sample))
    records = list(dialect.split_records(sample, file.skip_lines + 1, ","))
    if not (header and (records or len(sample) == limits.SAMPLE_ROWS)):
        raise NoRows(f"{request.path} has a header but no rows")
    table = Delimited(file, ",", len(header), len(header), rewrite).as_table(header, records)
    table = replace(table, declared=declared, order_of=orders.get)
    return replace(table, weights=weights, added=int(weights is not None))


def _has_weights(file: TextFile, request: Request) -> bool:
    """Search for a row with a weight. Weka leaves out a weight of 1, so the first may come late."""
    options, expected = request.options, request.expected
    named = (
        options.sides.get("weights"),
        expected and expected.side_names.get("weights"),
        *options.drop,
    )
    if _WEIGHTS in named:
        return True
    others = (open_text(other.for_a_glance()) for other in request.others)
    files = chain([file], (other for other in others if looks_like_arff(other.sample())))
    with suppress(InputError):  # which reading will report
        chunks = islice((chunk for f in files for chunk in f.chunks()), _CHUNKS_FOR_WEIGHTS)
        return any(_first_weighted_row(chunk.data.decode()) for chunk in chunks)
    return False


def _split_weight(line: str) -> tuple[str, str | None]:
    """Return a row without its comment and its weight, and the weight."""
    row = re.sub(f"({_QUOTED})|%.*", r"\1", line).strip()
    start = row.rfind("{")
    if start > 0 and row[0] != "@" and (weight := _WEIGHT.fullmatch(row, start)):
        return row[:start].rstrip().removesuffix(","), weight[1]
    return row, None


def _first_weighted_row(text: str) -> str | None:
    lines = text.split("\n") if _WEIGHT.search(text) else []
    return next((line for line in lines if _split_weight(line)[1]), None)


def _weighted(as_csv: Callable[[str], str], text: str) -> str:
    rows, weights = zip(*map(_split_weight, text.split("\n")), strict=True)
    lines = zip(rows, as_csv("\n".join(rows)).split("\n"), weights, strict=True)
    return "\n".join(row and f"{cells},{weight or 1}" for row, cells, weight in lines)


def _unweighted(as_csv: Callable[[str], str], path: Path, text: str) -> str:
    if row := _first_weighted_row(text):
        problem = f"the row {row[:60]!r} has a weight, and the first rows have none"
        raise Problems(
            f"{path}: {problem}; say --weights {_WEIGHTS!r}", remedy={"weights": _WEIGHTS}
        )
    return as_csv(text)


def _lines(file: TextFile) -> Iterator[tuple[int, str]]:
    for chunk in file.chunks(size=limits.SAMPLE_BYTES):
        yield from enumerate(map(str.strip, chunk.data.decode().split("\n")[:-1]), chunk.first_line)


def _kind_of(declaration: str, place: str) -> Kind | None:
    word, _, pattern = declaration.replace("\t", " ").partition(" ")
    if declaration.startswith("{"):
        return Kind("category", basis="file")
    if word.lower() == "string":
        return Kind("category", basis="codes")
    if word.lower() == "date":
        # The default pattern is ISO 8601, which needs no declaring.
        declared = re.match(rf"\s*({_QUOTED}|[^%]*)", pattern)
        pattern = _unquoted(declared[1].strip()) if declared else ""
        is_time = pattern and not re.search("[yYMLdDw]", pattern)
        order = _ORDERS.get(pattern[:1])
        return Kind("time" if is_time else "date", convention=order, pattern=pattern or None)
    if re.match("(?i)numeric|real|integer", word):
        return NUMBER
    raise InputError(f"{place}: attributes of the type {word!r} cannot be read")


def _unquoted(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if text.startswith(("'", '"')) else text


def _spaced_as_csv(blanks: list[str], text: str) -> str:
    cells = re.compile(rf"{_QUOTED}|%.*|\S+").findall
    return _as_csv(blanks, "\n".join(",".join(cells(line)) for line in text.split("\n")))


def _as_csv(blanks: list[str], text: str) -> str:
    def plain(special: re.Match[str]) -> str:
        """A quoted cell as CSV has it, and nothing for a comment or a missing value."""
        return '"' + _unquoted(special[1]).replace('"', '""') + '"' if special[1] else ""

    def dense(row: re.Match[str]) -> str:
        cells, entries = blanks.copy(), _ENTRY.findall(row[1])
        if _ENTRY.sub("", row[1]).strip() or any(int(index) >= len(cells) for index, _ in entries):
            return ",".join([*cells, "unreadable"])  # too long, so it is reported with its line
        for index, value in entries:
            cells[int(index)] = value
        return ",".join(cells)

    if "{" in text:
        text = re.sub(r"(?m)^[ \t]*\{([^{\n]*)\}[ \t]*(?=%|$)", dense, text)
    return _SPECIAL.sub(plain, text) if any(mark in text for mark in "'\"%?") else text
