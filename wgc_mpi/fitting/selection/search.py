"""The search: each candidate is fitted on all folds, from where the last one ended."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.selection.dual_folds import DualFolds
from wgc_mpi.fitting.selection.ending import MOST_VALUES, has_turned, hides_an_effect, is_falling
from wgc_mpi.fitting.selection.fold_models import FoldModels
from wgc_mpi.fitting.selection.fold_split import FoldSplit
from wgc_mpi.fitting.selection.gram_folds import GramFolds
from wgc_mpi.fitting.selection.grid import candidates, next_weaker
from wgc_mpi.fitting.selection.newton_folds import NewtonFolds
from wgc_mpi.fitting.selection.screened_folds import ScreenedFolds
from wgc_mpi.fitting.selection.thin_rows import is_thin
from wgc_mpi.fitting.settings import Settings, is_choice
from wgc_mpi.rows import Array
from wgc_mpi.runs.coefficients import PATH_COLUMNS
from wgc_mpi.solvers.problem import Problem

# A fold's model only has to rank the penalties, so it may be so many times `tol` from its optimum.
_SLACK, _LOOSEST = 5000, 5e-3
_OUTLIER = 100  # times the best loss, which overfitting alone hardly explains
EXTREME_ROWS = (
    "Some held-out rows are predicted wildly: look for extreme values of the features, such as a "
    "code for a missing number"
)
_L1, _L2, _NONZEROS, _LOSS, _ERROR = range(5)


@dataclass(frozen=True)
class PenaltySearch:
    """The state of a search for the penalty. A checkpoint holds these arrays."""

    remaining: Array  # the candidates, as rows (l1, l2)
    table: Array  # a row for each that is done, with the columns of `path.csv`
    thetas: Array  # of the folds, where the next candidate starts
    best_theta: Array  # near the optimum of all rows, under the best penalty so far
    best_thetas: Array  # of the folds, under that penalty

    @classmethod
    def begin(cls, problem: Problem, settings: Settings) -> "PenaltySearch":
        """Lay out the candidates, and start every fold from the model without features."""
        start = problem.within_bounds(problem.small_sample().constant_model())
        remaining = candidates(problem, settings.l1, settings.l2, start)
        # Zeros cannot be averaged over the folds, so they take one more model, of all rows.
        models = settings.folds + bool(remaining[:, _L1].any() or problem.penalty.has_bounds)
        thetas = np.tile(start, (models, 1, 1))
        return cls(remaining, np.empty((0, 5)), thetas, start, thetas)

    @classmethod
    def restore(cls, saved: Mapping[str, Array]) -> "PenaltySearch":
        """Go on from a checkpoint. That of an earlier release lacks the folds' best models."""
        saved = {"best_thetas": np.tile(saved["best_theta"], (len(saved["thetas"]), 1, 1)), **saved}
        return cls(*(saved[field.name] for field in fields(cls)))

    @property
    def was_cut_off(self) -> bool:
        """Whether the validation loss was still falling after the most penalties of one search."""
        return len(self.table) >= MOST_VALUES and is_falling(self.table[:, _LOSS])

    @property
    def best(self) -> tuple[float, float]:
        """The l1 and the l2 with the least validation loss."""
        self.require_finite_loss()
        row = self.table[self._best_row]
        return float(row[_L1]), float(row[_L2])

    def require_finite_loss(self) -> None:
        """Raise an error if no penalty gave a model that can be scored."""
        if not np.isfinite(self.table[self._best_row, _LOSS]):
            raise InputError(f"no penalty has a finite validation loss. {EXTREME_ROWS}")

    @property
    def has_outlier(self) -> bool:
        """Whether one fold's loss explodes under a weaker penalty than the best."""
        best, *weaker = self.table[self._best_row :]
        return any(
            not (row[_LOSS] <= _OUTLIER * abs(best[_LOSS]) or row[_ERROR] < 0.9 * row[_LOSS])
            for row in weaker
        )

    def rows(self, final_theta: Array) -> list[dict[str, Any]]:
        """Return the rows of `path.csv`. The best one counts the final model's nonzeros."""
        table = self.table.copy()
        table[self._best_row, _NONZEROS] = np.count_nonzero(final_theta[:, :-1])
        rows = np.where(np.isfinite(table), table, np.array(None)).tolist()
        return [
            dict(zip(PATH_COLUMNS, row, strict=True)) | {"nonzeros": int(row[_NONZEROS])}
            for row in rows
        ]

    def fold_models(
        self, passes: Passes, problem: Problem, settings: Settings, split: FoldSplit
    ) -> FoldModels:
        """Return the quickest way to fit this problem's folds."""
        goal = min(_SLACK * settings.tol or _LOOSEST, _LOOSEST)
        l1, l2 = np.vstack([self.table[:, :2], self.remaining]).T
        kind: type[FoldModels] = NewtonFolds
        if GramFolds.suits(problem, split.folds.count):
            kind = GramFolds
        elif is_thin(problem) and l1.any():
            kind = ScreenedFolds
        elif is_thin(problem) and l2.all() and DualFolds.suits(problem):
            kind = DualFolds
        return kind(passes, problem, split, len(self.thetas), goal)

    def try_next(self, models: FoldModels, settings: Settings, split: FoldSplit) -> "PenaltySearch":
        """Fit the first remaining candidate on all folds, and return the search after it."""
        problem, folds = models.problem, split.folds.count
        l1, l2 = self.remaining[0].tolist()
        thetas, left_out = models.fit(replace(problem.penalty, l1=l1, l2=l2), self.thetas)
        theta = thetas[-1] if len(thetas) > folds else thetas.mean(axis=0)
        score = _mean_and_error(left_out[:folds] - split.least_losses, split.weights)
        row = np.array([l1, l2, np.count_nonzero(theta[:, :-1]), *score])
        table = np.vstack([self.table, row])
        search = replace(self, remaining=self.remaining[1:], table=table, thetas=thetas)
        if search._best_row == len(table) - 1:
            search = replace(search, best_theta=theta, best_thetas=thetas)
        ahead = search._to_try(problem, settings, theta) if split.can_rank else np.empty((0, 2))
        return replace(search, remaining=ahead)

    def describe_last(self) -> str:
        """Say which candidate was tried last, and with what loss."""
        l1, l2, _, loss, _ = self.table[-1]
        return f"l1 {l1:g}, l2 {l2:g}, validation loss {loss:.6g}"

    @property
    def _best_row(self) -> int:
        return int(self.table[:, _LOSS].argmin())

    def _to_try(self, problem: Problem, settings: Settings, theta: Array) -> Array:
        """Return the remaining candidates: fewer or more, if `auto` should end sooner or later."""
        table, remaining = self.table, self.remaining
        moving, fixed = (_L1, _L2) if is_choice(settings.l1) else (_L2, _L1)
        line, is_ahead = (
            table[table[:, fixed] == table[-1, fixed]],
            remaining[:, fixed] == table[-1, fixed],
        )
        if (settings.l1, settings.l2)[moving] == "auto":
            if not is_ahead.any() and is_falling(line[:, _LOSS]) and len(line) < MOST_VALUES:
                weaker = line[-1, :2].copy()
                weaker[moving] = next_weaker(line[:, moving])
                return np.vstack([weaker, remaining])
            is_past = is_ahead.any() and has_turned(line[:, _LOSS], line[:, _ERROR])
            if is_past and not hides_an_effect(problem, theta, table[self._best_row, _ERROR]):
                remaining = remaining[~is_ahead]
        if not len(remaining) and moving == _L1 and settings.l2 == "auto":
            ridges = np.unique(table[:, _L2])[::-1]
            losses = np.array([table[table[:, _L2] == l2, _LOSS].min() for l2 in ridges])
            if is_falling(losses) and len(ridges) < MOST_VALUES / 4:
                return np.column_stack([line[:, _L1], np.full(len(line), next_weaker(ridges))])
        return remaining


def _mean_and_error(sums: Array, weights: Array) -> tuple[float, float]:
    """Return the weighted mean of the folds' mean losses, and its standard error."""
    with np.errstate(over="ignore", invalid="ignore"):
        mean = sums.sum() / weights.sum()
        variance = np.average((sums / weights - mean) ** 2, weights=weights) / (len(sums) - 1)
    return mean if np.isfinite(mean) else np.inf, variance**0.5
