"""What all commands share: one voice among many ranks, and errors as messages with a status."""

import argparse
import contextlib
import io
import os
import shlex
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from wgc_mpi.console import PROGRESS_STYLES
from wgc_mpi.engine.launcher import Launch
from wgc_mpi.errors import InputError, Problems, StoppedEarly, WgcError
from wgc_mpi.keywords import flag


class Parser(argparse.ArgumentParser):
    """A command's argument parser, which raises an `InputError` instead of exiting."""

    def __init__(self, name: str, description: str | None) -> None:
        # An abbreviation that works today could become ambiguous with the next flag.
        super().__init__(prog=f"wgc {name}", description=description, allow_abbrev=False)

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse the arguments, and keep the command's name and its arguments as `typed`."""
        parsed = super().parse_args(args, namespace)
        parsed.typed = [self.prog.split()[-1], *(sys.argv[1:] if args is None else args)]
        return parsed

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def add_progress_argument(self) -> None:
        """Add the flag `--progress`."""
        self.add_argument(
            "--progress",
            choices=PROGRESS_STYLES,
            default="auto",
            help="auto: a bar on a terminal, plain lines in a log; none: only warnings",
        )

    def add_status_file_argument(self) -> None:
        """Add the flag `--status-file`."""
        self.add_argument(
            "--status-file",
            metavar="FILE",
            type=Path,
            help="for job scripts: rank 0 writes its exit status here, as srun may report another",
        )

    def parse_on_rank(
        self, argv: Sequence[str] | None, launch: Launch | None
    ) -> argparse.Namespace:
        """Parse the arguments on any rank, but let only rank 0 print the help."""
        with contextlib.redirect_stdout(sys.stdout if is_leader(launch) else io.StringIO()):
            return self.parse_args(argv)


def mended_command(typed: Sequence[str], remedy: dict[str, Any]) -> str:
    """Return the typed command with the remedy's flags added, quoted for a shell."""
    name, *arguments = map(str, typed)
    flags = []
    for keyword, value in remedy.items():
        text = ",".join(value) if isinstance(value, tuple) else str(value)
        flags += [f"{flag(keyword)}={text}"] if text.startswith("-") else [flag(keyword), text]
    end = arguments.index("--") if "--" in arguments else len(arguments)
    is_script = os.path.basename(sys.argv[0]) == "wgc"
    program = ["wgc", name] if is_script else [sys.orig_argv[0], "-m", f"wgc_mpi.{name}"]
    return shlex.join([*program, *arguments[:end], *flags, *arguments[end:]])


@contextlib.contextmanager
def offering_command(args: argparse.Namespace) -> Iterator[None]:
    """Add the command that would read the input to any `Problems` that flags can mend."""
    try:
        yield
    except Problems as error:
        if not error.offers_remedy:
            raise
        command = mended_command(args.typed, error.remedy)
        raise InputError(f"{error}\nThis command would read it:\n{command}") from error


def is_leader(launch: Launch | None) -> bool:
    """Say whether this process is rank 0, or runs without a launcher."""
    return launch is None or launch.rank == 0


def exit_status_of(
    action: Callable[[], int | None], launch: Launch | None = None, speaker: str = ""
) -> int:
    """Run a command, print any error as a message, and return the exit status.

    With a `launch`, errors are those of the flags, which rank 0 alone reports. A `speaker` names
    the rank, for errors that others may not meet.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # a user's words may not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    start = f"error: {speaker}: " if speaker else "error: "
    try:
        return action() or 0
    except WgcError as error:
        if not is_leader(launch):
            return 0  # a failing exit could make the launcher kill rank 0 before it has spoken
        message = error.with_flags or str(error)
        print(message if isinstance(error, StoppedEarly) else start + message, file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        if is_leader(launch):
            print("error: interrupted", file=sys.stderr)
        return 1
    except BrokenPipeError:  # as under `| head`. Python would complain again at its last flush.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (MemoryError, OSError) as error:
        print(start + (str(error) or "out of memory"), file=sys.stderr)
        return 1
    except Exception:
        print(f"{start}failed:\n" * bool(speaker) + traceback.format_exc(), end="", file=sys.stderr)
        return 1
