"""Rank 0's side of a fit, from a dataset and settings to a model and its summary."""

import contextlib
import operator
import time
from dataclasses import replace
from functools import partial

import numpy as np

from wgc_mpi.dataset.dataset import Blocks, Dataset
from wgc_mpi.errors import StoppedEarly
from wgc_mpi.fitting import narration
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.plan import make_plan
from wgc_mpi.fitting.settings import Settings
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.fitting.summary import lost_workers, summarize
from wgc_mpi.glm.kernel import divided
from wgc_mpi.glm.metrics import Score
from wgc_mpi.glm.statistics import Gradient, score_test_rows
from wgc_mpi.rows import Array
from wgc_mpi.runs.checkpoint import Checkpoint, Tally
from wgc_mpi.runs.model import Model, load_model, make_model
from wgc_mpi.runs.record import FolderRecord, Record
from wgc_mpi.solvers import SOLVERS
from wgc_mpi.solvers.objective import Objective, Point
from wgc_mpi.solvers.problem import Problem, SampleProblem, sample_size
from wgc_mpi.solvers.solver import Solver

_LOOK_SECONDS = 1.0  # at least, between looks at whether the files have changed


def train(dataset: Dataset, context: Context) -> Model:
    """On success the workers are dismissed with the model; on an error that is up to the caller."""
    server, folder, earlier = context.server, context.folder, context.earlier
    partitions = dataset.partitions or context.cluster.choose_partitions(
        dataset.manifest.rows, fixed=earlier.identity.get("partitions") if earlier else None
    )
    setup = Setup.of(context.cluster, dataset.manifest, context.custom_loss, partitions)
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
    if summary["converged"] and settings.tol >= summary["settings"]["tol"]:
        return True
    return summary["iterations"] >= settings.max_iter


class _Training:
    def __init__(
        self, dataset: Dataset, setup: Setup, start: Checkpoint, context: Context, record: Record
    ) -> None:
        self._dataset, self._setup, self._start, self._record = dataset, setup, start, record
        self._server, self._folder = context.server, context.folder.path if context.folder else None
        self._started, self._rounds = self._server.now(), start.tally.rounds
        self._look_at = time.monotonic() + _LOOK_SECONDS
        plan = start.plan
        self._blocks = Blocks(setup.row_order, plan.bounds, plan.blocks, plan.factors)
        data_term = partial(self._server.sum, Gradient(setup.family), weights=plan.factors)
        intercept, divide_by = setup.given.intercept, dataset.manifest.divide_by
        self._objective = Objective(data_term, setup.penalty, intercept, divide_by)
        self._sample: SampleProblem | None = None
        self._solver: Solver | None = None

    def run(self) -> Model:
        setup, manifest, server = self._setup, self._dataset.manifest, self._server
        try:
            with self._dataset.watching():
                self._dataset.place(server, self._blocks, setup.cluster.scheme, setup.classes)
                solver = self._begin()
                reason = self._iterate(solver)
                test, is_separable = self._test(solver.point), self._is_separable(solver.point)
                self._dataset.check_held_rows(server)
        except StoppedEarly as stop:
            self._save_checkpoint()
            iteration = self._solver.iteration if self._solver else 0
            advice = f"; go on with --resume --out {self._folder}" if self._folder else ""
            raise StoppedEarly(f"{stop} at iteration {iteration}{advice}") from None
        if reason != "max-iter":
            solver.release_history()
        self._save_checkpoint()
        model = make_model(solver.point.theta, setup.family, manifest.divide_by, manifest.schema)
        self._record.save_model(model)
        times = self._tally(), self._record.round_seconds()
        summary = summarize(
            reason, solver, *times, test, setup, self._dataset.folder, server.roster
        )
        model.summary.update(summary)
        server.roster.dismiss(model)
        model.summary["lost_workers"] = lost_workers(server.roster, setup)
        self._record.save_summary(model.summary)
        if is_separable:
            narration.warn_of_separation(server.console)
        narration.conclude(server.console, setup, model.summary, self._folder)
        return model

    def _begin(self) -> Solver:
        setup, schema = self._setup, self._dataset.manifest.schema
        is_exact = setup.cluster.scheme.code.exact
        problem = Problem(self._evaluate, self._sample_problem, setup.given.step, is_exact)
        solver = self._solver = SOLVERS[setup.optimizer](problem)
        if self._start.optimizer_state:
            solver.restore(self._start.optimizer_state, setup.penalty)
        else:
            zeros = np.zeros((setup.family.outputs(schema), schema.width + 1))
            solver.start(solver.first_guess(zeros))
        return solver

    def _sample_problem(self) -> SampleProblem:
        if self._sample is None:
            setup, dataset, schema = self._setup, self._dataset, self._dataset.manifest.schema
            size = sample_size(self._start.plan.rows, schema.width, dataset.row_bytes)
            tiles = dataset.draw_sample(self._server, self._blocks, size, int(setup.given.seed))
            self._sample = SampleProblem(
                [tile.with_class_numbers(setup.classes) for tile in tiles],
                setup.family,
                setup.family.outputs(schema),
                self._objective,
                dataset.moments().divided(dataset.manifest.divide_by),
                self._start.plan.rows,
                self._server.threads,
            )
        return self._sample

    def _evaluate(self, theta: Array) -> Point:
        assert self._solver is not None
        point = self._objective(theta)
        self._rounds += 1
        iteration = self._solver.iteration + self._solver.has_started
        self._record.log(self._rounds, iteration, self._seconds(), point, self._server.last_round)
        if (now := time.monotonic()) >= self._look_at:
            self._dataset.check_unchanged()
            self._look_at = now + max(_LOOK_SECONDS, 200 * (time.monotonic() - now))
        return point

    def _iterate(self, solver: Solver) -> str:
        """Step to the end, and say what ended it."""
        given, now = self._setup.given, self._server.now
        saved_at = now()
        with self._server.console.progress("training", given.max_iter, "iterations") as progress:
            while True:
                point = solver.point
                detail = f"objective {point.value:.10g}, gradient {point.gradient_norm:.2e}"
                progress.show(solver.iteration, detail)
                if given.tol and solver.meets(given.tol):
                    return "tolerance"
                if given.tol and solver.is_at_rounding_limit():
                    return "rounding"
                if solver.iteration >= given.max_iter:
                    if self._setup.cluster.scheme.code.exact:
                        solver.check_outcome()
                    return "max-iter"
                solver.step()
                if now() - saved_at >= given.checkpoint_seconds:
                    self._save_checkpoint()
                    saved_at = now()

    def _test(self, point: Point) -> Score:
        manifest = self._dataset.manifest
        if not manifest.test_rows:
            return Score()
        theta = divided(point.theta, manifest.divide_by)
        return self._server.collect(
            partial(score_test_rows, self._setup.family, theta), operator.add
        )

    def _is_separable(self, point: Point) -> bool:
        """If the classes are, scaling the model up only lowers the loss: there is no minimum."""
        can_be = self._setup.family.classifies and not self._setup.penalty
        return can_be and self._sample_problem().is_separated_by(point)

    def _seconds(self) -> float:
        return self._start.tally.seconds + self._server.now() - self._started

    def _tally(self) -> Tally:
        rows = sum(worker.work_done for worker in self._server.roster.workers)
        return Tally(self._rounds, self._start.tally.rows_processed + rows, self._seconds())

    def _save_checkpoint(self) -> None:
        self._dataset.check_unchanged()  # so that none holds a step taken on other rows
        solver, state = self._solver, self._start.optimizer_state
        state = solver.state() if solver and solver.has_started else state
        self._record.save_checkpoint(
            replace(self._start, optimizer_state=state, tally=self._tally())
        )
