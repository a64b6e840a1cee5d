"""The way to the optimum: the search for a penalty, the dispersion, and the solver's steps."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from wgc_mpi.engine.server import Server
from wgc_mpi.fitting.confirmation import Confirmer
from wgc_mpi.fitting.dispersion_choice import DispersionChoice
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.path.search import Search
from wgc_mpi.fitting.penalty_choice import PenaltyChoice
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.families.negative_binomial import NegativeBinomial
from wgc_mpi.rows import Array
from wgc_mpi.runs.checkpoint import Checkpoint
from wgc_mpi.solvers import SOLVERS, STOCHASTIC_SOLVERS
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.solver import Solver
from wgc_mpi.solvers.stopping import StoppingRule, Verdict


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
        self._dispersion = DispersionChoice(passes, setup, start.choices, after_step)
        self._penalty = PenaltyChoice(
            passes, setup, server.console, start.choices, self._after_candidate
        )
        self._is_stepping = False

    @cached_property
    def problem(self) -> Problem:
        """The problem as the checkpoint has it, until `run` has chosen a penalty or dispersion."""
        known = self._dispersion.estimate.dispersion
        family = self._setup.family if known is None else NegativeBinomial(float(known))
        return self._passes.problem(family, self._setup.penalty)

    @property
    def search(self) -> Search | None:
        """The search for a penalty, once one has begun."""
        return self._penalty.search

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
        choices = self._dispersion.saved() | self._penalty.saved()
        return replace(self._start, optimizer_state=state, choices=choices)

    def run(self) -> Verdict:
        """Make the choices that are still open, and then step until the fit should end."""
        setup = self._setup
        dispersion = self._dispersion if setup.estimates_dispersion else None
        if (setup.given.is_search or dispersion) and not self._start.optimizer_state:
            # Wrong numbers could keep these going for very long.
            self._confirmer.check_workers(self.problem)
        if setup.given.is_search:
            self.problem = self._penalty.choose(self.problem, dispersion)
        if dispersion and not dispersion.is_accurate:
            self.problem = dispersion.settle(self.problem, self._warm_start())
            return self._iterate(self._begin(has_new_objective=True))
        return self._iterate(self._begin(has_new_objective=False))

    def _after_candidate(self) -> None:
        self._confirmer.confirm_if_due(self.problem)
        self._after_step()

    def _warm_start(self) -> Array | None:
        theta = self._dispersion.estimate.theta
        return self.search.best_theta if theta is None and self.search else theta

    def _begin(self, has_new_objective: bool) -> Solver:
        """Start the solver. A checkpoint's state is of no use once the objective is another."""
        problem, state = self.problem, self._start.optimizer_state
        solvers = STOCHASTIC_SOLVERS if problem.resampling else SOLVERS
        solver = self.solver = solvers[self._setup.optimizer](problem)
        # The dispersion's turns may have gone so far along a separation that no step shows it.
        may_hide = self._setup.estimates_dispersion and not problem.penalty.restrains_all
        if state and not has_new_objective:
            solver.restore(state, problem.penalty)
        elif (theta := self._warm_start()) is not None and not may_hide:
            solver.start_near(theta)
        else:
            solver.start(problem.within_bounds(solver.first_guess(problem.zeros())))
        solver.iteration = int(state.get("iteration", 0))
        return solver

    def _iterate(self, solver: Solver) -> Verdict:
        given = self._setup.given
        doubts_hessians = self._setup.cluster.scheme.stragglers > 0
        stopping_rule = StoppingRule(self.problem, solver, given.tol, doubts_hessians)
        with self._server.console.progress("training", given.max_iter, "iterations") as progress:
            while True:
                point = solver.point
                detail = f"objective {point.value:.10g}, gradient {point.gradient_norm:.2e}"
                progress.show(solver.iteration, detail)
                if verdict := stopping_rule.verdict():
                    return verdict
                if solver.iteration >= given.max_iter:
                    solver.settle()
                    if self._setup.cluster.scheme.code.exact:
                        solver.check_outcome()
                    return stopping_rule.at_max_iter()
                self._is_stepping = True
                solver.step()
                self._is_stepping = False
                self._confirmer.confirm_if_due(self.problem, solver.point)
                self._after_step()
