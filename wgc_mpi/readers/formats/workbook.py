"""Excel workbooks. A sheet is streamed into CSV, so titles and headers are found as in text."""

from __future__ import annotations

import csv
import hashlib
import json
import re
import warnings
import zipfile
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import openpyxl
from openpyxl.utils import get_column_letter

from wgc_mpi.errors import InputError
from wgc_mpi.readers import limits
from wgc_mpi.readers.files import NoRows, reading, scratch_file
from wgc_mpi.readers.formats.delimited import Delimited, table_in
from wgc_mpi.readers.formats.merged_cells import with_merged_cells
from wgc_mpi.readers.formats.sheet_structure import Structure, structure_of
from wgc_mpi.readers.reader import Request, listing
from wgc_mpi.readers.tables.table import TABLE_FLAGS, Table
from wgc_mpi.readers.text import TextFile

_DAMAGE = (KeyError, IndexError, TypeError, AttributeError, RuntimeError, ParseError, SyntaxError)
_STRICT = b"//purl.oclc.org/ooxml/spreadsheetml/main"  # a namespace, which openpyxl does not know


def open_workbook(request: Request) -> Table:
    """Open one sheet of an .xlsx workbook as a table."""
    options, name = request.options, request.path
    options.allow_only((*TABLE_FLAGS, "--sheet", "--header", "--skip-lines"), name, "a workbook")
    # A search for all of a table's problems opens it several times.
    key = hashlib.sha256(
        f"{request.content!r} {options.sheet} {options.header}".encode()
    ).hexdigest()
    if not (staged := request.scratch / f"sheet-{key[:32]}").exists():
        _stage(replace(request, notices=[]), staged)
    notices, uncalculated = json.loads(staged.with_suffix(".json").read_text())
    request.notices.extend(notices)
    try:
        file = TextFile(staged, name, skip_lines=options.skip_lines or 0)
        table = table_in(file, request, ",", "row")
    except NoRows:
        if not uncalculated:
            raise
        raise InputError(f"{name}: {_why_unreadable(*uncalculated[0])}") from None
    assert isinstance(table.content, Delimited)
    first_row = table.content.file.skip_lines + (table.header is None)  # below any title
    unreadable = {c: _why_unreadable(c, row) for c, row in uncalculated if row >= first_row}
    return replace(table, unreadable=unreadable)


def _why_unreadable(column: int, row: int) -> str:
    return (
        f"formulas such as that in {get_column_letter(column + 1)}{row} were never calculated; "
        "open the workbook in a spreadsheet program, recalculate it and save it"
    )


def _stage(request: Request, staged: Path) -> None:
    """Write the sheet as CSV, and beside it the notices and the uncalculated formulas."""
    with (
        reading(request.path, *_DAMAGE),
        request.content.open("rb") as file,
        zipfile.ZipFile(file) as archive,
        warnings.catch_warnings(action="ignore"),  # of styles that openpyxl does not know
    ):
        _check_size(archive, request.path)
        if _STRICT in archive.read("xl/workbook.xml"):
            raise InputError(
                f"{request.path} is a Strict Open XML (Strict OOXML) workbook; save it as an "
                "ordinary Excel Workbook (.xlsx), or save the sheet as CSV"
            )
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            sheet = _choose_sheet(book, request)
            structure = structure_of(archive, sheet._worksheet_path)
            text = _write_csv(sheet, structure, request)
    if structure.totals:
        request.notice(f"left out the totals in row {listing(sorted(structure.totals), 5)}")
    facts = scratch_file(request.scratch)
    facts.write_text(json.dumps([request.notices, list(structure.uncalculated.items())]))
    facts.rename(staged.with_suffix(".json"))
    text.rename(staged)


def _check_size(archive: zipfile.ZipFile, name: Path) -> None:
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    held = sum(
        size for part, size in sizes.items() if not ("/worksheets/" in part or "/media/" in part)
    )
    for size, limit in (
        (sum(sizes.values()), limits.MAX_WORKBOOK_BYTES),
        (held, limits.MAX_WORKBOOK_TEXT_BYTES),
    ):
        if size > limit:
            raise InputError(
                f"{name} unpacks to {size >> 20} MB, past the limit of {limit >> 20} MB; "
                "save the sheet as CSV"
            )


def _choose_sheet(book: Any, request: Request) -> Any:
    sheets, named = book.worksheets, request.options.sheet
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state wrong ones
    titles = [sheet.title for sheet in sheets]
    if named is not None:
        for sheet in [s for s in sheets if s.title.casefold() == named.casefold()] or (
            sheets[int(named) - 1 : int(named)] if named.isdecimal() else []
        ):
            return sheet
        raise InputError(f"{request.path} has no sheet {named!r}; it has {listing(titles)}")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    ratings = [_rating_of(sheet, request.options.target) for sheet in visible]
    chosen = visible[ratings.index(max(ratings))]
    if sum(rating > (False, False, False) for rating in ratings) > 1:
        request.notice(f"took the sheet {chosen.title!r} of {listing(titles)} (--sheet)")
    return chosen


def _rating_of(sheet: Any, target: str | None) -> tuple[bool, bool, bool]:
    """Rate a sheet by whether its first rows have the target's name, a table, and anything."""
    rows = [[v for v in row if v is not None] for row in islice(sheet.values, limits.SAMPLE_ROWS)]
    has_target = any(
        str(value).casefold() == (target or "").casefold() for r in rows for value in r
    )
    return has_target, sum(len(row) > 1 for row in rows) > 1, any(rows)


def _write_csv(sheet: Any, structure: Structure, request: Request) -> Path:
    """Write a sheet as CSV, in two passes since only its end tells how far to pad the rows."""
    ragged, padded, width = scratch_file(request.scratch), scratch_file(request.scratch), 0
    with ragged.open("w+", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for number, row in enumerate(sheet.iter_rows(), 1):
            totals = structure.totals.get(number, ())
            texts = ["" if place in totals else _text_of(cell) for place, cell in enumerate(row)]
            while texts and not texts[-1]:
                texts.pop()
            width = max(width, len(texts))
            writer.writerow(texts)
        file.seek(0)
        with padded.open("w", encoding="utf-8", newline="") as output:
            rows = (row and row + [""] * (width - len(row)) for row in csv.reader(file))
            merged = with_merged_cells(rows, structure.merges, request.options.header != "no")
            csv.writer(output, lineterminator="\n").writerows(merged)
    ragged.unlink()
    return padded


def _text_of(cell: Any) -> str:
    value = cell.value
    if isinstance(value, str):
        return " ".join(value.splitlines())
    if isinstance(value, timedelta):
        return f"{value.days} days {value - timedelta(value.days)}"
    if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", str(value)):
        return f"{value}0"  # whose point then cannot be taken to group thousands
    if type(value) is int and not cell.number_format.strip("0"):
        return str(value).zfill(len(cell.number_format))  # a code, shown with its zeros
    return "" if value is None else str(value).removesuffix(" 00:00:00")
