"""The failures that end a command with one message and no traceback."""


class WgcError(Exception):
    """A failure that is fully explained by its message."""

    exit_status = 1


class InputError(WgcError, ValueError):
    """Bad input or impossible settings."""

    exit_status = 2


class StoppedEarly(WgcError):
    """Training stopped before its end, and can be resumed."""

    exit_status = 3
