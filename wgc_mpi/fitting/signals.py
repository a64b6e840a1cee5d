"""Signals that ask a run to write a checkpoint and stop."""

import signal
from types import FrameType

from wgc_mpi.errors import StoppedEarly

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


class StopRequest:
    """Notes a signal for the fit to act on, so that none lands in the middle of a write."""

    def __init__(self) -> None:
        self._received: int | None = None

    def listen(self) -> None:
        """Install the handler for the stop signals."""
        for number in STOP_SIGNALS:
            signal.signal(number, self._note)

    def check(self) -> None:
        """Raise `StoppedEarly` if a signal has come."""
        if self._received is not None:
            raise StoppedEarly(f"stopped by {signal.Signals(self._received).name}")

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self._received == number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        self._received = number


def ignore_stop_signals() -> None:
    """Make a worker ignore them, as its exit would keep rank 0 from writing a checkpoint."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
