"""Where a run's progress and results go: to its folder, or nowhere."""

from array import array
from collections.abc import Sequence
from typing import Any

from wgc_mpi.runs.checkpoint import Checkpoint
from wgc_mpi.runs.coefficients import write_coefficients, write_penalty_path
from wgc_mpi.runs.folder import RunFolder
from wgc_mpi.runs.model import Model, save_model
from wgc_mpi.runs.round_log import Entry, RoundLog, read_rounds
from wgc_mpi.storage.stamped import write_hdf5, write_json


class Record:
    """Writes nothing."""

    keeps_finished_run = False

    def __init__(self) -> None:
        self._seconds = array("d")

    def begin(self) -> None:
        """Note that the run has something new, so that an earlier result no longer stands."""

    def log(self, entry: Entry) -> None:
        self._seconds.append(entry.record.seconds)

    def round_seconds(self) -> Sequence[float]:
        return self._seconds

    def save_checkpoint(self, checkpoint: Checkpoint) -> None:
        pass

    def save_model(self, model: Model) -> None:
        pass

    def save_summary(self, summary: dict[str, Any]) -> None:
        pass

    def close(self) -> None:
        pass


class FolderRecord(Record):
    """Writes a run's folder. One that holds a finished run is left as it is until `begin`."""

    def __init__(self, folder: RunFolder, start: Checkpoint) -> None:
        self._folder, self._start, self._waiting = folder, start, list[Entry]()
        self.keeps_finished_run = folder.summary.exists()
        if not self.keeps_finished_run:
            self._open()

    def begin(self) -> None:
        if self.keeps_finished_run:
            self._open()

    def _open(self) -> None:
        folder = self._folder
        folder.check_claim()
        folder.summary.unlink(missing_ok=True)
        write_hdf5(folder.plan, "plan", vars(self._start.plan))
        self._log = RoundLog(folder.rounds, self._start.tally.rounds)
        self.keeps_finished_run = False
        for entry in self._waiting:
            self._log.write(entry)

    def log(self, entry: Entry) -> None:
        (self._waiting.append if self.keeps_finished_run else self._log.write)(entry)

    def round_seconds(self) -> Sequence[float]:
        """Of all starts of the run."""
        self._log.flush()
        return array("d", (float(row["round_seconds"]) for row in read_rounds(self._folder.rounds)))

    def save_checkpoint(self, checkpoint: Checkpoint) -> None:
        self.begin()
        self._folder.check_claim()
        self._log.flush()
        checkpoint.save(self._folder.checkpoint)

    def save_model(self, model: Model) -> None:
        save_model(model, self._folder.model)
        write_coefficients(model, self._folder.coefficients)

    def save_summary(self, summary: dict[str, Any]) -> None:
        """The summary marks a finished run, so it comes last."""
        if points := summary.get("path"):
            write_penalty_path(points, self._folder.penalty_path)
        else:
            self._folder.penalty_path.unlink(missing_ok=True)
        write_json(self._folder.summary, "summary", summary)

    def close(self) -> None:
        if not self.keeps_finished_run:
            self._log.close()
