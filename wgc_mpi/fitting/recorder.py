"""Counting a fit's rounds, and writing its log, checkpoints and results to the run's folder."""

import itertools
import time
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from wgc_mpi.dataset.dataset import Dataset
from wgc_mpi.engine.rounds.round import RoundRecord
from wgc_mpi.errors import OutOfMemory, StoppedEarly, Unreadable
from wgc_mpi.fitting.confirmation import WorkersDisagree
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.state import FitState
from wgc_mpi.runs.checkpoint import RunTotals
from wgc_mpi.runs.coefficients import write_coefficients, write_penalty_path
from wgc_mpi.runs.model import Model, coefficient_columns, save_model
from wgc_mpi.runs.progress import RunProgress
from wgc_mpi.runs.round_log import LoggedRound, RoundLog, read_rounds
from wgc_mpi.solvers.objective import Point
from wgc_mpi.storage.stamped import write_hdf5, write_json

_FILE_CHECK_SECONDS = 1.0  # at least, between checks that the input files are unchanged


class Recorder:
    """Records a fit. Without a folder it only counts.

    A folder that holds a finished run is left as it is until the fit has something new.
    """

    def __init__(self, dataset: Dataset, context: Context, state: FitState) -> None:
        self._dataset, self._state, self._earlier = dataset, state, state.start.totals
        self._server, self._folder = context.server, context.folder
        self._checkpoint_seconds = context.settings.checkpoint_seconds
        self._rounds = 0  # since this start
        self._has_trained = False
        self._log: RoundLog | None = None
        self._unwritten: list[LoggedRound] = []
        self.round_seconds = array("d")  # of all starts of the run
        if (folder := self._folder) and folder.rounds.exists():
            rows = itertools.islice(read_rounds(folder.rounds), self._earlier.rounds)
            self.round_seconds.extend(float(row["round_seconds"]) for row in rows)
        if folder and not folder.summary.exists():
            self._open_log()
        self._started = self._saved_at = self._server.now()
        self._check_files_at = time.monotonic() + _FILE_CHECK_SECONDS
        self._began_at, self._is_search = context.began_at, context.settings.is_search

    @property
    def load_seconds(self) -> float:
        """The time from opening the input until the first round's workers held their rows."""
        return self._started - self._began_at

    @property
    def keeps_finished_run(self) -> bool:
        """Whether the folder still holds a finished run, untouched."""
        return bool(self._folder and not self._log)

    def totals(self) -> RunTotals:
        """Return the rounds, rows and seconds of all starts of the run."""
        rows = self._earlier.rows_processed + int(self._server.roster.work_done.sum())
        return RunTotals(self._earlier.rounds + self._rounds, rows, self._seconds())

    def log_round(self, point: Point, has_curvature: bool) -> None:
        """Count the round that has evaluated this point, and add it to `rounds.csv`."""
        record = self._server.last_round
        if not self._rounds:
            record = self._set_loading_apart(record)
        self._rounds += 1
        self.round_seconds.append(round(record.seconds, 6) if self._folder else record.seconds)
        if self._folder:
            iteration = self._state.iteration + self._state.is_in_step
            when = self._earlier.rounds + self._rounds, iteration, self._seconds()
            row = LoggedRound(*when, point.value, point.gradient_norm, record, has_curvature)
            (self._log.write if self._log else self._unwritten.append)(row)
            self._folder.show_progress(RunProgress(self._stage(), *when, point.value))
        if (now := time.monotonic()) >= self._check_files_at:
            self._dataset.check_unchanged()
            self._check_files_at = now + max(_FILE_CHECK_SECONDS, 200 * (time.monotonic() - now))

    def note_end_of_training(self) -> None:
        """Show those who watch the run that only standard errors and scores are left."""
        self._has_trained = True
        if self._folder and (solver := self._state.solver):
            when = self.totals().rounds, solver.iteration, self._seconds()
            self._folder.show_progress(RunProgress(self._stage(), *when, solver.point.value))

    def save_if_due(self) -> None:
        """Note that the fit has made progress, and write a checkpoint if it is time for one."""
        self._open_log()
        if self._server.now() - self._saved_at >= self._checkpoint_seconds:
            self._save_checkpoint()
            self._saved_at = self._server.now()

    def save_for_resume(self) -> str:
        """Write a checkpoint unless that costs an earlier run, and return advice for the user."""
        folder = self._folder
        if self.keeps_finished_run:
            return "; the finished run is kept"
        aside = folder.mention_earlier_run() if folder else ""
        if folder and aside and not (self._state.has_progress or folder.checkpoint.exists()):
            return "; the earlier run is kept"
        self._save_checkpoint()
        return f"; go on with --resume --out {folder.path}{aside}" if folder else ""

    @contextmanager
    def saving_on_stop(self) -> Iterator[None]:
        """Write a checkpoint if the block is stopped, and add to its error how to go on."""
        try:
            yield
        except WorkersDisagree as stop:
            self._state.reset(self._state.start)
            raise StoppedEarly(f"{stop}{self.save_for_resume()}") from None
        except StoppedEarly as stop:
            position = self._state.describe_position()
            raise StoppedEarly(f"{stop} {position}{self.save_for_resume()}") from None
        except (Unreadable, OutOfMemory) as error:
            error.args = (f"{error}{self.save_for_resume()}",)
            raise

    def save_model(self, model: Model) -> None:
        """Write the last checkpoint, the model and its coefficients."""
        self._save_checkpoint()
        if folder := self._folder:
            save_model(model, folder.model)
            write_coefficients(coefficient_columns(model), folder.coefficients)

    def save_summary(self, summary: dict[str, Any]) -> None:
        """Write any penalty path, and last the summary, which marks the run as finished."""
        if folder := self._folder:
            if summary["path"]:
                write_penalty_path(summary["path"], folder.penalty_path)
            else:
                folder.penalty_path.unlink(missing_ok=True)
            write_json(folder.summary, "summary", summary)

    def close(self) -> None:
        """Close the log of rounds."""
        if self._log:
            self._log.close()

    def _set_loading_apart(self, first: RoundRecord) -> RoundRecord:
        """Start the fit's clock where loading ended, and return the first round without it.

        No round waits until all have loaded. So loading ends with the last worker that was heard.
        """
        now, replied = self._server.now(), first.replied
        loaded_at = self._server.roster.loaded_at[replied.workers].max(initial=self._started)
        seconds = float(min(first.seconds, replied.seconds.max(initial=now - loaded_at)))
        self._started = max(self._started, min(float(loaded_at), now - seconds))
        return replace(first, seconds=seconds)

    def _stage(self) -> str:
        if self._state.solver:
            return "assessing the model" if self._has_trained else "training"
        return "searching for the penalty" if self._is_search else "estimating the dispersion"

    def _seconds(self) -> float:
        return self._earlier.seconds + self._server.now() - self._started

    def _open_log(self) -> None:
        """Begin to write to the folder, after which a finished run in it counts as unfinished."""
        if (folder := self._folder) and not self._log:
            folder.check_claim()
            folder.summary.unlink(missing_ok=True)
            write_hdf5(folder.plan, "plan", vars(self._state.start.plan))
            self._log = RoundLog(folder.rounds, self._earlier.rounds)
            for row in self._unwritten:
                self._log.write(row)

    def _save_checkpoint(self) -> None:
        self._dataset.check_unchanged()  # so that none holds a step taken on other rows
        self._open_log()
        if self._folder and self._log:
            self._folder.check_claim()
            self._log.flush()
            self._state.checkpoint(self.totals()).save(self._folder.checkpoint)
