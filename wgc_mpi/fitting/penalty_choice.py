"""Choosing the penalty: running the search, repeating it if need be, and warning of its doubts."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from wgc_mpi.console import Console
from wgc_mpi.fitting.dispersion_choice import DispersionChoice
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.path.fold_split import FoldSplit, split_rows
from wgc_mpi.fitting.path.search import EXTREME_ROWS, Search
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.runs.outcome import listed
from wgc_mpi.solvers.problem import Problem

_MOST_SEARCHES, _ROWS_FOR_A_FEATURE = 3, 10


class PenaltyChoice:
    """Finds the best penalty. `after_step` is called after each candidate."""

    def __init__(
        self,
        passes: Passes,
        setup: Setup,
        console: Console,
        saved: Mapping[str, Any],
        after_step: Callable[[], None],
    ) -> None:
        self._passes, self._setup, self._console = passes, setup, console
        self._after_step = after_step
        self.search = Search.restore(saved) if "table" in saved else None

    def saved(self) -> dict[str, Any]:
        """Return what a checkpoint holds of the choice."""
        return vars(self.search) if self.search else {}

    def choose(self, problem: Problem, dispersion: DispersionChoice | None) -> Problem:
        """Return the problem under the best penalty. A `dispersion` is estimated along with it."""
        if dispersion and not (self.search and dispersion.is_past_search):
            search, problem = self._search_with(problem, dispersion)
        elif self.search is None or len(self.search.remaining):
            self._warn_of_kept_rows(split := split_rows(self._passes, problem, self._setup.given))
            search, problem = self._finish_search(problem, split)
        else:
            search = self.search
        problem = _with_strengths(problem, *search.best)
        if search.has_outlier:
            self._console.warn(f"the chosen penalty may be far too strong. {EXTREME_ROWS}")
        if search.was_cut_off:
            self._console.warn(
                "the validation loss still fell at the weakest penalty: the data may need none"
            )
        return problem

    def _search_with(
        self, problem: Problem, dispersion: DispersionChoice
    ) -> tuple[Search, Problem]:
        """Search, and search again while held-out rows contradict the dispersion that was used.

        Losses can be compared only under one dispersion, so the first search starts with a guess.
        """
        passes, setup = self._passes, self._setup
        if self.search is None:
            problem = passes.problem(setup.family, setup.penalty)  # not a half-made guess
            candidates = Search.begin(problem, setup.given).remaining
            may_overfit = problem.costs.rows < _ROWS_FOR_A_FEATURE * problem.width
            strengths = candidates[0 if may_overfit else len(candidates) // 2].tolist()
            problem = dispersion.guess(_with_strengths(problem, *strengths))
        for tries_left in reversed(range(_MOST_SEARCHES)):
            split = split_rows(passes, problem, setup.given)  # its losses follow the dispersion
            search, problem = self._finish_search(problem, split)
            search.require_finite_loss()
            may_change = tries_left > 0 and split.can_rank
            if not (
                other := dispersion.check(problem, split.folds, search.best_thetas, may_change)
            ):
                break
            self.search, problem = None, other
        self._warn_of_kept_rows(split)
        return search, problem

    def _finish_search(self, problem: Problem, split: FoldSplit) -> tuple[Search, Problem]:
        """Try the remaining candidates. The problem comes back with any Hessian that they took."""
        given = self._setup.given
        begun = self.search = self.search or Search.begin(problem, given)
        if not len(begun.remaining):
            return begun, problem
        total = len(begun.table) + len(begun.remaining)
        with self._console.progress("cross-validating", total, "penalties") as progress:
            models = begun.fold_models(self._passes, problem, given, split)
            for self.search in begun.advance(models, given, split):
                l1, l2, _, loss, _ = self.search.table[-1]
                detail = f"l1 {l1:g}, l2 {l2:g}, validation loss {loss:.6g}"
                progress.show(min(len(self.search.table), total), detail)
                self._after_step()
        return self.search, models.problem

    def _warn_of_kept_rows(self, split: FoldSplit) -> None:
        if kept := split.folds.kept_classes:
            rows, labels = "the rows whose target is above 0", self._setup.manifest.schema.labels
            if self._setup.family.classifies and labels:
                rows = f"the rows of the class {listed([labels[number] for number in kept])}"
            outcome = "They stay in every fold's model, and have no say in the choice of penalty"
            if not split.can_rank:
                outcome = "No fold can rank penalties without them, so the strongest is taken"
            self._console.warn(f"{rows} are so few that one fold has them all. {outcome}")


def _with_strengths(problem: Problem, l1: float, l2: float) -> Problem:
    return problem.under(replace(problem.penalty, l1=l1, l2=l2))
