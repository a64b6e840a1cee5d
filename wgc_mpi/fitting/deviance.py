"""How much of the targets' deviance a model explains, against a model without features."""

from functools import partial

import numpy as np

from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.engine.statistic import PlainStatistic
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.glm.assessment import constant_fit, target_totals
from wgc_mpi.glm.family import Family
from wgc_mpi.rows import Array
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

_MOST_STEPS, _LONGEST_STEP = 30, 3.0


def describe_deviance(
    passes: Passes, problem: Problem, point: Point, manifest: Manifest
) -> dict[str, float | None]:
    """Return the summary's deviances of the training rows, in rounds that read no features."""
    family, outputs = problem.family, problem.outputs
    keys = "deviance", "null_deviance", "deviance_explained"
    if not family.is_likelihood:
        return dict.fromkeys(keys)
    classes = max(outputs, 2) * family.classifies
    totals = passes.sum(PlainStatistic(partial(target_totals, family, classes)), np.zeros(1))
    (mass, least, offset), sums = totals[:3], totals[3:].clip(0 if classes else -np.inf)
    has_intercept = problem.objective.intercept
    if not has_intercept:  # the model without features then predicts z = 0, as in NIST and R
        statistic = PlainStatistic(partial(constant_fit, family))
        null = mass * np.log(outputs) if outputs > 1 else passes.sum(statistic, np.zeros(1))[0]
    elif classes and not manifest.schema.has_offsets:
        null = -sums @ np.log(np.where(sums > 0, sums / mass, 1))
    else:
        y, weights = (np.arange(classes), sums) if classes else (sums / mass, np.ones(1))
        null = _least_constant_loss(
            passes, family, family.constant_prediction(y, weights, 1) - offset / mass
        )
    losses = point.value - point.penalty.value(point.theta), null
    deviance, null_deviance = (
        2 * max(loss - least, 0) * manifest.total_weight / mass for loss in losses
    )
    has_spread = null - least > 1e-12 * abs(null) + 1e-26 * (sums @ sums) / mass
    # No constant is best for counts of only 0.
    has_spread &= family.is_quadratic or sums.any() or not has_intercept
    explained = 1 - deviance / null_deviance if has_spread else np.nan
    found = zip(keys, (deviance, null_deviance, explained), strict=True)
    return {key: float(value) if np.isfinite(value) else None for key, value in found}


def _least_constant_loss(passes: Passes, family: Family, intercept: Array) -> float:
    """Find the best intercept's loss by Newton's method, in one round if there are no offsets."""
    statistic, longest, last = PlainStatistic(partial(constant_fit, family)), _LONGEST_STEP, 0.0
    for _ in range(_MOST_STEPS):
        loss, slope, curvature = passes.sum(statistic, intercept)
        if not curvature > 0:
            break
        step = -slope / curvature
        if family.is_quadratic or abs(step) < 1e-3:
            return float(loss + slope * step / 2)
        longest /= 2 if step * last < 0 else 1
        intercept, last = intercept + np.clip(step, -longest, longest), step
    return float(loss)
