"""A model's coefficients as a table, and the files `coefficients.csv` and `path.csv`."""

import math
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.runs.csv_text import csv_lines, number_cells, text_cell
from wgc_mpi.schema import Schema
from wgc_mpi.storage.atomic import atomic_writer

PATH_COLUMNS = ("l1", "l2", "nonzeros", "validation_loss", "validation_se")
_ROWS_AT_ONCE = 50_000
Columns: TypeAlias = dict[str, list[str] | Array]


def tabulate(theta: Array, schema: Schema, std_error: Array | None, freedom: Any) -> Columns:
    """Return the columns of `coefficients.csv`, with NaN where that has an empty cell."""
    names = row_names(schema)
    columns: Columns = {"feature": names * len(theta), "coef": theta.ravel()}
    if len(theta) > 1:
        columns["class"] = [label for label in schema.labels or [] for _ in names]
    if std_error is not None:
        columns["std_error"] = std_error.ravel()
        columns["z"], columns["p_value"] = z_and_p(theta.ravel(), std_error.ravel(), freedom)
    return columns


def row_names(schema: Schema) -> list[str]:
    """Name each coefficient. A feature without a name goes by its number, as for --bounds."""
    return [*(schema.feature_names() or map(str, range(1, schema.width + 1))), "intercept"]


def z_and_p(coef: Array, std_error: Array, freedom: float | None) -> tuple[Array, Array]:
    """Test that each coefficient is 0, on both sides: by Student's t, or else as normal."""
    with np.errstate(all="ignore"):
        z = coef / std_error
    if freedom is None:
        return z, np.fromiter(map(math.erfc, (np.abs(z) / math.sqrt(2)).tolist()), float, len(z))
    from scipy.special import stdtr

    return z, 2 * stdtr(freedom, -np.abs(z))


def reach_of_95(freedom: float | None) -> float:
    """Return how many standard errors a 95% interval reaches to each side."""
    from scipy.special import ndtri, stdtrit

    return float(ndtri(0.975) if freedom is None else stdtrit(freedom, 0.975))


def write_coefficients(columns: Columns, path: Path) -> None:
    """Write `coefficients.csv`, a part at a time."""
    with atomic_writer(path) as file:
        file.write(csv_lines([list(columns)]))
        if (count := len(columns["coef"])) <= _ROWS_AT_ONCE:
            file.write(csv_lines(zip(*map(_cells, columns.values()), strict=True)))
            return
        from wgc_mpi.runs.csv_columns import table_lines  # For so many, Arrow is worth importing.

        for start in range(0, count, _ROWS_AT_ONCE):
            file.write(
                table_lines([own[start : start + _ROWS_AT_ONCE] for own in columns.values()])
            )


def write_penalty_path(points: list[dict[str, Any]], path: Path) -> None:
    """Write `path.csv`, with a row for each penalty that was tried."""
    rows = (number_cells(point[name] for name in PATH_COLUMNS) for point in points)
    with atomic_writer(path) as file:
        file.write(csv_lines([PATH_COLUMNS, *rows]))


def _cells(column: list[str] | Array) -> list[str]:
    if isinstance(column, list):
        return list(map(text_cell, column))
    return number_cells(column.tolist())
