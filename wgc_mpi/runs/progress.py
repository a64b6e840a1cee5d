"""How far a run has come, which a live job notes in its lease."""

from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from wgc_mpi.runs.round_log import read_rounds


class RunProgress(NamedTuple):
    """The stage of a fit, and its figures as of the last round."""

    stage: str = "loading"
    rounds: int = 0
    iteration: int = 0
    seconds: float = 0.0  # of training, over all starts of the run
    objective: float | None = None

    @classmethod
    def from_note(cls, note: Any) -> "RunProgress | None":
        """Read a lease's note. A job of an earlier release leaves none."""
        return cls(*note) if isinstance(note, list) and len(note) == len(cls._fields) else None

    @classmethod
    def last_logged(cls, rounds: Path) -> "RunProgress | None":
        """Read the last row of `rounds.csv`, if there is one that makes sense."""
        with suppress(OSError, IndexError, KeyError, TypeError, ValueError):
            row = deque(read_rounds(rounds), 1)[0]
            counts = int(row["round"]), int(row["iteration"])
            return cls("training", *counts, float(row["time"]), float(row["objective"]))
        return None

    def describe(self) -> str:
        """Say it in one line."""
        if self.objective is None:
            return self.stage
        iteration = f", iteration {self.iteration}" if self.stage == "training" else ""
        return (
            f"{self.stage}{iteration}; {self.rounds} rounds in {self.seconds:.1f} s; "
            f"objective {self.objective:.10g}"
        )
