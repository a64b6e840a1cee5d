"""The way to the optimum: the search for a penalty, the dispersion, and the solver's steps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from wgc_mpi.engine.server import Server
from wgc_mpi.fitting.confirmation import Confirmer
from wgc_mpi.fitting.dispersion import (
    ROUGH,
    TIGHTEST,
    estimate_dispersion,
    held_out_dispersion,
    least_dispersion,
)
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.path.fold_split import FoldSplit, split_rows
from wgc_mpi.fitting.path.search import EXTREME_ROWS, Search
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.families.negative_binomial import NegativeBinomial
from wgc_mpi.runs.checkpoint import Checkpoint
from wgc_mpi.runs.outcome import listed
from wgc_mpi.solvers import SOLVERS, STOCHASTIC_SOLVERS
from wgc_mpi.solvers.referee import Referee, Verdict
from wgc_mpi.solvers.solver import Solver

_MOST_SEARCHES, _ROWS_FOR_A_FEATURE = 3, 10
_LEEWAY = 1.5  # the factor by which two dispersions may differ in the variance that they give
# The estimate, the coefficients of its last turn, its floor, and the accuracy that it has reached.
_OF_DISPERSION = "dispersion", "theta", "least", "goal"


class Course:
    """One try, from a checkpoint. `after_step` is called wherever another one could be saved."""

    def __init__(
        self,
        passes: Passes,
        setup: Setup,
        server: Server,
        confirmer: Confirmer,
        start: Checkpoint,
        after_step: Callable[[], None],
    ) -> None:
        self._passes, self._setup, self._server = passes, setup, server
        self._confirmer, self._start, self._after_step = confirmer, start, after_step
        self.solver: Solver | None = None
        self.search: Search | None = None
        if "table" in start.choices:
            self.search = Search.restore(start.choices)
        self._estimate = {n: a for n, a in start.choices.items() if n in _OF_DISPERSION}
        self._is_stepping = False

    @property
    def iteration(self) -> int:
        """The one that a round now belongs to."""
        return self.solver.iteration + self._is_stepping if self.solver else 0

    @property
    def has_progress(self) -> bool:
        is_searching = self.search is not None and len(self.search.table) > 0
        return bool(self.solver and self.solver.iteration) or is_searching

    def describe_position(self) -> str:
        if self.search and len(self.search.remaining):
            return f"after {len(self.search.table)} penalties"
        return f"at iteration {self.solver.iteration if self.solver else 0}"

    def checkpoint(self) -> Checkpoint:
        solver, state = self.solver, self._start.optimizer_state
        state = solver.state() if solver and solver.has_started else state
        choices: dict[str, Any] = self._estimate | (vars(self.search) if self.search else {})
        return replace(self._start, optimizer_state=state, choices=choices)

    def run(self) -> Verdict:
        setup, passes = self._setup, self._passes
        family = setup.family
        if "dispersion" in self._estimate:
            family = NegativeBinomial(float(self._estimate["dispersion"]))
        passes.aim_at(family, setup.penalty)
        passes.known_hessian = None  # an earlier try's may hold wrong numbers
        if (
            setup.given.is_search or setup.estimates_dispersion
        ) and not self._start.optimizer_state:
            self._confirmer.check_workers()  # wrong numbers could keep these going for very long
        if setup.given.is_search:
            self._choose_penalty()
        goal = max(setup.given.tol / 10, TIGHTEST)
        if setup.estimates_dispersion and goal < self._estimate.get("goal", np.inf):
            self._estimate_dispersion(goal)
            self._estimate["goal"] = goal
            return self._iterate(self._begin(is_aimed_anew=True))
        return self._iterate(self._begin(is_aimed_anew=False))

    def _choose_penalty(self) -> None:
        """Search, and search again while held-out rows contradict the dispersion that was used."""
        passes, given, console = self._passes, self._setup.given, self._server.console
        is_open = self._setup.estimates_dispersion and not (
            self._start.optimizer_state or {"least", "theta"} & self._estimate.keys()
        )
        if is_open and self.search is None:
            self._guess_dispersion()
        if is_open or self.search is None or len(self.search.remaining):
            split = split_rows(passes, given)
            self._warn_of_kept_classes(split.folds.kept_classes)
            self._search(split)
            for tries_left in reversed(range(_MOST_SEARCHES * is_open)):
                if self._check_dispersion(split, may_change=tries_left > 0):
                    break
                self.search = None
                self._search(split)
        assert self.search
        self._take_penalty(*self.search.best)
        if self.search.has_outlier:
            console.warn(f"the chosen penalty may be far too strong. {EXTREME_ROWS}")
        if self.search.was_cut_off:
            console.warn(
                "the validation loss still fell at the weakest penalty: the data may need none"
            )

    def _search(self, split: FoldSplit) -> None:
        passes, given = self._passes, self._setup.given
        search = self.search = self.search or Search.begin(passes, given)
        if not len(search.remaining):
            return
        total = len(search.table) + len(search.remaining)
        with self._server.console.progress("cross-validating", total, "penalties") as progress:
            for self.search in search.advance(passes, given, split):
                l1, l2, _, loss, _ = self.search.table[-1]
                detail = f"l1 {l1:g}, l2 {l2:g}, validation loss {loss:.6g}"
                progress.show(min(len(self.search.table), total), detail)
                if self._server.late_checks.has_doubt:
                    self._confirmer.check_workers()
                    self._server.late_checks.stop()
                self._after_step()

    def _warn_of_kept_classes(self, kept: tuple[int, ...]) -> None:
        labels = self._setup.manifest.schema.labels or []
        if kept:
            rows = "the rows whose target is above 0"
            if self._setup.family.classifies:
                rows = f"the rows of the class {listed([labels[number] for number in kept])}"
            self._server.console.warn(
                f"{rows} are so few that one fold has them all. They stay in every fold's model, "
                "and have no say in the choice of the penalty"
            )

    def _guess_dispersion(self) -> None:
        """Losses can be compared only under one dispersion, so the search starts with a guess."""
        problem = self._passes.problem
        candidates = Search.begin(self._passes, self._setup.given).remaining
        may_overfit = problem.costs.rows < _ROWS_FOR_A_FEATURE * problem.width
        self._take_penalty(*candidates[0 if may_overfit else len(candidates) // 2].tolist())
        self._estimate_dispersion(ROUGH)
        self._estimate.pop("theta")

    def _check_dispersion(self, split: FoldSplit, may_change: bool) -> bool:
        """Tell whether the search stands, and if so keep the final estimate near its dispersion."""
        assert self.search
        passes, problem = self._passes, self._passes.problem
        self.search.require_finite_loss()
        used, sample = problem.family.parameter, problem.small_sample()
        found = held_out_dispersion(passes, split.folds, self.search.best_thetas, self._least)
        # The variance is mean^2 (1 / mean + A), so A matters only beside the first term.
        poisson = 1 / (np.average(sample.targets, weights=sample.weights) or 1)
        if may_change and not 1 / _LEEWAY < (poisson + found) / (poisson + used) < _LEEWAY:
            self._estimate = {"dispersion": found}
            passes.aim_at(NegativeBinomial(found), problem.penalty)
            return False
        self._estimate["least"] = max((poisson + min(used, found)) / _LEEWAY - poisson, self._least)
        return True

    @property
    def _least(self) -> float:
        return float(
            self._estimate.get("least", least_dispersion(self._setup.manifest.target_range[1]))
        )

    def _take_penalty(self, l1: float, l2: float) -> None:
        self._passes.aim_at(self._passes.problem.family, replace(self._setup.penalty, l1=l1, l2=l2))

    def _warm_start(self) -> Any:
        return self._estimate.get("theta", self.search and self.search.best_theta)

    def _estimate_dispersion(self, goal: float) -> None:
        for theta in estimate_dispersion(self._passes, self._warm_start(), self._least, goal):
            self._estimate |= {"dispersion": self._passes.problem.family.parameter, "theta": theta}
            self._after_step()

    def _begin(self, is_aimed_anew: bool) -> Solver:
        """Start the solver. A checkpoint's state is of no use once the objective is another."""
        problem, state = self._passes.problem, self._start.optimizer_state
        solvers = STOCHASTIC_SOLVERS if problem.resampling else SOLVERS
        solver = self.solver = solvers[self._setup.optimizer](problem)
        # The dispersion's turns may have gone so far along a separation that no step shows it.
        may_hide = self._setup.estimates_dispersion and not problem.penalty.restrains_all
        if state and not is_aimed_anew:
            solver.restore(state, problem.penalty)
        elif (theta := self._warm_start()) is not None and not may_hide:
            solver.start_near(theta)
        else:
            solver.start(problem.within_bounds(solver.first_guess(problem.zeros())))
        solver.iteration = int(state.get("iteration", 0))
        return solver

    def _iterate(self, solver: Solver) -> Verdict:
        given, passes = self._setup.given, self._passes
        is_wary = self._setup.cluster.scheme.stragglers > 0
        referee = Referee(passes.problem, solver, given.tol, passes, is_wary)
        with self._server.console.progress("training", given.max_iter, "iterations") as progress:
            while True:
                point = solver.point
                detail = f"objective {point.value:.10g}, gradient {point.gradient_norm:.2e}"
                progress.show(solver.iteration, detail)
                if verdict := referee.verdict():
                    return verdict
                if solver.iteration >= given.max_iter:
                    solver.settle()
                    if self._setup.cluster.scheme.code.exact:
                        solver.check_outcome()
                    return referee.at_max_iter()
                self._is_stepping = True
                solver.step()
                self._is_stepping = False
                self._confirmer.look(solver.point)
                self._after_step()
