"""The sums that judge a finished model, on the test rows and on the training rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from wgc_mpi.glm.calibration import Calibration
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import predictions_with_offsets
from wgc_mpi.glm.metrics import Score
from wgc_mpi.glm.partition import Partition
from wgc_mpi.rows import Array
from wgc_mpi.threads import Steps

_RUN_ROWS = 1 << 15


@dataclass(frozen=True)
class HeldOut:
    """The sums over test rows that give the metric and the calibration chart."""

    score: Score = field(default_factory=Score)
    calibration: Calibration = field(default_factory=Calibration)

    def __add__(self, other: "HeldOut") -> "HeldOut":
        return HeldOut(self.score + other.score, self.calibration + other.calibration)


def score_test_rows(family: Family, theta: Array, partition: Partition, _: int) -> Steps[HeldOut]:
    """Score the model theta on a partition's test rows."""
    total = HeldOut()
    for batch in partition.test_batches():
        rows = predictions_with_offsets(batch, theta), batch.targets, batch.weights_or_ones()
        calibration = Calibration.of(family, *rows) if family.predicts_targets else Calibration()
        total += HeldOut(family.metric.score(family, *rows), calibration)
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


def _runs(partition: Partition) -> Iterator[tuple[Array, Array, Array | None]]:
    """Yield targets, weights and offsets, in runs that fit the cache."""
    for batch in partition.batches:
        for start in range(0, len(batch), _RUN_ROWS):
            run = batch[start : start + _RUN_ROWS]
            yield run.targets, run.weights_or_ones(), run.offsets
