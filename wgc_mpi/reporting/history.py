"""`rounds.csv` as arrays."""

from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.runs.round_log import read_rounds
from wgc_mpi.storage.stamped import explain_read_errors

WARM_UP_ROUNDS = 2  # they include loading the data

_NUMBERS = (
    "iteration",
    "time",
    "objective",
    "gradient_norm",
    "round_seconds",
    "compute_seconds",
    "wait_seconds",
    "decode_seconds",
    "curvature",
)


@dataclass(frozen=True)
class Replies:
    """An entry for each reply, in the order of the rounds. Rounds and workers count from 0."""

    rounds: Array
    workers: Array
    seconds: Array

    def where(self, chosen: Array) -> "Replies":
        return Replies(self.rounds[chosen], self.workers[chosen], self.seconds[chosen])


@dataclass(frozen=True)
class History:
    """The columns of the log. A late reply stands in the round in which it arrived."""

    used: Replies
    late: Replies
    iteration: Array
    time: Array
    objective: Array
    gradient_norm: Array
    round_seconds: Array
    compute_seconds: Array
    wait_seconds: Array
    decode_seconds: Array
    curvature: Array  # whether the round brought more than a gradient

    def __len__(self) -> int:
        return len(self.time)

    @property
    def is_typical(self) -> Array:
        """For each round, whether its times are those of a gradient alone."""
        return (np.arange(len(self)) >= WARM_UP_ROUNDS) & (self.curvature == 0)

    @property
    def highest_rank(self) -> int:
        return int(max(replies.workers.max(initial=-1) for replies in (self.used, self.late))) + 1

    def last_heard(self, workers: int) -> Array:
        """The last round in which each worker answered, or -1."""
        last = np.full(workers, -1, np.int32)
        for replies in (self.used, self.late):
            np.maximum.at(last, replies.workers, replies.rounds)
        return last


class _ReplyColumns:
    def __init__(self, ranks: str, seconds: str) -> None:
        self._names = ranks, seconds
        self._counts, self._ranks, self._seconds = array("i"), array("i"), array("f")

    def add(self, row: dict[str, str]) -> None:
        ranks, seconds = (row[name].split() for name in self._names)
        if len(ranks) != len(seconds):
            raise ValueError("the ranks and their times do not pair up")
        self._counts.append(len(ranks))
        self._ranks.extend(map(int, ranks))
        self._seconds.extend(map(float, seconds))

    def replies(self) -> Replies:
        rounds = np.repeat(np.arange(len(self._counts), dtype=np.int32), self._counts)
        workers, seconds = np.asarray(self._ranks) - 1, np.asarray(self._seconds)
        if (workers < 0).any() or not np.isfinite(seconds).all():
            raise ValueError("a reply has an impossible rank or time")
        return Replies(rounds, workers, seconds)


def read_history(path: Path) -> History:
    columns = {name: array("d") for name in _NUMBERS}
    used, late = _ReplyColumns("replied", "reply_seconds"), _ReplyColumns("late", "late_seconds")
    with explain_read_errors(path):
        for line, row in enumerate(read_rounds(path), start=2):
            row["curvature"] = row.get("curvature") or "0"  # older logs have no such column
            try:
                for name, column in columns.items():
                    column.append(float(row[name]))
                used.add(row)
                late.add(row)
            except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
                raise ValueError(f"line {line} is not a round") from None
        arrays = {name: np.asarray(column) for name, column in columns.items()}
        for name in arrays.keys() - {"objective", "gradient_norm"}:  # those two may diverge
            if not np.isfinite(arrays[name]).all():
                raise ValueError(f"{name} is not always a finite number")
        return History(used.replies(), late.replies(), **arrays)
