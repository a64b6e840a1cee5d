"""`rounds.csv`: a row for each exchange with the workers, written within moments of its end."""

import csv
import itertools
import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wgc_mpi.engine.rounds.round import RoundRecord
from wgc_mpi.errors import WgcError
from wgc_mpi.rows import Array
from wgc_mpi.storage.atomic import explain_write_errors

HEADER = (
    "round,iteration,time,objective,gradient_norm,round_seconds,compute_seconds,wait_seconds,"
    "decode_seconds,decode_residual,replied,reply_seconds,late,late_seconds,curvature,error_bound,"
    "reply_shares,reply_compute_seconds,bytes_in,bytes_out\n"
)
_WRITE_SECONDS = 0.02  # rows of shorter rounds are written together, which is several times cheaper
_COLUMNS = HEADER.count(",") + 1


class LoggedRound(NamedTuple):
    """One row of `rounds.csv`, before it is formatted."""

    number: int
    iteration: int
    time: float
    objective: float
    gradient_norm: float
    record: RoundRecord
    curvature: bool  # whether the round brought more than a gradient


class RoundLog:
    """Appends to `rounds.csv`."""

    def __init__(self, path: Path, keep_rounds: int) -> None:
        """Rows past `keep_rounds` are dropped: a resumed run plays those rounds again."""
        self._path, self._waiting, self._written_at = path, list[LoggedRound](), -math.inf
        with explain_write_errors(path):
            self._file = path.open("a+b")
            self._file.seek(0)
            kept = itertools.islice(self._file, keep_rounds + 1 if keep_rounds else 0)
            header = next(kept, b"")
            size = sum(len(line) for line in itertools.chain([header], kept) if line[-1:] == b"\n")
            # A log that an earlier release began keeps its columns.
            self._columns = (header.decode(errors="replace") if size else HEADER).count(",") + 1
            self._file.truncate(size)
        if not size:
            self._append(HEADER)

    def write(self, entry: LoggedRound) -> None:
        """Add a row. It waits for later ones if the last write was only moments ago."""
        self._waiting.append(entry)
        if entry.time >= self._written_at + _WRITE_SECONDS:
            self._written_at = entry.time
            self.flush()

    def flush(self) -> None:
        """Write the rows that are waiting."""
        entries, self._waiting = self._waiting, []
        self._append("".join(map(self._format, entries)))

    def _format(self, entry: LoggedRound) -> str:
        number, iteration, time, objective, gradient_norm, r, curvature = entry
        replied, compute = r.replied, r.compute_seconds
        wait = max(r.seconds - compute - r.decode_seconds, 0)
        late = np.array([[*r.late], [*r.late.values()]])
        cells = (
            f"{number},{iteration},{time:.6f},{objective!r},{gradient_norm:.6e},"
            f"{r.seconds:.6f},{compute:.6f},{wait:.6f},{r.decode_seconds:.6f},{r.residual:.1e}",
            join_numbers(replied.workers + 1, 0),
            join_numbers(replied.seconds, 6),
            join_numbers(late[0] + 1, 0),
            join_numbers(late[1], 6),
            f"{curvature:d}",
            f"{r.error_bound:.3e}",
            join_numbers(replied.shares, 4),
            join_numbers(replied.compute_seconds, 6),
            f"{r.bytes_in:.0f}",
            f"{r.bytes_out:.0f}",
        )
        unknown = _COLUMNS - self._columns
        return ",".join(cells[: len(cells) - unknown]) + "\n"

    def close(self) -> None:
        """Write what is waiting if that is possible, and close the file."""
        with suppress(WgcError):
            self.flush()
        with suppress(OSError):  # only what a failed write has reported already
            self._file.close()

    def _append(self, line: str) -> None:
        with explain_write_errors(self._path):
            self._file.write(line.encode())
            self._file.flush()


def join_numbers(values: Array, decimals: int) -> str:
    """Return these numbers with spaces between them."""
    return (f"%.{decimals}f " * len(values) % tuple(values.tolist()))[:-1]


def read_rounds(path: Path) -> Iterator[dict[str, str]]:
    """Yield the file's rows, but not a last one that was cut short."""
    csv.field_size_limit(sys.maxsize)
    with path.open(newline="", errors="replace") as file:
        yield from csv.DictReader(line for line in file if line.endswith("\n"))
