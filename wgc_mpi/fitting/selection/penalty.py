"""Choosing the penalty: running the search, repeating it if need be, and warning of its doubts."""

from collections.abc import Callable
from dataclasses import replace

from wgc_mpi.console import Console
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.selection.choices import Choices
from wgc_mpi.fitting.selection.dispersion import guess_dispersion, revise_dispersion
from wgc_mpi.fitting.selection.fold_split import FoldSplit, split_rows
from wgc_mpi.fitting.selection.search import EXTREME_ROWS, PenaltySearch
from wgc_mpi.fitting.settings import Settings
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.runs.outcome import listed
from wgc_mpi.solvers.problem import Problem

_MOST_SEARCHES, _ROWS_FOR_A_FEATURE = 3, 10


def choose_penalty(
    passes: Passes,
    problem: Problem,
    setup: Setup,
    choices: Choices,
    console: Console,
    after_step: Callable[[], None],
) -> Problem:
    """Return the problem under the best penalty. `after_step` is called after each candidate."""
    absorption = problem.absorption  # which is of all rows, and of no fold
    problem = replace(problem, absorption=None)
    search, is_checked = choices.search, choices.least is not None or choices.theta is not None
    if setup.estimates_dispersion and not (search and is_checked):
        problem = _search_with_dispersion(passes, problem, setup, choices, console, after_step)
    elif not search or len(search.remaining):
        split = split_rows(passes, problem, setup.settings)
        _warn_of_kept_rows(console, setup, split)
        problem = _search(passes, problem, setup.settings, split, choices, console, after_step)
    search = choices.search
    assert search is not None
    problem = replace(_with_strengths(problem, *search.best), absorption=absorption)
    if search.has_outlier:
        console.warn(f"the chosen penalty may be far too strong. {EXTREME_ROWS}")
    if search.was_cut_off:
        console.warn(
            "the validation loss still fell at the weakest penalty: the data may need none"
        )
    return problem


def _search(
    passes: Passes,
    problem: Problem,
    settings: Settings,
    split: FoldSplit,
    choices: Choices,
    console: Console,
    after_step: Callable[[], None],
) -> Problem:
    """Try the remaining candidates. The problem comes back with any Hessian that they took."""
    search = choices.search = choices.search or PenaltySearch.begin(problem, settings)
    if not len(search.remaining):
        return problem
    total = len(search.table) + len(search.remaining)
    with console.progress("cross-validating", total, "penalties") as progress:
        models = search.fold_models(passes, problem, settings, split)
        while len(search.remaining):
            search = choices.search = search.try_next(models, settings, split)
            progress.show(min(len(search.table), total), search.describe_last())
            after_step()
    return models.problem


def _search_with_dispersion(
    passes: Passes,
    problem: Problem,
    setup: Setup,
    choices: Choices,
    console: Console,
    after_step: Callable[[], None],
) -> Problem:
    """Search, and search again while held-out rows contradict the dispersion that was used.

    Losses can be compared only under one dispersion, so the first search starts with a guess.
    """
    if not choices.search:
        problem = passes.problem(setup.family, setup.penalty)  # not a half-made guess
        candidates = PenaltySearch.begin(problem, setup.settings).remaining
        may_overfit = problem.costs.rows < _ROWS_FOR_A_FEATURE * problem.width
        strengths = candidates[0 if may_overfit else len(candidates) // 2].tolist()
        problem = _with_strengths(problem, *strengths)
        problem = guess_dispersion(passes, problem, setup, choices, after_step)
    for tries_left in reversed(range(_MOST_SEARCHES)):
        split = split_rows(passes, problem, setup.settings)  # its losses follow the dispersion
        problem = _search(passes, problem, setup.settings, split, choices, console, after_step)
        may_change = tries_left > 0 and split.can_rank
        revised = revise_dispersion(passes, problem, setup, choices, split.folds, may_change)
        if not revised:
            break
        choices.search, problem = None, revised
    _warn_of_kept_rows(console, setup, split)
    return problem


def _warn_of_kept_rows(console: Console, setup: Setup, split: FoldSplit) -> None:
    if kept := split.folds.kept_classes:
        rows, labels = "the rows whose target is above 0", setup.schema.labels
        if setup.family.classifies and labels:
            rows = f"the rows of the class {listed([labels[number] for number in kept])}"
        outcome = "They stay in every fold's model, and have no say in the choice of penalty"
        if not split.can_rank:
            outcome = "No fold can rank penalties without them, so the strongest is taken"
        console.warn(f"{rows} are so few that one fold has them all. {outcome}")


def _with_strengths(problem: Problem, l1: float, l2: float) -> Problem:
    return problem.under(replace(problem.penalty, l1=l1, l2=l2))
