"""The CSV file that `predict` writes."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.glm.metrics import Score
from wgc_mpi.rows import Batch
from wgc_mpi.runs.csv_text import csv_lines, text_cell
from wgc_mpi.runs.model import Model, family_of, linear_predictions, schema_of
from wgc_mpi.storage.atomic import atomic_writer

_ROWS_AT_ONCE = 10_000


def write_predictions(
    model: Model, batches: Iterable[Batch], path: Path, console: Console
) -> tuple[int, Score, bool]:
    """Return the number of rows, the score of those with labels, and whether they had weights."""
    is_weighted = False
    schema, family, score, rows = schema_of(model), family_of(model), Score(), 0
    labels = [] if model.classes is None else schema.labels or []
    cells = np.array([text_cell(label) for label in labels], dtype=object)
    with atomic_writer(path) as file, console.progress("predicting", None, "rows") as progress:
        file.write(csv_lines([["prediction", *(text_cell(f"probability_{c}") for c in labels)]]))
        for whole in batches:
            for start in range(0, len(whole), _ROWS_AT_ONCE):
                batch = whole[start : start + _ROWS_AT_ONCE]
                z = linear_predictions(model, batch.rows, batch.offsets)
                # A row without exposure and without events says nothing of the model.
                labelled = np.isfinite(batch.targets)
                if batch.offsets is not None:
                    labelled &= np.isfinite(batch.offsets) | (batch.targets != 0)
                outcomes = family.predict(z)
                if labels:
                    columns = [cells[outcomes], *family.probabilities(z).T]
                    batch = batch.with_class_numbers(schema.label_values)
                else:
                    columns = [outcomes]
                file.write(
                    csv_lines(zip(*(map(str, column.tolist()) for column in columns), strict=True))
                )
                if family.predicts_targets:
                    is_weighted |= batch.weights is not None and bool(labelled.any())
                    weights = labelled * np.nan_to_num(batch.weights_or_ones())
                    score += family.metric.score(family, z, batch.targets, weights)
                if rows:
                    progress.show(rows + len(batch))
                rows += len(batch)
    return rows, score, is_weighted
