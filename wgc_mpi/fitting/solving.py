"""The two long stages of a fit: choosing its objective, and stepping to the optimum of that."""

from wgc_mpi.console import Console
from wgc_mpi.fitting.confirmation import Auditor
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.recorder import Recorder
from wgc_mpi.fitting.selection.dispersion import is_settled, settle_dispersion, with_dispersion
from wgc_mpi.fitting.selection.penalty import choose_penalty
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.fitting.state import FitState
from wgc_mpi.solvers import SOLVERS, STOCHASTIC_SOLVERS
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.solver import Solver
from wgc_mpi.solvers.stopping import StoppingRule, Verdict


def choose_problem(
    passes: Passes,
    setup: Setup,
    state: FitState,
    auditor: Auditor,
    recorder: Recorder,
    console: Console,
) -> Problem:
    """Return the problem to solve, after choosing any penalty or dispersion that is left open."""
    settings, choices = setup.settings, state.choices
    problem = first = passes.problem(setup.family, setup.penalty)
    if choices.dispersion is not None:
        problem = first = with_dispersion(passes, problem, float(choices.dispersion))

    def after_step() -> None:
        auditor.audit_if_due(first)
        recorder.save_if_due()

    with auditor.explaining_failures(first, state):
        if (settings.is_search or setup.estimates_dispersion) and not state.start.optimizer_state:
            auditor.check_workers(problem)  # wrong numbers could keep these going for very long
        if settings.is_search:
            problem = choose_penalty(passes, problem, setup, choices, console, after_step)
        if setup.estimates_dispersion and not is_settled(choices, settings.tol):
            problem = settle_dispersion(passes, problem, setup, choices, after_step)
            state.has_new_objective = True
    return problem


def solve(
    problem: Problem,
    setup: Setup,
    state: FitState,
    auditor: Auditor,
    recorder: Recorder,
    console: Console,
) -> tuple[Solver, Verdict]:
    """Start the solver, and step until the stopping rule or `max_iter` ends the fit."""
    settings = setup.settings
    with auditor.explaining_failures(problem, state):
        solver = _start_solver(problem, setup, state)
        stopping_rule = StoppingRule(problem, solver, settings.tol, setup.scheme.stragglers > 0)
        is_rough = False
        with console.progress("training", settings.max_iter, "iterations") as progress:
            while True:
                if not is_rough and (reason := solver.why_rough()):
                    is_rough = True
                    console.say(f"hessian: {solver.hessian}, which is rough, as {reason}")
                point = solver.point
                detail = f"objective {point.value:.10g}, gradient {point.gradient_norm:.2e}"
                progress.show(solver.iteration, detail)
                if verdict := stopping_rule.verdict():
                    return solver, verdict
                if solver.iteration >= settings.max_iter:
                    solver.settle()
                    if setup.is_exact:
                        solver.check_outcome()
                    return solver, stopping_rule.at_max_iter()
                state.is_in_step = True
                solver.step()
                state.is_in_step = False
                auditor.audit_if_due(problem, solver.point)
                recorder.save_if_due()


def _start_solver(problem: Problem, setup: Setup, state: FitState) -> Solver:
    """Start from the checkpoint, or from where the choices have ended, or else from a guess."""
    saved, theta = state.start.optimizer_state, state.choices.warm_start
    solvers = STOCHASTIC_SOLVERS if problem.resampling else SOLVERS
    solver = state.solver = solvers[setup.optimizer](problem)
    # The dispersion's turns may have gone so far along a separation that no step shows it.
    may_hide_separation = setup.estimates_dispersion and not problem.penalty.restrains_all
    if saved and not state.has_new_objective:
        solver.restore(saved, problem.penalty)
    elif theta is not None and not may_hide_separation:
        solver.start_near(theta)
    else:
        solver.start(problem.within_bounds(solver.first_guess(problem.zeros())))
    solver.iteration = int(saved.get("iteration", 0))
    return solver
