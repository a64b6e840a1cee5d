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

    def __init__(self) -> None:
        self._seconds = array("d")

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
    def __init__(self, folder: RunFolder, start: Checkpoint) -> None:
        self._folder = folder
        folder.check_claim()
        write_hdf5(folder.plan, "plan", vars(start.plan))
        self._log = RoundLog(folder.rounds, start.tally.rounds)

    def log(self, entry: Entry) -> None:
        self._log.write(entry)

    def round_seconds(self) -> Sequence[float]:
        """Of all starts of the run."""
        self._log.flush()
        return array("d", (float(row["round_seconds"]) for row in read_rounds(self._folder.rounds)))

    def save_checkpoint(self, checkpoint: Checkpoint) -> None:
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
        self._log.close()
