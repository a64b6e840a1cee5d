"""What a run's folder holds, whether or not the run has finished."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from wgc_mpi.coding import CODES
from wgc_mpi.coding.code import GradientCode
from wgc_mpi.errors import InputError
from wgc_mpi.glm.held_out_metrics import METRIC_TITLES
from wgc_mpi.reporting.history import History, read_history
from wgc_mpi.rows import Array
from wgc_mpi.runs.folder import RunFolder
from wgc_mpi.runs.model import Model, load_model
from wgc_mpi.runs.outcome import describe_status, describe_test_error
from wgc_mpi.runs.plan import Plan
from wgc_mpi.storage.stamped import explain_read_errors, read_hdf5, read_json


@dataclass(frozen=True)
class Outcome:
    """The part of `summary.json` that the page shows."""

    code: GradientCode
    scheme: str
    lost_ranks: list[int]
    settings: dict[str, str]  # by their titles on the page, as are the results
    results: dict[str, str]


@dataclass(frozen=True)
class Run:
    """A run's log, plan and outcome, under the name that the page gives it."""

    name: str
    folder: RunFolder
    history: History
    plan: Plan
    outcome: Outcome | None  # None until the run has finished

    @cached_property
    def model(self) -> Model | None:
        """The run's model, once it has finished."""
        return load_model(self.folder.path) if self.outcome and self.folder.model.exists() else None

    @property
    def is_saved_model(self) -> bool:
        """Whether the folder is from `Model.save`, and so has no log and no plan."""
        return not len(self.plan.blocks)

    @property
    def workers(self) -> int:
        """The number of workers, or without a summary as many as the log shows."""
        return max(self.history.highest_rank, self.outcome.code.workers if self.outcome else 1)

    @property
    def is_sampled(self) -> bool:
        """Whether the run trained on only some of the blocks."""
        return len(self.plan.blocks) < len(self.plan.leverage)

    @property
    def lost(self) -> Array:
        """A mask of the workers that the summary lists as lost."""
        return np.isin(np.arange(self.workers) + 1, self.outcome.lost_ranks if self.outcome else [])

    @property
    def asked(self) -> Array:
        """A mask of the workers with a task in every round. The others only stand by."""
        if not (self.outcome and self.outcome.code.steals_work):
            return np.ones(self.workers, bool)
        asked = np.zeros(self.workers, bool)
        asked[: self.outcome.code.workers] = self.outcome.code.loads > 0
        return asked

    @property
    def silences(self) -> Array:
        """The seconds from each worker's last reply to the end of the log."""
        times = np.append(self.history.time, 0)
        return times[-2] - times[self.history.last_heard(self.workers)]


def run_names(paths: Sequence[Path]) -> list[str]:
    """Name each run by its folder, or by its path where folders share a name."""
    names = [Path(os.path.abspath(path)).name for path in paths]
    uses = Counter(names)
    return [n if uses[n] == 1 else str(path) for path, n in zip(paths, names, strict=True)]


def load_runs(paths: Sequence[Path]) -> list[Run]:
    """Load runs, under their `run_names`."""
    return list(map(load_run, paths, run_names(paths)))


def load_run(path: Path, name: str, last_rounds: int | None = None) -> Run:
    """Load a run, finished or not, with all of its log or only the `last_rounds`."""
    folder = RunFolder(path)
    if not path.exists():
        raise InputError(f"{path} is missing")
    if not any(file.exists() for file in folder.files):
        raise InputError(f"{path} is not the folder of a run: it has no {folder.rounds.name}")
    # The summary is written last and read first, so the log is never older than it.
    with explain_read_errors(folder.summary):
        outcome = (
            _outcome(read_json(folder.summary, "summary")) if folder.summary.exists() else None
        )
    if outcome and not (folder.plan.exists() or folder.rounds.exists()):
        return Run(name, folder, read_history(None), Plan(*[np.empty(0)] * 5), outcome)
    with explain_read_errors(folder.plan):
        plan = Plan.from_arrays(read_hdf5(folder.plan, "plan")[0])
    history = read_history(folder.rounds, last_rounds)
    if outcome and not len(history):
        raise InputError(f"{folder.rounds} is damaged: the run has finished, and it has no rounds")
    return Run(name, folder, history, plan, outcome)


def describe_penalties(summary: dict[str, Any]) -> str:
    """Write the penalties that a run ended with. Older summaries have them only as settings."""
    return "l2 {l2:g}, l1 {l1:g}".format(**summary["settings"] | summary)


def _outcome(summary: dict[str, Any]) -> Outcome:
    given, data, error = summary["settings"], summary["dataset"], summary["test_error"]
    # A user's own code is not at hand. The log has what its workers computed.
    kind = CODES.get(given["code"], CODES["binary"])
    partitions = given["partitions"] * summary.get("pieces", 1)
    code = kind(summary["workers"], partitions, given["stragglers"])
    lost = [int(rank) for rank in summary["lost_workers"]]
    remarks = [] if summary.get("exact", code.exact) else ["inexact"]
    if given["decode"] == "earliest":
        remarks.append("earliest")
    settings = {
        "Data": f"{data['rows']:,} × {data['features']:,}",  # noqa: RUF001
        "Model": f"{given['loss']}, {describe_penalties(summary)}",
        "Optimizer": str(given["optimizer"]),
        "Scheme": ", ".join([given["code"], *remarks]),
        "Stragglers, s": str(code.stragglers),
    }
    sleeps = [str(given["delay"])] if given["delay"] else []
    if given["slow_workers"]:
        sleeps.append(f"{given['slow_workers']} slow by {given['slow_seconds']:g} s")
    if sleeps:
        settings["Injected delays"] = "; ".join(sleeps)
    results = {
        "Status": describe_status(summary),
        # The last round in the log may be a trial step that was turned down.
        "Objective": f"{summary['objective']:.8g}",
        "Gradient norm": f"{summary['gradient_norm']:.2e}",
        "Rows processed": f"{summary['rows_processed']:,}",
        "Lost workers": str(len(lost)),
    }
    if (explained := summary.get("deviance_explained")) is not None:
        results["Deviance explained"] = f"{explained:.2%}"
    if (aic := summary.get("aic")) is not None:
        results["AIC"] = f"{aic:,.2f}"
    for key, value in (summary.get("test_metrics") or {}).items():
        if value is not None and METRIC_TITLES[key] != summary["test_metric"]:
            results[f"Test {METRIC_TITLES[key]}"] = f"{value:.6g}"
    if error is not None:
        results["Test error"] = describe_test_error(summary).removeprefix("error ")
    return Outcome(code, given["code"], lost, settings, results)
