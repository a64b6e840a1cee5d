"""Tables for the terminal: a model's coefficients, and several models side by side."""

import math
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from wgc_mpi.reporting.comparison import Comparison
from wgc_mpi.reporting.shown_coefficients import Shown, p_text, shortened


def coefficient_table(shown: Shown, file: Path) -> list[str]:
    """Return the table's lines, which refer to `file`, if it exists, for any that are left out."""
    lines = _lines(_columns(shown))
    if not shown.left_out:
        return lines
    rest = f"are in {file}" if file.exists() else "are in the model, which load_model reads"
    if not len(shown.effects):
        return [*lines, f"the other {shown.left_out} coefficients {rest}"]
    return [f"{shown.order}:", *lines, f"{shown.left_out} more {rest}"]


def side_by_side(comparison: Comparison, names: list[str]) -> list[str]:
    """Return the lines of two tables with a column for each model: figures, and coefficients."""
    titles, *figures = zip(*comparison.figures, strict=True)
    above = [_left("", titles), *map(_right, names, figures)]
    features, entries = zip(*comparison.coefficients, strict=True)
    below = [_left("feature", features)]
    for name, own in zip(names, zip(*entries, strict=True), strict=True):
        coefs, errors = zip(*(entry or (math.nan, math.nan) for entry in own), strict=True)
        below.append(_right(name, _by_the_point(coefs, 5)))
        if not all(map(math.isnan, errors)):
            below.append(_right("std. error", _by_the_point(errors, 3)))
    rest = f"{comparison.left_out} smaller effects are left out"
    return [*_lines(above), "", *_lines(below), *[rest] * bool(comparison.left_out)]


def _lines(columns: list[list[str]]) -> list[str]:
    return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]


def _columns(shown: Shown) -> list[list[str]]:
    each = shown.coefficients
    columns = [_left("feature", (entry.feature for entry in each))]
    if shown.has_classes:
        columns.append(_left("class", (entry.label or "" for entry in each)))
    columns.append(_right("estimate", _by_the_point((entry.coef for entry in each), 5)))
    if shown.has_errors:
        columns += [
            _right("std. error", _by_the_point((entry.std_error for entry in each), 3)),
            _right("z", (_z_text(entry.z) for entry in each)),
            _right("p", (p_text(entry.p_value) for entry in each)),
        ]
    if shown.left_out and shown.has_spreads:
        columns.append(_right("effect", _by_the_point((t.coef * t.spread for t in each), 3)))
    return [*columns, _left("", (entry.remark for entry in each))]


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
