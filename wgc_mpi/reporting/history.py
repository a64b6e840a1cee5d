"""A run's log of rounds, `rounds.csv`, read into arrays."""

from array import array
from collections import deque
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.runs.round_log import read_rounds
from wgc_mpi.storage.stamped import explain_read_errors

WARM_UP_ROUNDS = 2  # caches are cold, and late workers may still be loading
_ENOUGH_ROUNDS = 8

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
    """The workers' replies, with an entry for each in the order of the rounds.

    Rounds and workers count from 0.
    """

    rounds: Array
    workers: Array
    seconds: Array
    # NaN for late replies, and in logs that an earlier release began:
    shares: Array
    compute_seconds: Array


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

    @cached_property
    def is_typical(self) -> Array:
        """A mask of the rounds to judge timings by.

        It leaves out the first rounds, and those with a Hessian unless the others are too few.
        """
        is_warm = np.arange(len(self)) >= WARM_UP_ROUNDS
        is_plain = is_warm & (self.curvature == 0)
        is_split = not np.isnan(self.used.shares).any()
        return is_warm if is_split and is_plain.sum() < _ENOUGH_ROUNDS else is_plain

    @property
    def highest_rank(self) -> int:
        """The highest rank that ever replied, or 0."""
        return int(max(replies.workers.max(initial=-1) for replies in (self.used, self.late))) + 1

    def last_heard(self, workers: int) -> Array:
        """Return the last round in which each worker answered, or -1."""
        last = np.full(workers, -1, np.int32)
        for replies in (self.used, self.late):
            np.maximum.at(last, replies.workers, replies.rounds)
        return last


class _ReplyColumns:
    def __init__(self, ranks: str, seconds: str, *optional: str) -> None:
        self._ranks, self._names = ranks, (seconds, *optional)
        self._counts, self._workers = array("i"), array("i")
        self._columns = [array("f") for _ in self._names]

    def add(self, row: dict[str, str]) -> None:
        ranks = row[self._ranks].split()
        self._counts.append(len(ranks))
        self._workers.extend(map(int, ranks))
        for name, column in zip(self._names, self._columns, strict=True):
            cells = ["nan"] * len(ranks) if row.get(name) is None else row[name].split()
            if len(cells) != len(ranks):
                raise ValueError("the ranks and their times do not pair up")
            column.extend(map(float, cells))

    def replies(self) -> Replies:
        rounds = np.repeat(np.arange(len(self._counts), dtype=np.int32), self._counts)
        workers, columns = np.asarray(self._workers) - 1, list(map(np.asarray, self._columns))
        is_wrong = np.isinf(columns).any() or np.isnan(columns[0]).any()
        if is_wrong or (workers < 0).any():
            raise ValueError("a reply has an impossible rank or time")
        return Replies(rounds, workers, *columns)


def read_history(path: Path | None, last: int | None = None) -> History:
    """Read a log of rounds, or only its `last` rounds. Without a path, there are none."""
    columns = {name: array("d") for name in _NUMBERS}
    used = _ReplyColumns("replied", "reply_seconds", "reply_shares", "reply_compute_seconds")
    late = _ReplyColumns("late", "late_seconds", "", "")
    with explain_read_errors(path or Path()):
        rows = enumerate(read_rounds(path) if path else (), start=2)
        for line, row in deque(rows, last) if last else rows:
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
