"""Rank 0's side of a fit, from a dataset and settings to a model and its summary."""

from contextlib import closing
from dataclasses import replace
from typing import Any

from wgc_mpi.dataset.dataset import Dataset
from wgc_mpi.fitting import messages
from wgc_mpi.fitting.absorbing import absorb
from wgc_mpi.fitting.confirmation import Auditor, CorruptedSteps
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.features import with_features
from wgc_mpi.fitting.inference.standard_errors import check_size, infer
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.plan import make_plan
from wgc_mpi.fitting.planning.planner import Planner
from wgc_mpi.fitting.planning.shape import DataShape
from wgc_mpi.fitting.recorder import Recorder
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.fitting.solving import choose_problem, solve
from wgc_mpi.fitting.state import FitState
from wgc_mpi.fitting.summary import lost_workers, summarize
from wgc_mpi.runs.checkpoint import Checkpoint, RunTotals
from wgc_mpi.runs.model import Model, load_model, make_model


def train(dataset: Dataset, context: Context, *, shares_model: bool = True) -> Model:
    """Fit a model, and dismiss the workers. After an error, the caller dismisses them.

    With `shares_model`, each worker gets the model as it leaves.
    """
    server, settings = context.server, context.settings
    console, roster = server.console, server.roster

    def dismiss(model: Model) -> None:
        server.dismiss(model if shares_model else None)

    # Plan: settle what the settings leave open, and which rows count for how much.
    dataset = with_features(dataset, context)
    setup = Setup.of(dataset, context)
    finished = _finished_model(context, setup)
    if finished and context.folder and _needs_no_more(finished, setup):
        console.say(f"{context.folder.path} has finished already")
        dismiss(finished)
        return finished
    if not dataset.partitions:  # Rows that are cut up already were planned before they were read.
        Planner(context).fit_to_memory(DataShape.of(dataset, setup.row_order))
        setup = replace(setup, scheme=context.scheme)
    start = _starting_checkpoint(dataset, setup, context)
    messages.announce_start(console, setup, start, resume=context.resume)
    state = FitState(start)

    with closing(Recorder(dataset, context, state)) as recorder:
        passes = Passes(dataset, setup, start.plan, server, recorder.log_round)
        with recorder.saving_on_stop(), dataset.watching():
            # Place the partitions on the workers.
            dataset.place(server, passes.partitions, setup.scheme, setup.classes)
            if settings.standard_errors and not setup.schema.absorbed:
                check_size(passes.problem(setup.family, setup.penalty), settings.standard_errors)

            # Choose the penalty, solve and confirm. After wrong numbers all three begin again,
            # and so take the steps of an undisturbed run.
            auditor, absorbed = Auditor(server, setup, passes.partitions.factors), None
            while True:
                try:
                    if setup.schema.absorbed and not absorbed:  # whose drop of rows is final
                        auditor.check_workers(passes.problem(setup.family, setup.penalty))
                        absorbed = absorb(passes, setup)
                    problem = choose_problem(passes, setup, state, auditor, recorder, console)
                    solver, verdict = solve(problem, setup, state, auditor, recorder, console)
                    is_confirmed = auditor.confirm(problem, solver.point, is_last=True)
                    break
                except CorruptedSteps:
                    auditor.roll_back(state)
                    recorder.save_for_resume()

            # Infer the standard errors, and assess the model.
            recorder.note_end_of_training()
            inference = infer(passes, problem, setup, verdict, solver.point, absorbed)
            summary = summarize(
                dataset,
                setup,
                server,
                passes,
                recorder,
                problem,
                state,
                verdict,
                inference,
                absorbed,
            )
            dataset.check_held_rows(server)

        # A finished run that was resumed only for standard errors stays if it gets none.
        if finished and recorder.keeps_finished_run and inference.is_refused:
            finished.summary["standard_errors"] = inference.summary
            dismiss(finished)
            messages.warn_of_errors(console, summary["standard_errors"])
            return finished

        # Save. Only the workers' dismissal shows which of them are lost.
        if verdict.reason != "max-iter":
            solver.release_history()
        theta, spread = solver.point.theta, problem.moments.variance**0.5
        theta, divide_by = absorbed.finished(theta) if absorbed else theta, setup.manifest.divide_by
        model = make_model(
            theta, problem.family, divide_by, setup.schema, spread, inference.estimates
        )
        model.summary.update(summary, confirmed=is_confirmed)
        recorder.save_model(model)
        dismiss(model)
        messages.warn_of_workers(console, roster)
        model.summary["lost_workers"] = lost_workers(roster, setup.scheme)
        recorder.save_summary(model.summary)
    messages.announce_end(console, setup, verdict, model.summary, context.folder)
    return model


def _finished_model(context: Context, setup: Setup) -> Model | None:
    """Check that a resumed run fits this setup, and return its model if it has finished."""
    folder, resumed = context.folder, context.resumed
    if not (folder and resumed):
        return None
    resumed.check_fits(setup.identity(), folder.path)
    if not folder.summary.exists():
        return None
    return load_model(folder.path, custom_loss=context.custom_loss)


def _needs_no_more(finished: Model, setup: Setup) -> bool:
    """Tell whether these settings ask for no more than the finished run has done."""
    summary, settings = finished.summary, setup.settings
    errors: Any = summary.get("standard_errors")
    if settings.standard_errors not in (None, errors and not errors["refused"] and errors["kind"]):
        return False
    names = [column.name for column in setup.clusters.values()]
    if settings.standard_errors == "cluster" and list(errors["clusters"]) != names:
        return False
    if summary["stop_reason"] != "max-iter" and settings.tol >= summary["settings"]["tol"]:
        return True
    return summary["iterations"] >= settings.max_iter


def _starting_checkpoint(dataset: Dataset, setup: Setup, context: Context) -> Checkpoint:
    """Return the checkpoint that is resumed, or else an empty one with a new plan."""
    resumed = context.resumed
    if resumed and setup.is_sampled:
        return resumed
    # Without sampling, a resumed run cuts its partitions anew to suit the number of workers.
    plan = make_plan(dataset, setup, context.server)
    if resumed:
        return replace(resumed, plan=plan)
    if context.folder:
        context.folder.set_earlier_run_aside()
    return Checkpoint(setup.identity(), plan, {}, RunTotals())
