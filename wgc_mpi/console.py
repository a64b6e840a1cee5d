"""What a command tells its user: lines, warnings and progress."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from wgc_mpi.processes import parent_of

PROGRESS_STYLES = ("auto", "bar", "plain", "none")
_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun")
_PLAIN_LINE_SECONDS = 2.0


class Console:
    """The output of one rank. With the style `none`, only warnings get through."""

    def __init__(
        self, style: str = "none", *, warnings: bool = True, reword: Callable[[str], str] = str
    ) -> None:
        if style == "auto":
            style = "bar" if _output_is_terminal() else "plain"
        self.style = style
        self._warnings, self._reword = warnings, reword
        self._bar: Any = None

    def say(self, text: str) -> None:
        """Print a line to standard output, unless the style is `none`."""
        if self.style != "none":
            self._print(text, sys.stdout)

    def warn(self, text: str) -> None:
        """Print a warning to standard error, unless warnings are off."""
        if self._warnings:
            self._print(f"warning: {text}", sys.stderr)

    @contextmanager
    def progress(self, label: str, total: int | None, unit: str) -> Iterator["Progress"]:
        """Give the block a `Progress` towards `total` units, and remove any bar at its end."""
        if self.style == "bar":
            from tqdm import tqdm

            self._bar = tqdm(
                desc=label,
                total=total,
                unit=f" {unit}",
                file=sys.stdout,
                leave=False,
                # A launcher's pseudo-terminal reports a size of zero.
                ncols=100,
                nrows=24,
            )
        try:
            yield Progress(self, label, total, unit, self._bar)
        finally:
            if self._bar is not None:
                self._bar.close()
                self._bar = None

    def _print(self, text: str, stream: Any) -> None:
        if self._bar is not None:
            self._bar.clear()
        print(self._reword(text), file=stream, flush=True)


class Progress:
    """A display of progress: a bar on a terminal, or in a log lines that grow rarer with time."""

    def __init__(self, console: Console, label: str, total: int | None, unit: str, bar: Any):
        self._console, self._label, self._bar = console, label, bar
        self._of_total = f" of {total} {unit}" if total else f" {unit}"
        self._started = time.monotonic()
        self._next_line = 0.0

    def show(self, done: int, detail: str = "") -> None:
        """Report that `done` units are finished in all."""
        if self._bar is not None:
            self._bar.set_postfix_str(detail, refresh=False)
            self._bar.update(done - self._bar.n)
        elif (elapsed := time.monotonic() - self._started) >= self._next_line:
            self._next_line = elapsed + min(max(_PLAIN_LINE_SECONDS, elapsed / 10), 60)
            self._console.say(f"{self._label}: {done}{self._of_total}  {detail}".rstrip())


def _output_is_terminal() -> bool:
    """Look at the launcher's output: Open MPI gives ranks a terminal even when it writes a log."""
    process = Path(f"/proc/{os.getppid()}")
    with suppress(OSError):
        for _ in range(3):  # MPICH has a proxy in between, and users add a wrapper script
            if (process / "comm").read_text().startswith(_LAUNCHERS):
                return os.readlink(process / "fd/1").startswith(("/dev/pts/", "/dev/tty"))
            process = process.with_name(str(parent_of(int(process.name))))
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ
