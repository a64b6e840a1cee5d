"""What a Hessian says of the way from a point to the optimum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature.full import FullCurvature
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.quasi_newton import Step


class Outlook(NamedTuple):
    step: Step
    length: float  # of the step, as a share of the coefficients
    distance: float  # to the optimum, likewise: the length, times a margin for the Hessian's faults
    is_confined: bool = False  # whether features outside the working set want to move


def relative_length(problem: Problem, move: Array, theta: Array, z_scale: float) -> float:
    """`z_scale` is about the size of the residuals."""
    units = problem.units
    intercepts = np.abs(theta[:, -1] + theta[:, :-1] @ units.center).max()
    share = units.relative(move, theta, max(intercepts, z_scale))
    if problem.family.may_separate and not problem.penalty.restrains_all:
        # A rare feature's coefficient can run away and be a tiny share of them all.
        share = max(share, 1e-2 * units.largest_share(move, theta))
    return min(share, 1e3)


def proximal_step(
    point: Point,
    gradient: Array,
    curvature: FullCurvature,
    apply_inverse: Callable[[Array, Array], Array],
) -> Step:
    """Under a penalty with kinks, given the centred gradient."""
    theta, penalty = point.theta, point.penalty

    def slope_along(move: Array) -> float:
        return float(np.vdot(gradient, move)) + penalty.kink_change(theta, move)

    move = curvature.lasso_step(theta, gradient)
    gap = -slope_along(move) / 2
    free, (down, up) = ~penalty.is_at_kink(theta), penalty.leeway(theta)
    if np.where(free, (down < move) & (move < up), move == 0).all():
        # The kinks are settled, so the rest is smooth and has all that smooth problems have.
        steepest = penalty.steepest_slope(theta, gradient) * free
        smooth = -apply_inverse(steepest, free)
        smooth_gap = -float(np.vdot(steepest, smooth)) / 2
        if ((down <= smooth) & (smooth <= up)).all():
            step = along_flat_directions(point, Step(smooth, 0), curvature.flat_directions())
            move, gap = _up_to_a_kink(down, up, smooth, step.direction), smooth_gap
        elif not penalty.has_bounds and -slope_along(smooth) - smooth_gap >= gap:
            move, gap = smooth, -slope_along(smooth) / 2
    if len(theta) > 1:  # the loss cannot tell a move that all classes share
        move[:, :-1] = (penalty.best_common_move(theta + move) - theta)[:, :-1]
    return Step(move, gap)


def _up_to_a_kink(down: Array, up: Array, near: Array, far: Array) -> Array:
    """The move on the way from `near` to `far` at which the first coefficient has no leeway."""
    stops = far.clip(down, up)
    if not (crosses := stops != far).any():
        return far
    shares = np.divide(near - stops, near - far, np.full(far.shape, np.inf), where=crosses)
    return np.where(shares == shares.min(), stops, near + shares.min() * (far - near))


def along_flat_directions(point: Point, step: Step, flat: Array | None) -> Step:
    """Where the data has no say, the ridge alone decides, however faint it is."""
    if flat is None or not np.any(point.penalty.l2 * point.penalty.factors):
        return step
    outputs, size = point.theta.shape
    ridge = np.tile(point.penalty.curvature(size - 1), outputs)
    roots, target = np.sqrt(ridge / ridge.max()), (point.theta + step.direction).ravel()
    amounts = np.linalg.lstsq(flat * roots[:, None], -target * roots, rcond=None)[0]
    return step._replace(direction=step.direction + (flat @ amounts).reshape(outputs, size))
