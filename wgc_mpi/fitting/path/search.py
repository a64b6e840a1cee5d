"""The search: each candidate is fitted on all folds, from where the last one ended."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from wgc_mpi.engine.statistic import PlainStatistic
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.path.gram_folds import GramFolds
from wgc_mpi.fitting.path.grid import candidates
from wgc_mpi.fitting.path.newton_folds import NewtonFolds
from wgc_mpi.fitting.settings import Settings, is_choice
from wgc_mpi.glm.folds import Folds
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array
from wgc_mpi.runs.coefficients import PATH_COLUMNS
from wgc_mpi.solvers.problem import Problem

# A fold's model only has to rank the penalties, so it may be so many times `tol` from its optimum.
_SLACK, _LOOSEST = 5000, 5e-3
# `auto` may end after so many rises in a row, with so small a share of the loss on training rows.
_RISES, _BY_HEART = 3, 0.25
_OUTLIER = 100  # times the best loss, which overfitting alone hardly explains
EXTREME_ROWS = (
    "Some held-out rows are predicted wildly: look for extreme values of the features, such as a "
    "code for a missing number"
)
_L1, _L2, _NONZEROS, _LOSS, _ERROR = range(5)


@dataclass(frozen=True)
class Search:
    """How far it has come. A checkpoint holds these arrays."""

    remaining: Array  # the candidates, as rows (l1, l2)
    table: Array  # a row for each that is done, with the columns of `path.csv`
    thetas: Array  # of the folds, where the next candidate starts
    best_theta: Array  # near the optimum of all rows, under the best penalty so far

    @classmethod
    def begin(cls, passes: Passes, given: Settings) -> "Search":
        problem = passes.problem
        start = problem.within_bounds(problem.small_sample().constant_model())
        remaining = candidates(problem, given.l1, given.l2, start)
        # Zeros cannot be averaged over the folds, so they take one more model, of all rows.
        models = given.folds + bool(remaining[:, _L1].any() or problem.penalty.has_bounds)
        return cls(remaining, np.empty((0, 5)), np.tile(start, (models, 1, 1)), start)

    @property
    def best(self) -> tuple[float, float]:
        """The l1 and the l2 with the least validation loss."""
        row = self.table[self._best_row]
        if not np.isfinite(row[_LOSS]):
            raise InputError(f"no penalty has a finite validation loss. {EXTREME_ROWS}")
        return float(row[_L1]), float(row[_L2])

    @property
    def has_outlier(self) -> bool:
        """Whether one fold's loss explodes under a weaker penalty than the best."""
        best, *weaker = self.table[self._best_row :]
        return any(
            not (row[_LOSS] <= _OUTLIER * abs(best[_LOSS]) or row[_ERROR] < 0.9 * row[_LOSS])
            for row in weaker
        )

    def rows(self, final_theta: Array) -> list[dict[str, Any]]:
        table = self.table.copy()
        table[self._best_row, _NONZEROS] = np.count_nonzero(final_theta[:, :-1])
        rows = np.where(np.isfinite(table), table, np.array(None)).tolist()
        return [
            dict(zip(PATH_COLUMNS, row, strict=True)) | {"nonzeros": int(row[_NONZEROS])}
            for row in rows
        ]

    def advance(self, passes: Passes, given: Settings) -> Iterator["Search"]:
        """After each of the remaining candidates."""
        if not len(self.remaining):
            return
        problem, folds = passes.problem, Folds(given.folds, int(given.seed))
        weights, least = passes.sum(
            PlainStatistic(partial(folds.totals, problem.family)), np.zeros(1)
        )
        if (weights < 1e-9 * weights.sum()).any():
            raise InputError(f"--folds {folds.count} leaves a fold without any rows: choose fewer")
        boosts = np.append(1 / (1 - weights / weights.sum()), 1)[: len(self.thetas)]
        kind = GramFolds if GramFolds.suits(problem, folds.count) else NewtonFolds
        models = kind(passes, folds, boosts, min(_SLACK * given.tol or _LOOSEST, _LOOSEST))
        search = self
        while len(search.remaining):
            l1, l2 = search.remaining[0].tolist()
            thetas, left_out = models.fit(replace(problem.penalty, l1=l1, l2=l2), search.thetas)
            theta = thetas[-1] if len(thetas) > folds.count else thetas.mean(axis=0)
            score = _mean_and_error(left_out[: folds.count] - least, weights)
            row = np.array([l1, l2, np.count_nonzero(theta[:, :-1]), *score])
            table = np.vstack([search.table, row])
            search = Search(search.remaining[1:], table, thetas, search.best_theta)
            if search._best_row == len(table) - 1:
                search = replace(search, best_theta=theta)
            weaker, best = search._weaker_if_overfitting(given), table[search._best_row, _LOSS:]
            if weaker.any() and _has_learnt_by_heart(problem, theta, least.sum(), *best):
                search = replace(search, remaining=search.remaining[~weaker])
            yield search

    @property
    def _best_row(self) -> int:
        return int(self.table[:, _LOSS].argmin())

    def _weaker_if_overfitting(self, given: Settings) -> Array:
        """Which of the remaining `auto` may skip, as weak penalties are the slowest to fit."""
        table = self.table
        moving, fixed = (given.l1, _L2) if is_choice(given.l1) else (given.l2, _L1)
        line = table[table[:, fixed] == table[-1, fixed]]
        best, last = line[line[:, _LOSS].argmin()], line[-_RISES - 1 :, _LOSS]
        is_rising = len(last) > _RISES and (last[1:] > last[:-1]).all()
        is_far = last[-1] > best[_LOSS] + max(best[_ERROR], 0.01 * abs(best[_LOSS]))
        is_over = moving == "auto" and is_rising and is_far
        return is_over & (self.remaining[:, fixed] == table[-1, fixed])


def _mean_and_error(sums: Array, weights: Array) -> tuple[float, float]:
    """Of the folds' mean losses."""
    with np.errstate(over="ignore", invalid="ignore"):
        mean = sums.sum() / weights.sum()
        variance = np.average((sums / weights - mean) ** 2, weights=weights) / (len(sums) - 1)
    return mean if np.isfinite(mean) else np.inf, variance**0.5


def _has_learnt_by_heart(
    problem: Problem, theta: Array, least: float, validation_loss: float, error: float
) -> bool:
    """Whether the training rows have so little loss left that no effect can be hidden in it.

    A rising validation loss is no proof: noise overfits before a penalty lets go of a feature in
    small units, or of the difference of two that are alike.
    """
    units, sample = problem.units, problem.small_sample()
    point, mass = problem.under(Penalty()).objective(theta), sample.weights.sum()
    down, up = problem.penalty.leeway(theta, past_zero=True)
    gradient = units.centred_gradient(point.gradient)
    slopes = gradient * units.inverse_spread * (np.where(gradient > 0, down, up) != 0) / mass
    best_single_gain = (slopes**2 / sample.mean_curvatures(theta)[:, None]).max() / 2
    return (point.value - least) / mass < _BY_HEART * validation_loss and best_single_gain < error
