"""Rank 0's side of a fit, from a dataset and settings to a model and its summary."""

import contextlib
import time
from dataclasses import replace

import numpy as np

from wgc_mpi.dataset.dataset import Dataset
from wgc_mpi.errors import InputError, StoppedEarly, Unreadable
from wgc_mpi.fitting import narration
from wgc_mpi.fitting.confirmation import Confirmer, Contradiction, Spoiled
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.plan import all_blocks, make_plan
from wgc_mpi.fitting.sample_check import SampleCheck, check_sample
from wgc_mpi.fitting.settings import Settings
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.fitting.summary import lost_workers, summarize
from wgc_mpi.rows import Array
from wgc_mpi.runs.checkpoint import Checkpoint, Tally
from wgc_mpi.runs.model import Model, load_model, make_model
from wgc_mpi.runs.record import FolderRecord, Record
from wgc_mpi.runs.round_log import Entry
from wgc_mpi.solvers import SOLVERS, STOCHASTIC_SOLVERS
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.referee import Referee, Verdict
from wgc_mpi.solvers.solver import Solver

_MOST_FRESH_STARTS = 2  # for wrong numbers that nobody is found to have sent
_LOOK_SECONDS = 1.0  # at least, between looks at whether the files have changed


def train(dataset: Dataset, context: Context) -> Model:
    """On success the workers are dismissed with the model; on an error that is up to the caller."""
    server, folder, earlier = context.server, context.folder, context.earlier
    was, manifest = earlier.identity if earlier else {}, dataset.manifest
    partitions = dataset.partitions or context.cluster.choose_partitions(
        manifest.rows, fixed=was.get("partitions")
    )
    setup = Setup.of(
        context.cluster, manifest, context.custom_loss, partitions, was.get("optimizer")
    )
    if folder and earlier:
        earlier.check_fits(setup.identity(), folder.path)
        if folder.summary.exists():
            model = load_model(folder.path, custom_loss=context.custom_loss)
            if _is_final(model, context.settings):
                server.console.say(f"{folder.path} has finished already")
                server.roster.dismiss(model)
                return model
        # Without sampling, partitions are cut anew to suit the number of workers.
        plan = earlier.plan if setup.is_sampled else make_plan(dataset, setup, server)
        start = replace(earlier, plan=plan)
        folder.summary.unlink(missing_ok=True)
    else:
        start = Checkpoint(setup.identity(), make_plan(dataset, setup, server), {}, Tally())
        if folder:
            folder.set_earlier_run_aside()
    narration.introduce(server.console, setup, start, resume=context.resume)
    with contextlib.closing(FolderRecord(folder, start) if folder else Record()) as record:
        return _Training(dataset, setup, start, context, record).run()


def _is_final(model: Model, settings: Settings) -> bool:
    """Whether these settings ask for no more than the finished run has done."""
    summary = model.summary
    if summary["stop_reason"] != "max-iter" and settings.tol >= summary["settings"]["tol"]:
        return True
    return summary["iterations"] >= settings.max_iter


class _Training:
    def __init__(
        self, dataset: Dataset, setup: Setup, start: Checkpoint, context: Context, record: Record
    ) -> None:
        self._dataset, self._setup, self._start, self._record = dataset, setup, start, record
        self._server, self._folder = context.server, context.folder
        self._started, self._rounds = self._server.now(), start.tally.rounds
        self._look_at = time.monotonic() + _LOOK_SECONDS
        self._passes = Passes(dataset, setup, start.plan, context.server, self._log)
        self._confirmer = Confirmer(self._passes, setup, context.server)
        self._solver: Solver | None = None
        self._is_stepping = self._is_confirmed = False

    def run(self) -> Model:
        setup, manifest, server = self._setup, self._dataset.manifest, self._server
        try:
            with self._dataset.watching():
                self._dataset.place(
                    server, self._passes.partitions, setup.cluster.scheme, setup.classes
                )
                solver, verdict = self._solve()
                test = self._passes.score_test_rows(solver.point.theta)
                check = self._check_sample(solver.point.theta) if setup.is_sampled else None
                self._dataset.check_held_rows(server)
        except Contradiction as stop:
            self._solver = None
            raise StoppedEarly(f"{stop}{self._save_for_later()}") from None
        except StoppedEarly as stop:
            iteration = self._solver.iteration if self._solver else 0
            raise StoppedEarly(f"{stop} at iteration {iteration}{self._save_for_later()}") from None
        except Unreadable as error:
            error.args = (f"{error}{self._save_for_later()}",)
            raise
        if verdict.reason != "max-iter":
            solver.release_history()
        self._save_checkpoint()
        model = make_model(solver.point.theta, setup.family, manifest.divide_by, manifest.schema)
        self._record.save_model(model)
        times = self._tally(), self._record.round_seconds()
        summary = summarize(
            verdict,
            check,
            solver,
            *times,
            test,
            setup,
            self._dataset.folder,
            server.roster,
            self._passes.pieces,
        )
        model.summary.update(summary, confirmed=self._is_confirmed)
        server.roster.dismiss(model)
        server.roster.announce_faults(server.console.warn)
        model.summary["lost_workers"] = lost_workers(server.roster, setup)
        self._record.save_summary(model.summary)
        narration.conclude(
            server.console,
            setup,
            verdict,
            model.summary,
            self._folder.path if self._folder else None,
        )
        return model

    def _solve(self) -> tuple[Solver, Verdict]:
        """After wrong numbers it begins again, and so takes the steps of an undisturbed run."""
        server, unexplained = self._server, 0
        while unexplained <= _MOST_FRESH_STARTS:
            faults = len(server.roster.faults)
            try:
                return self._solve_once()
            except Spoiled:
                server.console.warn("wrong numbers have gone into the steps, so they start afresh")
                self._solver = None
                if len(server.roster.faults) == faults:  # they may be in the checkpoint already
                    self._start, unexplained = (
                        replace(self._start, optimizer_state={}),
                        unexplained + 1,
                    )
                self._save_for_later()
        raise Contradiction("the workers' sums keep differing from those of their partitions")

    def _solve_once(self) -> tuple[Solver, Verdict]:
        try:
            verdict = self._iterate(solver := self._begin())
        except (StoppedEarly, InputError, Spoiled):
            raise
        except Exception:  # wrong numbers can make a solver diverge, or fail in any other way
            if self._solver and self._solver.has_started:
                self._confirmer.confirm(self._solver.point, is_last=False)
            self._confirmer.check_workers()
            raise
        self._is_confirmed = self._confirmer.confirm(solver.point, is_last=True)
        return solver, verdict

    def _save_for_later(self) -> str:
        """The end of the message that stops the run."""
        has_steps = bool(self._solver and self._solver.iteration)
        folder = self._folder
        if (
            folder
            and folder.mention_earlier_run()
            and not (has_steps or folder.checkpoint.exists())
        ):
            return "; the earlier run is kept"
        self._save_checkpoint()
        if not folder:
            return ""
        return f"; go on with --resume --out {folder.path}{folder.mention_earlier_run()}"

    def _begin(self) -> Solver:
        problem = self._passes.problem
        solvers = STOCHASTIC_SOLVERS if problem.resampling else SOLVERS
        solver = self._solver = solvers[self._setup.optimizer](problem)
        if self._start.optimizer_state:
            solver.restore(self._start.optimizer_state, problem.penalty)
        else:
            zeros = np.zeros((problem.outputs, problem.width + 1))
            solver.start(problem.within_bounds(solver.first_guess(zeros)))
        return solver

    def _log(self, point: Point, curvature: bool) -> None:
        assert self._solver is not None
        self._rounds += 1
        iteration = self._solver.iteration + self._is_stepping
        when = self._rounds, iteration, self._seconds()
        self._record.log(
            Entry(*when, point.value, point.gradient_norm, self._server.last_round, curvature)
        )
        if (now := time.monotonic()) >= self._look_at:
            self._dataset.check_unchanged()
            self._look_at = now + max(_LOOK_SECONDS, 200 * (time.monotonic() - now))

    def _iterate(self, solver: Solver) -> Verdict:
        given, now, passes = self._setup.given, self._server.now, self._passes
        is_wary = self._setup.cluster.scheme.stragglers > 0
        referee, saved_at = Referee(passes.problem, solver, given.tol, passes, is_wary), now()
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
                self._confirmer.look(solver.point, self._rounds - self._start.tally.rounds)
                if now() - saved_at >= given.checkpoint_seconds:
                    self._save_checkpoint()
                    saved_at = now()

    def _check_sample(self, theta: Array) -> SampleCheck:
        where = self._dataset, self._setup, self._server
        return check_sample(*where, all_blocks(*where), self._passes.problem, theta)

    def _seconds(self) -> float:
        return self._start.tally.seconds + self._server.now() - self._started

    def _tally(self) -> Tally:
        rows = int(self._server.roster.work_done.sum())
        return Tally(self._rounds, self._start.tally.rows_processed + rows, self._seconds())

    def _save_checkpoint(self) -> None:
        self._dataset.check_unchanged()  # so that none holds a step taken on other rows
        solver, state = self._solver, self._start.optimizer_state
        state = solver.state() if solver and solver.has_started else state
        self._record.save_checkpoint(
            replace(self._start, optimizer_state=state, tally=self._tally())
        )
