"""Rank 0's side of a run, from a dataset and settings to a model and its summary."""

import contextlib
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from wgc_mpi.cluster.crew import Crew
from wgc_mpi.cluster.delays import Delays
from wgc_mpi.cluster.protocol import Job
from wgc_mpi.cluster.server import Scheme, Server
from wgc_mpi.coding import CODES
from wgc_mpi.console import Console
from wgc_mpi.dataset.store import Dataset
from wgc_mpi.errors import InputError, StoppedEarly
from wgc_mpi.files import write_hdf5, write_json
from wgc_mpi.model.descent import GradientDescent, safe_step
from wgc_mpi.model.lbfgs import Lbfgs
from wgc_mpi.model.losses import Loss
from wgc_mpi.model.objective import Objective, Point
from wgc_mpi.model.optimizer import Optimizer
from wgc_mpi.rows import Array
from wgc_mpi.run import narration
from wgc_mpi.run.checkpoint import Checkpoint, Tally, identity_of
from wgc_mpi.run.fitted import Model, load_model, make_model, save_model
from wgc_mpi.run.folder import RunFolder
from wgc_mpi.run.plan import Plan, make_plan, row_order
from wgc_mpi.run.round_log import RoundLog
from wgc_mpi.run.row_sample import draw_row_sample
from wgc_mpi.run.settings import Settings
from wgc_mpi.run.setup import Setup, make_setup
from wgc_mpi.run.signals import StopRequest
from wgc_mpi.run.summary import lost_workers, summarize
from wgc_mpi.sketch.preconditioner import SampleProblem, make_preconditioner


@dataclass(frozen=True)
class Context:
    """Where a run takes place. The caller has claimed the folder."""

    crew: Crew
    folder: RunFolder
    console: Console = field(default_factory=Console)
    stop: StopRequest = field(default_factory=StopRequest)


def train(
    dataset: Dataset,
    settings: Settings,
    context: Context,
    *,
    resume: bool = False,
    custom_loss: Loss | None = None,
) -> Model:
    """On success the crew is dismissed with the model; on an error that is up to the caller."""
    folder, manifest = context.folder, dataset.manifest
    if folder.path.samefile(dataset.folder):
        raise InputError(f"{folder.path} is the dataset: choose another --out")
    dataset.check_files()
    earlier = Checkpoint.load(folder.checkpoint) if resume and folder.checkpoint.exists() else None
    partitions = earlier.identity.get("partitions") if earlier else None
    setup = make_setup(settings, manifest, len(context.crew.peers), custom_loss, partitions)
    identity = identity_of(setup, manifest)
    if earlier is None:
        start = Checkpoint(identity, make_plan(dataset, setup), {}, Tally())
        folder.set_earlier_run_aside()
    else:
        earlier.check_fits(identity, folder.path)
        if folder.summary.exists() and _is_final(model := load_model(folder.path), settings):
            context.console.say(f"{folder.path} has finished already")
            context.crew.dismiss(model)
            return model
        # Without sampling, partitions are cut anew to suit the number of workers.
        start = earlier if setup.is_sampled else replace(earlier, plan=make_plan(dataset, setup))
        folder.summary.unlink(missing_ok=True)
    narration.introduce(context.console, manifest, setup, start, resume=resume)
    write_hdf5(folder.plan, "plan", vars(start.plan))
    with contextlib.closing(RoundLog(folder.rounds, start.tally.rounds)) as log:
        return _Training(dataset, setup, start, context, log).run()


def _is_final(model: Model, settings: Settings) -> bool:
    """Whether these settings ask for no more than the finished run has done."""
    summary = model.summary
    if summary["converged"] and settings.tol >= summary["settings"]["tol"]:
        return True
    return summary["iterations"] >= settings.max_iter


def _start_server(dataset: Dataset, setup: Setup, plan: Plan, context: Context) -> Server:
    given = setup.given
    job = Job(
        dataset=dataset.folder.resolve(),
        fingerprint=dataset.manifest.fingerprint,
        loss=setup.loss.name,
        classes=setup.classifies,
        parameters=setup.outputs * (dataset.schema.width + 1),
        delays=Delays.choose(
            setup.workers, given.slow_workers, given.slow_seconds, given.delay, int(given.seed)
        ),
        heartbeat_seconds=given.worker_timeout / 4,
    )
    earliest = given.decode == "earliest"
    scheme = Scheme(CODES[given.code], setup.stragglers, earliest, given.worker_timeout)
    holdings = plan.holdings(row_order(setup))
    return Server(context.crew, job, holdings, scheme, context.console, context.stop.check)


class _Training:
    def __init__(
        self, dataset: Dataset, setup: Setup, start: Checkpoint, context: Context, log: RoundLog
    ) -> None:
        self._dataset, self._setup, self._start = dataset, setup, start
        self._context, self._crew, self._log = context, context.crew, log
        self._started = self._crew.now()
        self._rounds = start.tally.rounds
        self._server = _start_server(dataset, setup, start.plan, context)
        given, divide_by = setup.given, dataset.manifest.divide_by
        self._objective = Objective(
            self._server.evaluate, given.l2, given.l1, given.intercept, divide_by
        )
        self._zeros = np.zeros((setup.outputs, dataset.schema.width + 1))
        self._optimizer: Optimizer

    def run(self) -> Model:
        folder = self._context.folder
        try:
            self._begin()
            reason = self._iterate()
        except StoppedEarly as stop:
            self._save_checkpoint()
            raise StoppedEarly(
                f"{stop} at iteration {self._optimizer.iteration}; go on with --resume --out "
                f"{folder.path}"
            ) from None
        optimizer, manifest = self._optimizer, self._dataset.manifest
        if reason != "max-iter":
            optimizer.release_history()
        self._save_checkpoint()
        model = make_model(
            optimizer.point.theta, self._setup.loss.name, manifest.divide_by, manifest.schema
        )
        save_model(model, folder.model)
        model.summary.update(
            summarize(
                model,
                reason,
                optimizer,
                self._tally(),
                self._dataset,
                self._setup,
                self._crew,
                folder,
            )
        )
        self._crew.dismiss(model)
        model.summary["lost_workers"] = lost_workers(self._crew, self._server.sleepers)
        write_json(folder.summary, "summary", model.summary)
        if self._classes_are_separable():
            narration.warn_of_separation(self._context.console)
        narration.conclude(self._context.console, model.summary, folder.path)
        return model

    @cached_property
    def _sample(self) -> SampleProblem:
        setup, dataset = self._setup, self._dataset
        batch = draw_row_sample(dataset, setup, self._start.plan)
        return SampleProblem(batch, setup.loss, setup.outputs, self._objective, dataset.moments())

    def _begin(self) -> None:
        setup, state, theta = self._setup, self._start.optimizer_state, self._zeros
        step = setup.given.step
        if setup.optimizer == "lbfgs":
            preconditioner = make_preconditioner(self._sample)
            self._optimizer = Lbfgs(self._evaluate, preconditioner)
            if not state:
                theta = preconditioner.warm_start()
        else:
            self._optimizer = GradientDescent(
                self._evaluate,
                step or safe_step(self._sample.objective, theta, self._sample.row_length()),
                momentum=setup.optimizer == "nesterov",
                adaptive=step is None and CODES[setup.given.code].exact,
            )
        if state:
            self._optimizer.restore(state | ({"step_size": np.array(step)} if step else {}))
        else:
            self._optimizer.start(theta)

    def _evaluate(self, theta: Array) -> Point:
        point = self._objective(theta)
        self._rounds += 1
        iteration = self._optimizer.iteration + self._optimizer.has_started
        self._log.write(self._rounds, iteration, self._seconds(), point, self._server.last_round)
        return point

    def _iterate(self) -> str:
        """Step to the end, and say what ended it."""
        optimizer, given, now = self._optimizer, self._setup.given, self._crew.now
        saved_at = now()
        with self._context.console.progress("training", given.max_iter, "iterations") as progress:
            while True:
                point = optimizer.point
                detail = f"objective {point.value:.10g}, gradient {point.gradient_norm:.2e}"
                progress.show(optimizer.iteration, detail)
                if given.tol and optimizer.meets(given.tol):
                    return "tolerance"
                if given.tol and optimizer.is_at_rounding_limit():
                    return "rounding"
                if optimizer.iteration >= given.max_iter:
                    if CODES[given.code].exact:
                        optimizer.check_outcome()
                    return "max-iter"
                optimizer.step()
                if now() - saved_at >= given.checkpoint_seconds:
                    self._save_checkpoint()
                    saved_at = now()

    def _seconds(self) -> float:
        return self._start.tally.seconds + self._crew.now() - self._started

    def _tally(self) -> Tally:
        rows = sum(peer.rows_processed for peer in self._crew.peers)
        return Tally(self._rounds, self._start.tally.rows_processed + rows, self._seconds())

    def _save_checkpoint(self) -> None:
        state = self._optimizer.state() if self._optimizer.has_started else {}
        checkpoint = replace(self._start, optimizer_state=state, tally=self._tally())
        checkpoint.save(self._context.folder.checkpoint)

    def _classes_are_separable(self) -> bool:
        """If they are, scaling the model up only ever lowers the loss, so there is no minimum."""
        given = self._setup.given
        if not self._setup.classifies or given.l2 or given.l1:
            return False
        return self._sample.is_separated_by(self._optimizer.point)
