"""The sums that judge a finished model, on the test rows and on the training rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from wgc_mpi.glm.calibration import Calibration
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.held_out_metrics import MetricSums
from wgc_mpi.glm.kernel import predictions_with_offsets
from wgc_mpi.glm.metrics import Score
from wgc_mpi.glm.partition import Partition
from wgc_mpi.glm.row_hash import as_numbers, random_bits
from wgc_mpi.glm.row_weights import FittedRows
from wgc_mpi.rows import Array
from wgc_mpi.threads import Steps

_RUN_ROWS = 1 << 15


@dataclass(frozen=True)
class HeldOut:
    """The sums over test rows that give the metrics and the calibration chart."""

    score: Score = field(default_factory=Score)
    calibration: Calibration = field(default_factory=Calibration)
    metrics: MetricSums = field(default_factory=MetricSums)
    digest: int = 0  # of the rows' numbers and targets, whatever their features

    def __add__(self, other: "HeldOut") -> "HeldOut":
        return HeldOut(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def score_test_rows(family: Family, theta: Array, partition: Partition, _: int) -> Steps[HeldOut]:
    """Score the model theta on a partition's test rows."""
    total = HeldOut()
    for batch in partition.test_batches():
        rows = predictions_with_offsets(batch, theta), batch.targets, batch.weights_or_ones()
        calibration = Calibration.of(family, *rows) if family.predicts_targets else Calibration()
        metrics = MetricSums.of(family, *rows, batch.offsets)
        keys = random_bits(as_numbers(batch.sides["input_rows"]), 0) + batch.targets.view(np.uint64)
        digest = sum(random_bits(keys, 1).tolist())
        total += HeldOut(family.metric.score(family, *rows), calibration, metrics, digest)
        yield
    if partition.check:
        partition.check()
    return total


def target_totals(family: Family, classes: int, partition: Partition, _: Array) -> Array:
    """Return the sums from which the null deviance follows.

    They are the weighted sums of 1, of the loss under a perfect fit and of the typical offset. That
    of the target comes last, or for a classifier the weight of each of the `classes`.
    """
    totals = np.zeros(3 + max(classes, 1))
    for y, weights, offsets in _runs(partition):
        if weight := weights.sum():
            shift = 0 if offsets is None else weight * family.typical_offset(offsets, weights)
            totals[:3] += np.array([weight, weights @ family.least_loss(y), shift])
            totals[3:] += (
                np.bincount(y.astype(np.intp), weights, classes) if classes else weights @ y
            )
    return totals


def constant_fit(family: Family, partition: Partition, intercept: Array) -> Array:
    """Return the summed loss of a model with only this intercept, and two derivatives by it."""
    totals = np.zeros(3)
    for y, weights, offsets in _runs(partition):
        z = intercept + (np.zeros(len(y)) if offsets is None else offsets * (weights > 0))
        with np.errstate(all="ignore"):
            totals += [weights @ a for a in (*family.value_and_slope(z, y), family.curvature(z, y))]
    return totals


def scale_totals(family: Family, partition: Partition, theta: Array) -> Array:
    """Return the number of rows that have weight, and given a model its Pearson's chi-square."""
    totals = np.zeros(2)
    for batch in partition.batches:
        totals[0] += np.count_nonzero(batch.weights_or_ones())
        totals[1] += FittedRows(family, theta).pearson_terms(batch).sum() if len(theta) > 1 else 0
    return totals


def saturated_total(family: Family, partition: Partition, scale: Array) -> Array:
    """Return the log-likelihood of a perfect fit, and the number of rows that have none."""
    totals = np.zeros(2)
    for y, weights, _ in _runs(partition):
        y, weights = y[counts := weights > 0], weights[counts]
        logs = family.saturated_log_density(y, weights, float(scale[0]))
        totals += (0, len(y)) if logs is None else (logs.sum(), 0)
    return totals


def _runs(partition: Partition) -> Iterator[tuple[Array, Array, Array | None]]:
    """Yield targets, weights and offsets, in runs that fit the cache."""
    for batch in partition.batches:
        for start in range(0, len(batch), _RUN_ROWS):
            run = batch[start : start + _RUN_ROWS]
            yield run.targets, run.weights_or_ones(), run.offsets
