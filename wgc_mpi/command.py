"""What all commands share: one voice among many ranks, and errors as messages with a status."""

import argparse
import contextlib
import io
import sys
import traceback
from collections.abc import Callable, Sequence
from typing import NoReturn

from wgc_mpi.console import PROGRESS_STYLES
from wgc_mpi.engine.launcher import Launch
from wgc_mpi.errors import InputError, StoppedEarly, WgcError


class Parser(argparse.ArgumentParser):
    def __init__(self, name: str, description: str | None) -> None:
        # An abbreviation that works today could become ambiguous with the next flag.
        super().__init__(prog=f"wgc {name}", description=description, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def add_progress_argument(self) -> None:
        self.add_argument(
            "--progress",
            choices=PROGRESS_STYLES,
            default="auto",
            help="auto: a bar on a terminal, plain lines in a log; none: only warnings",
        )

    def parse_on_rank(
        self, argv: Sequence[str] | None, launch: Launch | None
    ) -> argparse.Namespace:
        """Only rank 0 prints the help."""
        with contextlib.redirect_stdout(sys.stdout if is_leader(launch) else io.StringIO()):
            return self.parse_args(argv)


def is_leader(launch: Launch | None) -> bool:
    return launch is None or launch.rank == 0


def exit_status_of(action: Callable[[], int | None], launch: Launch | None = None) -> int:
    """Run a command. Errors that every rank meets are reported by rank 0 alone."""
    try:
        return action() or 0
    except WgcError as error:
        if not is_leader(launch):
            return 0  # a failing exit could make the launcher kill rank 0 before it has spoken
        print(error if isinstance(error, StoppedEarly) else f"error: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        if is_leader(launch):
            print("error: interrupted", file=sys.stderr)
        return 1
    except (MemoryError, OSError) as error:
        print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except Exception:
        traceback.print_exc()
        return 1
