"""A step from one point, and the parts of it that L1 and bounds need."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature.base import Curvature
from wgc_mpi.solvers.objective import Point


@dataclass(frozen=True)
class Step:
    """A direction for a line search, for centred features."""

    direction: Array
    gap: float  # the fall of the objective that is expected: half the squared Newton decrement
    stops_at_zero: bool  # whether a coefficient that would cross zero stays there


@dataclass(frozen=True)
class NewtonStep(Step):
    """A step, with what it says of the way to the optimum."""

    length: float  # as a share of the coefficients
    distance: float  # to the optimum, likewise: the length, times a margin for the Hessian's error
    misses_features: bool  # whether features outside the working set should move


def proximal_step(
    point: Point,
    gradient: Array,
    curvature: Curvature,
    apply_inverse: Callable[[Array, Array], Array],
) -> Step | None:
    """Return the step of proximal Newton for a centred gradient, if the curvature can give one.

    Once it moves no coefficient onto a kink or off one, the rest of the problem is smooth. It is
    then left to `apply_inverse`, which has the L-BFGS pairs and resolves collinear features.
    """
    theta, penalty, width = point.theta, point.penalty, point.theta.shape[1] - 1
    if (move := curvature.proximal_move(theta, gradient)) is None:
        return None
    gap = -(float(np.vdot(gradient, move)) + penalty.kink_change(theta, move)) / 2
    free, (down, up) = ~penalty.is_at_kink(theta), penalty.leeway(theta)
    if np.where(free, (down < move) & (move < up), move == 0).all():
        slope = penalty.steepest_slope(theta, gradient) * free
        smooth = -apply_inverse(slope, free)
        if len(theta) > 1:  # L1 may be flat along a move of all classes, and steps would drift
            smooth -= smooth.mean(axis=0) * (free.all(axis=0) & (penalty.steepness(width) > 0))
        if ((down <= smooth) & (smooth <= up)).all():
            further = curvature.with_least_ridge(point, smooth)
            move, gap = _up_to_a_kink(down, up, smooth, further), -float(np.vdot(slope, smooth)) / 2
    if len(theta) > 1:  # the loss cannot tell a move that all classes share
        # Where no penalty or bound fixes that move either, it is rounding noise and is taken out.
        is_loose = ((down < move) & (move < up)).all(axis=0) & (penalty.steepness(width) == 0)
        common = move.mean(axis=0) * is_loose
        move -= common.clip((move - up).max(axis=0), (move - down).min(axis=0))
        move[:, :-1] = (penalty.best_common_move(theta + move) - theta)[:, :-1]
    return Step(move, gap, stops_at_zero=False)


def _up_to_a_kink(down: Array, up: Array, near: Array, far: Array) -> Array:
    """Go from the move `near` towards `far`, until the first coefficient meets a kink."""
    stops = far.clip(down, up)
    if not (crosses := stops != far).any():
        return far
    shares = np.divide(near - stops, near - far, np.full(far.shape, np.inf), where=crosses)
    return np.where(shares == shares.min(), stops, near + shares.min() * (far - near))
