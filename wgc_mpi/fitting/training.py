"""Rank 0's side of a fit, from a dataset and settings to a model and its summary."""

import contextlib
import time
from dataclasses import replace

import numpy as np

from wgc_mpi.dataset.dataset import Dataset
from wgc_mpi.errors import RowsChanged, StoppedEarly, Unreadable
from wgc_mpi.fitting import narration
from wgc_mpi.fitting.confirmation import Confirmer, Contradiction, Spoiled
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.course import Course
from wgc_mpi.fitting.deviance import describe_deviance
from wgc_mpi.fitting.inference.standard_errors import Inference, check_size, infer
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.plan import all_blocks, make_plan
from wgc_mpi.fitting.sample_check import check_sample
from wgc_mpi.fitting.settings import Settings
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.fitting.summary import Findings, lost_workers, summarize
from wgc_mpi.rows import Array
from wgc_mpi.runs.checkpoint import Checkpoint, Tally
from wgc_mpi.runs.model import Model, load_model, make_model
from wgc_mpi.runs.record import FolderRecord, Record
from wgc_mpi.runs.round_log import Entry
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.solver import Solver
from wgc_mpi.solvers.stopping import Verdict

_MOST_FRESH_STARTS = 2  # for wrong numbers that nobody is found to have sent
_LOOK_SECONDS = 1.0  # at least, between looks at whether the files have changed


def train(dataset: Dataset, context: Context) -> Model:
    """On success the workers are dismissed with the model; on an error that is up to the caller."""
    server, folder, earlier = context.server, context.folder, context.earlier
    was, manifest = earlier.identity if earlier else {}, dataset.manifest
    partitions = dataset.partitions or context.cluster.choose_partitions(
        manifest.rows, fixed=was.get("partitions")
    )
    setup = Setup.of(context.cluster, manifest, context.custom_loss, partitions, was)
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
    errors = summary.get("standard_errors")
    if settings.standard_errors not in (None, errors and not errors["refused"] and errors["kind"]):
        return False
    if summary["stop_reason"] != "max-iter" and settings.tol >= summary["settings"]["tol"]:
        return True
    return summary["iterations"] >= settings.max_iter


class _Training:
    def __init__(
        self, dataset: Dataset, setup: Setup, start: Checkpoint, context: Context, record: Record
    ) -> None:
        self._dataset, self._setup, self._start, self._record = dataset, setup, start, record
        self._server, self._folder = context.server, context.folder
        self._custom_loss = context.custom_loss
        self._started = self._saved_at = self._server.now()
        self._look_at = time.monotonic() + _LOOK_SECONDS
        self._passes = Passes(dataset, setup, start.plan, context.server, self._log)
        self._confirmer = Confirmer(self._passes, setup, context.server)
        self._is_confirmed = False
        self._start_afresh()

    def run(self) -> Model:
        setup, server = self._setup, self._server
        try:
            with self._dataset.watching():
                self._dataset.place(
                    server, self._passes.partitions, setup.cluster.scheme, setup.classes
                )
                check_size(self._course.problem, setup)
                solver, verdict = self._solve()
                findings = self._examine(solver, verdict)
                self._dataset.check_held_rows(server)
        except Contradiction as stop:
            self._start_afresh()
            raise StoppedEarly(f"{stop}{self._save_for_later()}") from None
        except StoppedEarly as stop:
            position = self._course.describe_position()
            raise StoppedEarly(f"{stop} {position}{self._save_for_later()}") from None
        except Unreadable as error:
            error.args = (f"{error}{self._save_for_later()}",)
            raise
        if self._record.keeps_finished_run and findings.inference.is_refused:
            return self._finished_model(findings.inference)
        if verdict.reason != "max-iter":
            solver.release_history()
        self._save_checkpoint()
        self._record.save_model(model := self._make_model(solver.point.theta, findings.inference))
        where = self._dataset.folder, server.roster, self._passes.pieces
        summary = summarize(verdict, solver, findings, self._record.round_seconds(), setup, *where)
        model.summary.update(summary, confirmed=self._is_confirmed)
        server.roster.dismiss(model)
        server.roster.announce_faults(server.console.warn)
        narration.name_slow_kernel(server.console, server.roster)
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

    def _start_afresh(self) -> None:
        self._course = Course(
            self._passes, self._setup, self._server, self._confirmer, self._start, self._save_if_due
        )

    def _solve(self) -> tuple[Solver, Verdict]:
        """After wrong numbers it begins again, and so takes the steps of an undisturbed run."""
        server, unexplained = self._server, 0
        while unexplained <= _MOST_FRESH_STARTS:
            faults = len(server.roster.faults)
            try:
                return self._solve_once()
            except Spoiled:
                server.console.warn("wrong numbers have gone into the steps, so they start afresh")
                if len(server.roster.faults) == faults:  # they may be in the checkpoint already
                    self._start = replace(self._start, optimizer_state={}, choices={})
                    unexplained += 1
                self._start_afresh()
                self._save_for_later()
        raise Contradiction("the workers' sums keep differing from those of their partitions")

    def _solve_once(self) -> tuple[Solver, Verdict]:
        course = self._course
        try:
            verdict = course.run()
        except (StoppedEarly, Unreadable, RowsChanged, Spoiled):
            raise
        except Exception:  # wrong numbers can make a solver diverge, or fail in any other way
            if course.solver and course.solver.has_started:
                self._confirmer.confirm(course.problem, course.solver.point, is_last=False)
            self._confirmer.check_workers(course.problem)
            raise
        assert course.solver is not None
        self._is_confirmed = self._confirmer.confirm(
            course.problem, course.solver.point, is_last=True
        )
        return course.solver, verdict

    def _examine(self, solver: Solver, verdict: Verdict) -> Findings:
        setup, passes, point, search = self._setup, self._passes, solver.point, self._course.search
        problem = self._course.problem
        inference = infer(passes, problem, setup, verdict, point.theta)
        test, check = passes.score_test_rows(problem.family, point.theta), None
        if setup.is_sampled:
            where = self._dataset, setup, self._server
            check = check_sample(*where, all_blocks(*where), problem, point.theta)
        tally, path = self._tally(), search.rows(point.theta) if search else None
        deviance = describe_deviance(passes, problem, point, setup.manifest)
        return Findings(problem.family, path, inference, test, check, deviance, tally)

    def _make_model(self, theta: Array, inference: Inference) -> Model:
        problem, manifest = self._course.problem, self._setup.manifest
        known = np.sqrt(problem.moments.variance), inference.estimates
        return make_model(theta, problem.family, manifest.divide_by, manifest.schema, *known)

    def _finished_model(self, refused: Inference) -> Model:
        """Return the stored model, with a summary that says why it gets no new errors."""
        assert self._folder and refused.summary
        model = load_model(self._folder.path, custom_loss=self._custom_loss)
        model.summary["standard_errors"] = refused.summary
        self._server.roster.dismiss(model)
        narration.warn_of_errors(self._server.console, refused.summary)
        return model

    def _save_for_later(self) -> str:
        """The end of the message that stops the run."""
        folder = self._folder
        if self._record.keeps_finished_run:
            return "; the finished run is kept"
        if (
            folder
            and folder.mention_earlier_run()
            and not (self._course.has_progress or folder.checkpoint.exists())
        ):
            return "; the earlier run is kept"
        self._save_checkpoint()
        if not folder:
            return ""
        return f"; go on with --resume --out {folder.path}{folder.mention_earlier_run()}"

    def _log(self, point: Point, curvature: bool) -> None:
        rounds = self._start.tally.rounds + self._passes.rounds
        when = rounds, self._course.iteration, self._seconds()
        self._record.log(
            Entry(*when, point.value, point.gradient_norm, self._server.last_round, curvature)
        )
        if (now := time.monotonic()) >= self._look_at:
            self._dataset.check_unchanged()
            self._look_at = now + max(_LOOK_SECONDS, 200 * (time.monotonic() - now))

    def _seconds(self) -> float:
        return self._start.tally.seconds + self._server.now() - self._started

    def _tally(self) -> Tally:
        earlier, rows = self._start.tally, int(self._server.roster.work_done.sum())
        rounds = earlier.rounds + self._passes.rounds
        return Tally(rounds, earlier.rows_processed + rows, self._seconds())

    def _save_if_due(self) -> None:
        self._record.begin()
        if self._server.now() - self._saved_at >= self._setup.given.checkpoint_seconds:
            self._save_checkpoint()
            self._saved_at = self._server.now()

    def _save_checkpoint(self) -> None:
        self._dataset.check_unchanged()  # so that none holds a step taken on other rows
        self._record.save_checkpoint(replace(self._course.checkpoint(), tally=self._tally()))
