"""A line search for convex objectives that spends as few evaluations as it can."""

from collections.abc import Callable

from wgc_mpi.solvers.objective import Point

_MOST_TRIALS = 40


def search_line(
    try_length: Callable[[float], tuple[Point, float]], value: float, slope: float, noise: float
) -> Point | None:
    """Find a length, from 1, that lowers `value` and flattens `slope`; None if there is none.

    `try_length` gives the point and the slope there. Close to the minimum, values differ by less
    than their `noise`, and the slope alone decides (Hager and Zhang's approximate Wolfe test).
    """
    length, best, may_grow = 1.0, None, True
    for _ in range(_MOST_TRIALS):
        point, new_slope = try_length(length)
        change = point.value - value
        is_lower = change <= 1e-4 * length * slope or (
            change <= noise and new_slope <= -0.9 * slope
        )
        if point.is_finite and is_lower:
            best = point
            if not (may_grow and new_slope < 0.95 * slope and change < -noise):
                break
            length *= 8
        elif best is not None or -length * slope <= 1e-15 * noise:
            break
        else:
            may_grow = False
            # Where the slope would vanish, if it rose evenly.
            share = slope / (slope - new_slope) if point.is_finite and new_slope > 0 else 0.25
            length *= min(max(share, 0.05), 0.5)
    return best
