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
from wgc_mpi.fitting.settings import Settings
from wgc_mpi.glm.folds import Folds
from wgc_mpi.rows import Array

# A fold's model only has to rank the penalties, so it may be so many times `tol` from its optimum.
_SLACK, _LOOSEST = 5000, 5e-3
_RISES = 3  # in a row, after which `auto` goes no further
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
        return float(row[_L1]), float(row[_L2])

    def rows(self, final_theta: Array) -> list[dict[str, Any]]:
        names, table = (
            ("l1", "l2", "nonzeros", "validation_loss", "validation_se"),
            self.table.copy(),
        )
        table[self._best_row, _NONZEROS] = np.count_nonzero(final_theta[:, :-1])
        rows = [[value if np.isfinite(value) else None for value in row] for row in table.tolist()]
        return [
            dict(zip(names, row, strict=True)) | {"nonzeros": int(row[_NONZEROS] or 0)}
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
            with np.errstate(over="ignore", invalid="ignore"):
                losses = (left_out[: folds.count] - least) / weights
                mean = np.average(losses, weights=weights)
                error = np.sqrt(
                    np.average((losses - mean) ** 2, weights=weights) / (folds.count - 1)
                )
            row = (
                l1,
                l2,
                np.count_nonzero(theta[:, :-1]),
                mean if np.isfinite(mean) else np.inf,
                error,
            )
            search = Search(
                search.remaining[1:],
                np.vstack([search.table, np.array(row)]),
                thetas,
                search.best_theta,
            )
            if search._best_row == len(search.table) - 1:
                search = replace(search, best_theta=theta)
            yield (search := search._without_hopeless(given))

    @property
    def _best_row(self) -> int:
        return int(self.table[:, _LOSS].argmin())

    def _without_hopeless(self, given: Settings) -> "Search":
        """Weak penalties are the slowest to fit, so `auto` ends once the folds clearly overfit."""
        table, remaining = self.table, self.remaining
        is_l1_fixed = np.ndim(given.l1) == 0 and given.l1 != "auto"
        moving, fixed = (given.l2, _L1) if is_l1_fixed else (given.l1, _L2)
        line = table[table[:, fixed] == table[-1, fixed]]
        best, last = line[line[:, _LOSS].argmin()], line[-_RISES - 1 :, _LOSS]
        is_rising = len(last) > _RISES and (last[1:] > last[:-1]).all()
        is_far = last[-1] > best[_LOSS] + max(best[_ERROR], 0.01 * abs(best[_LOSS]))
        if moving == "auto" and is_rising and is_far:
            return replace(self, remaining=remaining[remaining[:, fixed] != table[-1, fixed]])
        return self
