"""Ends rank 0 if a call that must not block does, as when a fault wedges the MPI library."""

import os
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from wgc_mpi.errors import StoppedEarly

_FEWEST_SECONDS = 5  # above the longest wait that the transport is asked for


@contextmanager
def watch_calls(folder: str, seconds: float) -> Iterator[None]:
    """Exit if this thread stays so long in one call into this folder, unless it is suspended."""
    caller, done = threading.get_ident(), threading.Event()

    def open_call() -> FrameType | None:
        stack = traceback.walk_stack(sys._current_frames()[caller])
        inside = [
            frame for frame, _ in stack if os.path.dirname(frame.f_code.co_filename) == folder
        ]
        return inside[-1] if inside else None

    def watch() -> None:
        last, ticks = None, 0
        while not done.wait(1):
            call = open_call()
            last, ticks = call, ticks + 1 if call and call is last else 0
            if ticks >= max(seconds, _FEWEST_SECONDS):
                problem = f"rank 0 has been stuck in the MPI library for {ticks} s"
                print(f"{problem}; go on with --resume", file=sys.stderr, flush=True)
                os._exit(StoppedEarly.exit_status)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()
