"""Dealing the training rows to the folds, so that every fold's model has an optimum."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from wgc_mpi.engine.statistic import PlainStatistic
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.settings import Settings
from wgc_mpi.glm.folds import Folds
from wgc_mpi.rows import Array
from wgc_mpi.solvers.problem import Problem

_NONE = 1e-9  # of a weight, which decoding may leave where there is none


class FoldSplit(NamedTuple):
    """The folds, and sums over their rows on the scale of the objective."""

    folds: Folds
    weights: Array  # of each fold
    least_losses: Array  # of each fold, under a perfect fit
    total_weight: float  # which includes the rows that are never held out
    total_least_loss: float  # likewise
    can_rank: bool  # whether the rows that are held out can tell a good model from a bad one


def split_rows(passes: Passes, problem: Problem, settings: Settings) -> FoldSplit:
    """Deal the rows. A class that one fold would have alone is never held out.

    The model without that fold would give the class a chance that falls for ever, so its loss on
    the fold would show only how long it was trained.
    """
    family, classes = problem.family, max(problem.outputs, 2)

    def totals_of(folds: Folds) -> Array:
        return passes.sum(PlainStatistic(partial(folds.totals, family, classes)), np.zeros(1))

    totals = totals_of(folds := Folds(settings.folds, int(settings.seed)))
    by_class = totals[2:]
    spread_over = (by_class > _NONE * np.abs(by_class).max(axis=1, keepdims=True)).sum(axis=1)
    if (is_lone := spread_over == 1).any():
        kept = tuple(np.flatnonzero(is_lone).tolist())
        totals = totals_of(folds := replace(folds, family=family, kept_classes=kept))
    total = float(totals[0].sum())
    if (totals[0, 1:] < _NONE * total).any():
        raise InputError(f"--folds {folds.count} leaves a fold without any rows: choose fewer")
    # On rows of one class, or on counts of only 0, the most extreme model always looks best.
    can_rank = not is_lone.any() or (spread_over > 1).sum() > family.classifies
    return FoldSplit(folds, totals[0, 1:], totals[1, 1:], total, totals[1].sum(), bool(can_rank))
