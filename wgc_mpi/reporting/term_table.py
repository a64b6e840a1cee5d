"""A model's coefficients as a table for the terminal."""

import math
import unicodedata
from pathlib import Path

from wgc_mpi.reporting.terms import Term, Terms, p_text, shortened


def term_table(terms: Terms, file: Path) -> list[str]:
    """`file` has the terms that are left out, unless the run is an older one."""
    titles = ["feature", *["class"] * terms.has_classes]
    text_columns = len(titles)
    titles += ["estimate", *["std. error", "z", "p"] * terms.has_errors]
    rows = [titles, *(_cells(term, terms.has_errors) for term in terms.shown)]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = [_line(row, widths, text_columns) for row in rows]
    if not terms.left_out:
        return lines
    rest = f"are in {file}" if file.exists() else "are in the model, which load_model reads"
    if not len(terms.effects):
        return [*lines, f"the other {terms.left_out} coefficients {rest}"]
    return [f"{terms.order}:", *lines, f"{terms.left_out} more {rest}"]


def _cells(term: Term, has_errors: bool) -> list[str]:
    cells = [shortened(name) for name in (term.feature, term.label) if name is not None]
    cells.append(f"{term.coef:#.5g}" if term.coef else "0")
    if not has_errors:
        return cells
    if term.remark:
        return [*cells, term.remark, "", ""]
    test = ["", ""] if math.isnan(term.z) else [_z_text(term.z), p_text(term.p_value)]
    return [*cells, f"{term.std_error:#.4g}", *test]


def _z_text(z: float) -> str:
    return f"{z:.2f}" if abs(z) < 1e5 else f"{z:.1e}"


def _line(cells: list[str], widths: list[int], text_columns: int) -> str:
    padded = []
    for column, (cell, width) in enumerate(zip(cells, widths, strict=True)):
        gap = " " * (width - _width(cell))
        padded.append(cell + gap if column < text_columns else gap + cell)
    return "  ".join(padded).rstrip()


def _width(text: str) -> int:
    """On a terminal, East Asian letters take two places and combining accents none."""
    letters = (c for c in text if not unicodedata.combining(c))
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in letters)
