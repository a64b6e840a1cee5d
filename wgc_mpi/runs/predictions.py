"""The CSV file that `predict` writes."""

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.glm.metrics import Score
from wgc_mpi.rows import Batch
from wgc_mpi.runs.model import Model, family_of, linear_predictions, schema_of
from wgc_mpi.storage.atomic import atomic_writer

_ROWS_AT_ONCE = 10_000
# A sign alone, or before a number, is a label as people write them and not a formula.
_FORMULA = re.compile(r"[=@\t\r]|[+-](?![+-]*\d*\.?\d*(?:[eE][+-]?\d+)?$)")


def write_predictions(
    model: Model, batches: Iterable[Batch], path: Path, console: Console
) -> tuple[int, Score]:
    """Return the number of rows, and the score of those that had labels."""
    schema, family, score, rows = schema_of(model), family_of(model), Score(), 0
    labels = [] if model.classes is None else schema.labels or []
    cells = np.array([_as_text(label) for label in labels], dtype=object)
    with atomic_writer(path) as file, console.progress("predicting", None, "rows") as progress:
        file.write(_csv([["prediction", *(f"probability_{label}" for label in labels)]]))
        for whole in batches:
            for start in range(0, len(whole), _ROWS_AT_ONCE):
                batch = whole[start : start + _ROWS_AT_ONCE]
                z, labelled = linear_predictions(model, batch.rows), np.isfinite(batch.targets)
                outcomes = family.predict(z)
                if labels:
                    columns = [cells[outcomes], *family.probabilities(z).T]
                    batch = batch.with_class_numbers(schema.label_values)
                else:
                    columns = [outcomes]
                file.write(_csv(zip(*(column.tolist() for column in columns), strict=True)))
                if family.predicts_targets:
                    score += family.metric.score(family, z[labelled], batch.targets[labelled])
                if rows:
                    progress.show(rows + len(batch))
                rows += len(batch)
    return rows, score


def _csv(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _as_text(label: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a label as a formula."""
    return f"'{label}" if _FORMULA.match(label) else label
