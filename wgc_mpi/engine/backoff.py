"""Waiting without burning a core, which a blocking MPI call would do."""

import os
import time

_SPIN_SECONDS = 2e-3
_LONGEST_NAP = 2e-3


def pause(waited: float) -> None:
    """Give way briefly at first; later, nap for a small share of the time waited so far."""
    if waited < _SPIN_SECONDS:
        os.sched_yield()
    else:
        time.sleep(min(waited / 16, _LONGEST_NAP))
