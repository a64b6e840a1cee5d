"""The way to the optimum: the search for a penalty, the dispersion, and the solver's steps."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

from wgc_mpi.engine.server import Server
from wgc_mpi.fitting.confirmation import Confirmer
from wgc_mpi.fitting.dispersion import estimate_dispersion, least_dispersion
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.path.search import EXTREME_ROWS, Search
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.families.negative_binomial import NegativeBinomial
from wgc_mpi.runs.checkpoint import Checkpoint
from wgc_mpi.solvers import SOLVERS, STOCHASTIC_SOLVERS
from wgc_mpi.solvers.referee import Referee, Verdict
from wgc_mpi.solvers.solver import Solver

_ROUGH_DISPERSION, _TIGHTEST_DISPERSION = 1e-3, 1e-8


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
            self.search = Search(*(start.choices[field.name] for field in fields(Search)))
        self._estimate = {n: a for n, a in start.choices.items() if n in ("dispersion", "theta")}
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
        if setup.estimates_dispersion and not self._start.optimizer_state:
            self._estimate_dispersion(max(setup.given.tol / 10, _TIGHTEST_DISPERSION))
        return self._iterate(self._begin())

    def _choose_penalty(self) -> None:
        passes, given = self._passes, self._setup.given
        if self.search is None and self._setup.estimates_dispersion:
            # Losses can be compared only under one dispersion, which a middling penalty gives.
            candidates = Search.begin(passes, given).remaining
            self._take_penalty(*candidates[len(candidates) // 2].tolist())
            self._estimate_dispersion(_ROUGH_DISPERSION)
            self._estimate.pop("theta")
        search = self.search = self.search or Search.begin(passes, given)
        total = len(search.table) + len(search.remaining)
        with self._server.console.progress("cross-validating", total, "penalties") as progress:
            for self.search in search.advance(passes, given):
                l1, l2, _, loss, _ = self.search.table[-1]
                detail = f"l1 {l1:g}, l2 {l2:g}, validation loss {loss:.6g}"
                progress.show(len(self.search.table), detail)
                if self._server.late_checks.has_doubt:
                    self._confirmer.check_workers()
                    self._server.late_checks.stop()
                self._after_step()
        self._take_penalty(*self.search.best)
        if self.search.has_outlier:
            self._server.console.warn(f"the chosen penalty may be far too strong. {EXTREME_ROWS}")

    def _take_penalty(self, l1: float, l2: float) -> None:
        self._passes.aim_at(self._passes.problem.family, replace(self._setup.penalty, l1=l1, l2=l2))

    def _warm_start(self) -> Any:
        return self._estimate.get("theta", self.search and self.search.best_theta)

    def _estimate_dispersion(self, goal: float) -> None:
        passes, least = self._passes, least_dispersion(self._setup.manifest.target_range[1])
        for theta in estimate_dispersion(passes, self._warm_start(), least, goal):
            self._estimate = {"dispersion": passes.problem.family.parameter, "theta": theta}
            self._after_step()

    def _begin(self) -> Solver:
        problem = self._passes.problem
        solvers = STOCHASTIC_SOLVERS if problem.resampling else SOLVERS
        solver = self.solver = solvers[self._setup.optimizer](problem)
        if self._start.optimizer_state:
            solver.restore(self._start.optimizer_state, problem.penalty)
        elif (theta := self._warm_start()) is not None:
            solver.start_near(theta)
        else:
            solver.start(problem.within_bounds(solver.first_guess(problem.zeros())))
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
