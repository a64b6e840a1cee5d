"""The failures that end a command with one message and no traceback."""

import platform
import traceback
from collections.abc import Sequence
from typing import Any


class WgcError(Exception):
    """A failure that is fully explained by its message."""

    exit_status = 1
    with_flags: str | None = None  # the message for a command, where it now names keywords


class InputError(WgcError, ValueError):
    """Bad input or impossible settings."""

    exit_status = 2


class Problems(InputError):
    """Faults of the input, with the options that would get past them, by their keywords.

    Unless it `offers_remedy`, those options do not cure the faults and serve only to look for more.
    """

    def __init__(
        self, *lines: str, remedy: dict[str, Any] | None = None, offers_remedy: bool = True
    ):
        super().__init__(*lines)
        self.remedy, self.offers_remedy = remedy or {}, offers_remedy and bool(remedy)

    def __str__(self) -> str:
        if len(self.args) == 1:
            return str(self.args[0])
        return "\n- ".join([f"the input has {len(self.args)} problems", *self.args])

    @classmethod
    def together(cls, found: Sequence["Problems"]) -> "Problems":
        """Join several into one error, with all their lines and remedies."""
        remedy: dict[str, Any] = {}
        for problems in found:
            for name, value in problems.remedy.items():
                remedy[name] = remedy.get(name, ()) + value if isinstance(value, tuple) else value
        lines = [line for problems in found for line in problems.args]
        return cls(
            *lines, remedy=remedy, offers_remedy=all(problems.offers_remedy for problems in found)
        )


class RowError(InputError):
    """A fault of one row of a dataset, whose line in a file rank 0 may be able to find."""

    row: int  # counted from 0 among the rows that were kept of the input
    problem: str

    @classmethod
    def of(cls, row: int, problem: str) -> "RowError":
        """Make the error for the row with this number."""
        error = cls(f"row {row + 1} of those that the dataset has kept: {problem}")
        error.row, error.problem = row, problem
        return error


class Unreadable(InputError):
    """A file is missing or damaged, or only seems so from this node."""


class CutInQuotes(InputError):
    """A split of text ends within a quoted cell, so the next one has started in the wrong place."""


class RowsChanged(InputError):
    """Rows in use are not those that were read. Rank 0 adds the name of the file."""


class PageLost(RowsChanged, Unreadable):
    """A mapped file was cut short, or the node could not read it."""


class StoppedEarly(WgcError):
    """Training stopped before its end, and can be resumed."""

    exit_status = 3


class OutOfMemory(WgcError):
    """A worker could not get the memory that its work takes."""

    CAUSE = "out of memory"  # as a worker's fault names it


class ServerLost(WgcError):
    """Raised on a worker when rank 0 has died."""


def this_rank(rank: int) -> str:
    """Name a rank and this process's host, for a message."""
    return f"rank {rank} on {platform.node()}"


def crash_report(rank: int) -> WgcError:
    """Return the exception being handled as an error with its traceback, to send to rank 0."""
    trace = traceback.format_exc(limit=-10).rstrip()
    return WgcError(f"{this_rank(rank)} failed:\n{trace}")
