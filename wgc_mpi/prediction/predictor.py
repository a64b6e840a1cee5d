"""A model as the ranks of `predict` use it: from encoded rows to parts of the output."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.design.encoding import Encoder
from wgc_mpi.design.new_rows import NewRows
from wgc_mpi.glm.held_out_metrics import MetricSums
from wgc_mpi.glm.kernel import divided, predictions
from wgc_mpi.glm.metrics import Score
from wgc_mpi.packing import PackedOnce
from wgc_mpi.prediction.outputs import OutputFormat
from wgc_mpi.readers.blocks import Numbers
from wgc_mpi.readers.cells import Cells, as_arrow
from wgc_mpi.readers.reader import listing
from wgc_mpi.rows import Array, Batch
from wgc_mpi.runs.model import Model, family_of, fitted_theta, schema_of, shifted

_MOST_NAMED = 10


@dataclass(frozen=True)
class Scoring:
    """How predictions compare with the labels. Scorings of several runs of rows add up."""

    score: Score = field(default_factory=Score)
    is_weighted: bool = False
    # The rows whose label training never saw. To a regression, only words are unknown.
    unknown_rows: int = 0
    unknown: Counter[str] = field(default_factory=Counter)  # the first few in sorted order
    metrics: MetricSums = field(default_factory=MetricSums)

    def __add__(self, other: Scoring) -> Scoring:
        unknown = _first_few(self.unknown + other.unknown)
        is_weighted, rows = self.is_weighted or other.is_weighted, self.unknown_rows
        score, metrics = self.score + other.score, self.metrics + other.metrics
        return Scoring(score, is_weighted, rows + other.unknown_rows, unknown, metrics)

    def describe_unknown(self) -> str:
        """Say how many rows have unknown labels, and name some of those."""
        names = listing((name for name, _ in self.unknown.most_common()), _MOST_NAMED)
        return f"{self.unknown_rows} rows have a label that the model never saw: {names}"


def _first_few(counts: Counter[str]) -> Counter[str]:
    return Counter({name: counts[name] for name in sorted(counts)[: _MOST_NAMED + 1]})


class Predicted(NamedTuple):
    """The output for a run of rows."""

    rows: int
    part: Any  # of the file, as its format has made it
    scoring: Scoring


class Predictor(PackedOnce):
    """Predicts, scores and formats rows.

    For rows of another design, `features` has the model's feature that each of theirs is, or -1.
    """

    def __init__(
        self,
        model: Model,
        output: OutputFormat,
        kept: Sequence[str] = (),
        features: Array | None = None,
    ) -> None:
        schema, classes, theta = schema_of(model), model.classes, fitted_theta(model)
        if features is not None:
            theta = np.column_stack([np.where(features < 0, 0, theta[:, features]), theta[:, -1]])
        self._theta, self._family = divided(theta, model.divide_by), family_of(model)
        self._output, self._kept = output, kept
        self._labels = Encoder(replace(schema, columns=None, fills=None), may_round=True)
        labels = [] if classes is None else schema.labels or []
        self._classes = None if classes is None else output.class_cells(classes, labels)
        self.names = ["prediction", *(f"probability_{label}" for label in labels)]
        self.outputs = len(theta)  # the linear predictions of one row
        self.row_bytes = output.cell_bytes * (len(self.names) + len(kept))

    def __call__(self, rows: NewRows) -> Predicted:
        """Return the output for these rows."""
        z, scoring = self.evaluate(rows)
        return Predicted(len(z), self.part(z, [rows.kept[n].cells for n in self._kept]), scoring)

    def evaluate(self, rows: NewRows) -> tuple[Array, Scoring]:
        """Return the rows' linear predictions, and how they compare with the labels."""
        batch, family, values = rows.batch, self._family, self._labels.schema.label_values
        z = shifted(family, predictions(batch.rows, self._theta), batch.offsets)
        if rows.labels is None:
            return z, Scoring()
        targets = self._labels.targets_of(rows.labels, len(batch))
        # A row without exposure and without events says nothing of the model.
        labelled, is_unknown = np.isfinite(targets), np.isinf(targets)
        if batch.offsets is not None:
            labelled &= np.isfinite(batch.offsets) | (targets != 0)
        if self._classes is not None:
            is_unknown = ~np.isin(targets, values or []) & ~np.isnan(targets)
            targets = Batch(batch.rows, targets).with_class_numbers(values).targets
        if is_unknown.any():
            found = rows.labels[is_unknown]
            names = (found.as_words() if isinstance(found, Numbers) else found).counts()
            return z, Scoring(unknown_rows=int(is_unknown.sum()), unknown=_first_few(names))
        if not family.predicts_targets:
            return z, Scoring()
        weights = labelled * np.nan_to_num(batch.weights_or_ones())
        is_weighted = batch.weights is not None and bool(labelled.any())
        metrics = MetricSums.of(family, z, targets, weights, batch.offsets)
        score = family.metric.score(family, z, targets, weights)
        return z, Scoring(score, is_weighted, metrics=metrics)

    def part(self, z: Array, kept: Sequence[Cells] = ()) -> Any:
        """Return the part of the output for these linear predictions and kept columns."""
        outcomes = self._family.predict(z)
        if self._classes is None:
            return self._output.make_part([as_arrow(np.asarray(outcomes, np.float64)), *kept])
        chances = map(as_arrow, self._family.probabilities(z).T)
        return self._output.make_part([self._classes.take(as_arrow(outcomes)), *chances, *kept])
