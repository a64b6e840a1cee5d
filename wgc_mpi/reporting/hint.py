"""A run's last line, where its own timings show that other flags would be clearly faster."""

import math
from pathlib import Path

from wgc_mpi.errors import InputError
from wgc_mpi.reporting.advice import NoAdvice, advise, leanest_of_best
from wgc_mpi.reporting.runs import load_run

_LEAST_SAVING_SECONDS = 0.1  # over the whole run
_LEAST_SPEED_UP, _LEAST_ROUND_SAVING_SECONDS = 1.15, 2e-3
_ROUNDS_READ, _ROUNDS_REPLAYED, _MOST_STRAGGLERS = 200, 60, 5


def faster_flags(folder: Path, train_seconds: float = math.inf) -> str | None:
    """Return a line that names clearly faster flags for a run, or None if there are none."""
    if train_seconds <= _LEAST_SAVING_SECONDS:
        return None
    try:
        run = load_run(folder, "", _ROUNDS_READ)
        advice = advise(run, _ROUNDS_REPLAYED, _MOST_STRAGGLERS)
    except (NoAdvice, InputError):  # a damaged log is no reason to fail a finished run
        return None
    # A run that tolerates losses is not told to give that up.
    code, measured = advice.code, advice.measured_seconds
    best = leanest_of_best([e for e in advice.estimates if e.stragglers or not code.stragglers])
    own = [e.seconds for e in advice.of_scheme(code.name) if e.stragglers == code.stragglers]
    # Both have to agree: the measured time, and the same model's estimate of it.
    now = min([measured, *own])
    saving = now - best.seconds
    if now < _LEAST_SPEED_UP * best.seconds or saving < _LEAST_ROUND_SAVING_SECONDS:
        return None
    if saving * len(run.history) < _LEAST_SAVING_SECONDS:
        return None
    return (
        f"by this run's timings, rounds would be about {now / best.seconds:.1f} times as fast with "
        + " ".join(best.flags)
    )
