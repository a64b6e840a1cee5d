"""The failures that end a command with one message and no traceback."""

import platform
import traceback


class WgcError(Exception):
    """A failure that is fully explained by its message."""

    exit_status = 1


class InputError(WgcError, ValueError):
    """Bad input or impossible settings."""

    exit_status = 2


class RowsChanged(InputError):
    """Rows in use are not those that were read. Rank 0 adds the name of the file."""


class StoppedEarly(WgcError):
    """Training stopped before its end, and can be resumed."""

    exit_status = 3


class ServerLost(WgcError):
    """Raised on a worker when rank 0 has died."""


def crash_report(rank: int) -> WgcError:
    """The exception being handled, in a form that can travel to rank 0."""
    trace = traceback.format_exc(limit=-10).rstrip()
    return WgcError(f"rank {rank} on {platform.node()} failed:\n{trace}")
