"""The metrics by which models are compared on rows that they were not trained on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from wgc_mpi.glm.family import Classifier, Family
from wgc_mpi.glm.histogram import Histogram, float_keys
from wgc_mpi.glm.metrics import MeanDeviance
from wgc_mpi.rows import Array

METRIC_TITLES = {"deviance": "mean deviance", "auc": "AUC", "gini": "Gini", "rmse": "RMSE"}
_RANKED_CELLS = 1 << 13  # Rows of one cell count as ties, which moves an AUC by far under 1e-3.


@dataclass(frozen=True)
class MetricSums:
    """Weighted sums over some rows, in bounded memory. Those of several runs of rows add up."""

    sums: Array = field(default_factory=lambda: np.zeros(3))  # of 1, deviances, squared errors
    ranks: Histogram = field(default_factory=Histogram)  # of outcomes and bases, by score

    @classmethod
    def of(
        cls, family: Family, z: Array, y: Array, weights: Array, offsets: Array | None
    ) -> MetricSums:
        """Add up these rows. A row without weight has no say, however wrong it is."""
        if not (counts := weights > 0).all():
            z, y, weights = z[counts], y[counts], weights[counts]
            offsets = None if offsets is None else offsets[counts]
        if not len(y):
            return cls()
        with np.errstate(all="ignore"):
            deviances, squares = MeanDeviance().errors(family, z, y)
            sums, ranks = (
                np.array([weights.sum(), weights @ deviances, weights @ squares]),
                Histogram(),
            )
            if ranking := family.ranking(z, y, offsets):
                scores, *amounts = ranking
                ranks = Histogram.of(float_keys(scores), weights * amounts, _RANKED_CELLS)
        return cls(sums, ranks)

    def __add__(self, other: MetricSums) -> MetricSums:
        return MetricSums(self.sums + other.sums, self.ranks + other.ranks)

    def metrics(self, family: Family) -> dict[str, float | None]:
        """Return those of `METRIC_TITLES` that apply. One that is not finite is None."""
        found: dict[str, float] = {}
        with np.errstate(all="ignore"):
            deviance, square = self.sums[1:] / self.sums[0]
            if family.is_likelihood:
                found["deviance"] = deviance
            if len(self.ranks.cells):
                outcomes, bases = self.ranks.sums
                area = outcomes @ (bases.cumsum() - bases / 2) / (outcomes.sum() * bases.sum())
                found |= {"auc": area} if isinstance(family, Classifier) else {}
                found["gini"] = 2 * area - 1
            if family.predicts_targets and not family.classifies:
                found["rmse"] = square**0.5
        return {name: float(value) if np.isfinite(value) else None for name, value in found.items()}


def describe_metrics(metrics: Mapping[str, float | None]) -> str:
    """Write the metrics for a user."""
    known = {title: metrics.get(name) for name, title in METRIC_TITLES.items()}
    return ", ".join(f"{title} {value:.6g}" for title, value in known.items() if value is not None)
