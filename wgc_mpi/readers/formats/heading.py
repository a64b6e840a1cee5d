"""Telling a text table's title and header from its first row of data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from wgc_mpi.errors import InputError, Problems
from wgc_mpi.readers import limits
from wgc_mpi.readers.files import NoRows
from wgc_mpi.readers.formats.dialect import TextRow
from wgc_mpi.readers.kinds.date import is_date
from wgc_mpi.readers.reader import TARGET_NAMES, Request
from wgc_mpi.readers.spelling import MISSING_NUMBERS, are_decimals, meant_as_number, mostly, tidy

_MOST_TITLE_ROWS = 20


@dataclass(frozen=True)
class Heading:
    """The column names and the shape of a text table, as its first rows show them."""

    names: list[str] | None  # None without a header
    width: int  # columns
    fields: int  # cells in a typical row, which may end in empty ones
    rows: list[TextRow]  # the sampled rows of data


def find_heading(request: Request, records: list[TextRow], delimiter: str) -> Heading:
    """Skip a table's title, and tell whether the next row names its columns."""
    if not records:
        raise InputError(f"{request.path} has no rows, or a quote on its first line is not closed")
    return _HeadingFinder(request, records, delimiter).find()


class _HeadingFinder:
    def __init__(self, request: Request, records: list[TextRow], delimiter: str) -> None:
        self._request, self._records, self._delimiter = request, records, delimiter
        rows = [record for record in records if not record.is_comment] or records
        self._fields = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
        if self._fields > limits.MAX_COLUMNS:
            raise InputError(
                f"{request.path} has {self._fields:,} columns; the limit for a table is "
                f"{limits.MAX_COLUMNS:,}, so save it as .npy, HDF5 or LIBSVM text"
            )
        typical = [row for row in rows if len(row.cells) == self._fields]
        self._width = max(row.used for row in typical)
        self._body = typical[1:] or typical
        columns = zip(*(row.cells[: self._width] for row in self._body), strict=True)
        self._numeric = list(map(_holds_values, columns))

        options, expected = request.options, request.expected
        known = [
            options.target,
            *options.sides.values(),
            *options.drop,
            *options.categorical,
            *options.numeric,
            *options.absorb,
        ]
        known += (expected and expected.header) or []
        self._known = {name.casefold() for name in known if name and not name.isdecimal()}
        if (target := options.target or "").isdecimal() and int(target) > self._width:
            self._known.add(target)  # not a column's number, so its name

    def find(self) -> Heading:
        records, start = self._records, 0
        while start < len(records) - 1 and self._is_title(records[start], records[start + 1]):
            start += 1
        first = records[start]
        titles = [record for record in records[:start] if not record.is_comment]
        if len(titles) > _MOST_TITLE_ROWS:
            raise self._unclear_start(titles[0])
        has_header = self._is_header(first)
        # Right above the data, a row of another length may well be a damaged part of the table.
        if titles and not has_header and titles[-1].used > 1 and self._delimiter != " ":
            raise self._unclear_start(titles[-1])
        if start:
            self._request.notice(f"skipped the text above line {first.line} as a title")
        if not has_header:
            if self._request.options.header is None:
                self._request.notice("found no header, so columns go by number (--header)")
            return Heading(None, self._width, self._fields, records[start:])
        if start == len(records) - 1:
            raise NoRows(f"{self._request.path} has a header but no rows")
        names = [""] * self._lacks_row_label_name(first) + self._names(first)
        names += [""] * (self._width - len(names))
        return Heading(names[: self._width], self._width, self._fields, records[start + 1 :])

    def _names(self, record: TextRow) -> list[str]:
        names = [tidy(cell) for cell in record.cells[: record.used]]
        if record.is_comment and names[0] != "#":  # as NumPy writes its header
            names[0] = names[0].lstrip("# ")
        elif record.is_comment and self._delimiter == " ":
            del names[0]
        return names

    def _is_title(self, record: TextRow, following: TextRow) -> bool:
        names = self._names(record)
        fits = len(names) == self._width or len(record.cells) == self._fields
        numbers = sum(map(meant_as_number, names))
        if record.is_comment:
            if self._names_a_known_column(record) and len(names) == self._width:
                return self._names_a_known_column(following)
            # A cell such as "#ff0000" starts a row of data if others like it follow.
            is_data = fits and any(row.is_comment and row.used == self._width for row in self._late)
            is_header = len(names) == self._width and not numbers
            return not is_data and (not is_header or self._has_names_over_numbers(following))
        if 2 * numbers > len(names):
            return False
        if not fits:
            return not self._lacks_row_label_name(record) or self._has_names_over_numbers(following)
        if self._names_a_known_column(record):
            return False
        is_padded = len(names) < self._width and self._has_names_over_numbers(following)
        return is_padded or (not numbers and self._names_a_known_column(following))

    @property
    def _late(self) -> list[TextRow]:
        return [r for r in self._records[len(self._records) // 2 + 1 :] if self._holds_numbers(r)]

    def _holds_numbers(self, record: TextRow) -> bool:
        return not any(self._numeric) or any(map(_is_value, record.cells))

    def _lacks_row_label_name(self, record: TextRow) -> bool:
        """Tell whether a header is one cell short, as R writes none above its row names."""
        labels = [row.cells[0] for row in self._body]
        are_labels = not self._numeric[0] or all(label.isdecimal() for label in labels)
        is_short = 1 < len(record.cells) == self._width - 1 and not self._holds_numbers(record)
        return is_short and are_labels and len(set(labels)) == len(labels)

    def _names_a_known_column(self, record: TextRow) -> bool:
        return any(name.casefold() in self._known for name in self._names(record))

    def _over_numbers(self, record: TextRow) -> list[str]:
        cells = zip(self._names(record), self._numeric, strict=False)
        return [cell for cell, numeric in cells if numeric and cell not in MISSING_NUMBERS]

    def _has_names_over_numbers(self, record: TextRow) -> bool:
        cells = self._over_numbers(record)
        return bool(cells) and not any(map(_is_value, cells))

    def _is_header(self, record: TextRow) -> bool:
        if self._request.options.header is not None:
            return self._request.options.header == "yes"
        names, over_numbers = self._names(record), self._over_numbers(record)
        if self._names_a_known_column(record) or self._has_names_over_numbers(record):
            return True
        if len(self._records) == 1 and not any(map(_is_value, names)):
            return not self._request.predicting
        if not over_numbers and any(name.casefold() in TARGET_NAMES[1:] for name in names):
            return True
        counts_up = len(names) > 2 and names == [str(number) for number in range(len(names))]
        if over_numbers:
            is_data = all(map(_is_value, over_numbers)) and not counts_up
            is_data = is_data and not _are_years(over_numbers)
        else:
            # Names do not turn up again below, as categories do.
            rest = [row.cells for row in self._body if row is not record]
            recurring = [
                any(name in cells[i : i + 1] for cells in rest) for i, name in enumerate(names)
            ]
            is_data = any(self._numeric) or 2 * sum(recurring) > len(names)
        if is_data:
            return False
        raise Problems(
            f"{self._request.path}, line {record.line}: cannot tell whether this row "
            f"({', '.join(names)[:80]}) names the columns; say --header yes or --header no, "
            "or pass over it with --skip-lines",
            remedy={"header": "yes"},
        )

    def _unclear_start(self, record: TextRow) -> InputError:
        return InputError(
            f"{self._request.path}, line {record.line}: {len(record.cells)} cells, where most rows "
            f"have {self._fields}; skip what is above the table with --skip-lines, "
            "or name the --delimiter"
        )


def _holds_values(cells: Sequence[str]) -> bool:
    return are_decimals(cells) or (mostly(cells, _is_value) and any(map(_is_value, cells)))


def _is_value(cell: str) -> bool:
    return meant_as_number(cell) or is_date(cell)


def _are_years(cells: list[str]) -> bool:
    first = int(cells[0]) if cells[0].isdecimal() else 0
    following = [str(first + step) for step in range(len(cells))]
    return len(cells) > 1 and 1800 <= first <= 2200 and cells == following
