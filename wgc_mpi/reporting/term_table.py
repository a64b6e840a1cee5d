"""A model's coefficients as a table for the terminal."""

import math
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from wgc_mpi.reporting.terms import Terms, p_text, shortened


def term_table(terms: Terms, file: Path) -> list[str]:
    """Return the table's lines, which refer to `file`, if it exists, for any terms left out."""
    lines = ["  ".join(row).rstrip() for row in zip(*_columns(terms), strict=True)]
    if not terms.left_out:
        return lines
    rest = f"are in {file}" if file.exists() else "are in the model, which load_model reads"
    if not len(terms.effects):
        return [*lines, f"the other {terms.left_out} coefficients {rest}"]
    return [f"{terms.order}:", *lines, f"{terms.left_out} more {rest}"]


def _columns(terms: Terms) -> list[list[str]]:
    shown = terms.shown
    columns = [_left("feature", (term.feature for term in shown))]
    if terms.has_classes:
        columns.append(_left("class", (term.label or "" for term in shown)))
    columns.append(_right("estimate", _by_the_point((term.coef for term in shown), 5)))
    if terms.has_errors:
        columns += [
            _right("std. error", _by_the_point((term.std_error for term in shown), 3)),
            _right("z", (_z_text(term.z) for term in shown)),
            _right("p", (p_text(term.p_value) for term in shown)),
        ]
    if terms.left_out and terms.has_spreads:
        columns.append(_right("effect", _by_the_point((t.coef * t.spread for t in shown), 3)))
    return [*columns, _left("", (term.remark for term in shown))]


def _by_the_point(numbers: Iterable[float], digits: int) -> list[str]:
    """Write numbers with padding on the right, so that their decimal points line up."""
    texts = ["" if math.isnan(x) else f"{x:#.{digits}g}" if x else "0" for x in numbers]
    parts = [text.removesuffix(".").partition(".") for text in texts]
    longest = max((len(point + tail) for _, point, tail in parts), default=0)
    return [head + (point + tail).ljust(longest) for head, point, tail in parts]


def _z_text(z: float) -> str:
    return "" if math.isnan(z) else f"{z:.2f}" if abs(z) < 1e5 else f"{z:.1e}"


def _right(title: str, cells: Iterable[str]) -> list[str]:
    column = [title, *cells]
    width = max(map(len, column))
    return [cell.rjust(width) for cell in column]


def _left(title: str, names: Iterable[str]) -> list[str]:
    column = [title, *map(shortened, names)]
    width = max(map(_width, column))
    return [cell + " " * (width - _width(cell)) for cell in column]


def _width(text: str) -> int:
    """Count a text's places on a terminal: two for an East Asian letter, none for an accent."""
    letters = (c for c in text if not unicodedata.combining(c))
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in letters)
