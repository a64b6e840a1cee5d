"""A line search for convex objectives that spends as few evaluations as it can."""

import math
from collections.abc import Callable
from typing import NamedTuple

from wgc_mpi.solvers.objective import Point

_MOST_TRIALS, _MOST_REFINEMENTS = 40, 3


class _Trial(NamedTuple):
    length: float
    change: float  # of the objective
    slope: float


def search_line(
    try_length: Callable[[float], tuple[Point, float]], value: float, slope: float, noise: float
) -> Point | None:
    """Find a length, from 1, that lowers `value` and flattens `slope`; None if there is none.

    `try_length` gives the point and the slope there. Close to the minimum, values differ by less
    than their `noise`, and the slope alone decides (Hager and Zhang's approximate Wolfe test).
    """
    length, best, refinements = 1.0, None, 0
    short, long = _Trial(0, 0, slope), None
    for _ in range(_MOST_TRIALS):
        point, new_slope = try_length(length)
        trial = _Trial(length, point.value - value if point.is_finite else math.inf, new_slope)
        is_lower = trial.change <= 1e-4 * length * slope or (
            trial.change <= noise and new_slope <= -0.9 * slope
        )
        if is_lower and trial.change <= short.change + noise:
            best, short = point, trial
            # Still steep: what stopped a longer step is a row that has no curvature yet.
            if new_slope >= (0.8 if long else 0.95) * slope or trial.change >= -noise:
                break
        elif (best and not long) or -length * slope <= 1e-15 * noise:
            break
        else:
            long = trial
        if best and long and (refinements := refinements + 1) > _MOST_REFINEMENTS:
            break
        length = 8 * length if long is None else _between(short, long, noise)
    return best


def _between(short: _Trial, long: _Trial, noise: float) -> float:
    """Guess the length of the minimum between two trials."""
    width, rise = long.length - short.length, long.slope - short.slope
    if not (math.isfinite(long.change + long.slope) and long.slope > 0 > short.slope):
        return short.length + width / 4
    share = -short.slope / rise  # where the slope would vanish, if it rose evenly
    excess = long.change - short.change - short.slope * width
    tail = excess / (rise * width)  # from where the tangents meet: a half for a parabola
    if excess > 10 * noise and tail < 0.4:  # a wall, or an exponential
        share = 1 - tail * max(math.log(rise / -short.slope), 1)
    return short.length + width * min(max(share, 0.05), 0.85)
