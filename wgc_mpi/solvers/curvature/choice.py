"""Which kind of Hessian suits a problem, and under an L1 penalty or bounds, of which features."""

from collections.abc import Iterator

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.solvers.cost_model import WIDEST
from wgc_mpi.solvers.curvature.absorbed import AbsorbedEstimator
from wgc_mpi.solvers.curvature.base import HessianEstimator, Precision
from wgc_mpi.solvers.curvature.blocks import BlockEstimator
from wgc_mpi.solvers.curvature.diagonal import DiagonalEstimator
from wgc_mpi.solvers.curvature.full import FullEstimator
from wgc_mpi.solvers.curvature.low_rank import LowRankEstimator, highest_rank, whole_rank
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

_CHEAP_ROUNDS = 8  # above this cost, a fit opens with a rough Hessian, and L1 takes a working set
_LEAST_WORKING_SET, _WIDEST_WORKING_SET = 256, 6000  # variables


def choose_estimator(problem: Problem, columns: Array, precision: Precision) -> HessianEstimator:
    """Return the first of the candidates that is within its budget, or else the diagonal."""
    budget = problem.costs.hessian_rounds * (1 + precision)  # float64 is slower
    for estimator, share in _candidates(problem, columns, precision):
        if estimator.rounds <= share * budget:
            return estimator
    return DiagonalEstimator(problem)


def _candidates(
    problem: Problem, columns: Array, precision: Precision
) -> Iterator[tuple[HessianEstimator, float]]:
    """Yield the estimators that suit the problem, best first, with their shares of the budget.

    A new kind of curvature is added here.
    """
    if problem.absorption:
        yield AbsorbedEstimator(problem), 1
    order, outputs, is_smooth = len(columns) + 1, problem.outputs, problem.penalty.is_smooth
    full = FullEstimator(problem, columns, precision)
    has_room = outputs * order <= _widest(problem)
    whole = LowRankEstimator(problem, whole_rank(problem))
    if is_smooth and outputs * order > 1000 and not (has_room and full.seconds < whole.seconds):
        yield whole, 10  # a part of the rank would cost as much, and take hundreds of rounds
    if has_room:
        yield full, 1
    if is_smooth and outputs > 1 and outputs * order**2 <= WIDEST**2:
        yield BlockEstimator(problem, columns, Precision.DOUBLE), 1
    # Sparse rows are seldom so correlated that a few directions would pay for their products.
    if is_smooth and not problem.costs.is_sparse:
        rank = min(highest_rank(problem), outputs * order // 4)
        while rank:
            yield LowRankEstimator(problem, rank), 0.5
            rank = rank * 3 // 4


def _widest(problem: Problem) -> int:
    return WIDEST if problem.penalty.is_smooth else _WIDEST_WORKING_SET


def why_rough(problem: Problem, columns: Array, precision: Precision) -> str | None:
    """Return why the best Hessian that these features can get is rough, or None if it is not."""
    if not choose_estimator(problem, columns, precision).is_rough:
        return None
    if (count := problem.outputs * (len(columns) + 1)) > (widest := _widest(problem)):
        which = "" if problem.penalty.is_smooth else " in the working set"
        return f"rank 0 factors the whole one for up to {widest} parameters{which}, not {count}"
    rounds = FullEstimator(problem, columns, precision).rounds
    return f"the whole one would take as long as {rounds:.0f} rounds"


def opening_estimator(problem: Problem) -> HessianEstimator | None:
    """Return a rough estimator for the first steps, if the best one is costly.

    A Hessian soon goes out of date there, and an easy problem never needs a better one.
    """
    if problem.family.is_quadratic or not problem.penalty.is_smooth:
        return None
    best = choose_estimator(problem, columns := all_columns(problem), Precision.SINGLE)
    if best.is_rough or best.rounds <= _CHEAP_ROUNDS:
        return None
    rough: HessianEstimator = DiagonalEstimator(problem)
    if problem.outputs > 1:
        rough = BlockEstimator(problem, columns, Precision.SINGLE)
    elif not problem.costs.is_sparse:  # dense features are often too correlated for a diagonal
        return None
    return rough if rough.seconds < 0.7 * best.seconds else None


def all_columns(problem: Problem) -> Array:
    """Return the numbers of the features that vary."""
    return np.flatnonzero(problem.units.movable[:-1])


def needs_working_set(problem: Problem) -> bool:
    """Tell whether the penalty has kinks, and a Hessian of all features would be costly."""
    if problem.penalty.is_smooth:
        return False
    best = choose_estimator(problem, all_columns(problem), Precision.SINGLE)
    return best.is_rough or best.rounds > _CHEAP_ROUNDS


def largest_working_set(problem: Problem) -> int:
    """Return the most features of a working set, unless nearly so many are in use."""
    return _WIDEST_WORKING_SET // problem.outputs - 1


def working_set(problem: Problem, point: Point, direction: Array | float = 0.0) -> Array:
    """Return the features that are in use or about to move, and as many of the next in line.

    Those are the ones along which the objective falls most steeply, in standard deviations.
    """
    units, theta = problem.units, point.theta
    in_use = (~problem.penalty.is_at_kink(theta) | (direction != 0))[:, :-1].any(axis=0)
    pulls = problem.penalty.pull(theta, units.centred_gradient(point.gradient)).max(axis=0)[:-1]
    np.multiply(pulls, units.inverse_spread[:-1], out=pulls, where=units.movable[:-1])
    pulls[~units.movable[:-1]], pulls[in_use] = -np.inf, np.inf
    used, widest = int(in_use.sum()), largest_working_set(problem)
    count = max(2 * used, _LEAST_WORKING_SET // problem.outputs, 16)
    count = max(min(count, widest), used + used // 8 + 1)
    return np.intersect1d(np.argsort(-pulls)[:count], all_columns(problem))
