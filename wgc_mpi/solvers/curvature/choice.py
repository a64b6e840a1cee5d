"""Which kind of Hessian suits a problem, and under an L1 penalty or bounds, of which features."""

from collections.abc import Iterator

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.solvers.cost_model import WIDEST
from wgc_mpi.solvers.curvature.absorbed import AbsorbedEstimator
from wgc_mpi.solvers.curvature.base import HessianEstimator, Precision
from wgc_mpi.solvers.curvature.blocks import BlockEstimator
from wgc_mpi.solvers.curvature.diagonal import diagonal_seconds
from wgc_mpi.solvers.curvature.full import FullEstimator
from wgc_mpi.solvers.curvature.low_rank import LowRankEstimator, highest_rank, whole_rank
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

_CHEAP_ROUNDS = 8  # above this cost, a fit opens with a rough Hessian, and L1 takes a working set
_BLOCK_ROUNDS, _OPENING_ROUNDS = 6, 0.4  # that a block may cost beyond the diagonal
_SMALLEST_BLOCK = 32  # features
_LEAST_WORKING_SET, _WIDEST_WORKING_SET = 256, 6000  # variables


def choose_estimator(problem: Problem, columns: Array, precision: Precision) -> HessianEstimator:
    """Return the first of the candidates that is within its budget, or else a block."""
    budget = problem.costs.hessian_rounds * (1 + precision)  # float64 is slower
    for estimator, share in _candidates(problem, columns, precision):
        if estimator.rounds <= share * budget:
            return estimator
    return _largest_block(problem, columns, precision, probes=True)


def _largest_block(
    problem: Problem, columns: Array, precision: Precision, *, probes: bool
) -> BlockEstimator:
    """Return the estimator of the largest block that is cheap, or without `probes` very cheap."""
    rounds = _BLOCK_ROUNDS if probes else _OPENING_ROUNDS
    rounds += diagonal_seconds(problem) / problem.costs.round_seconds
    count = min(len(columns), int(WIDEST / problem.outputs**0.5))
    while True:
        block = BlockEstimator(problem, columns, precision, count, probes=probes)
        is_cheap = block.rounds <= rounds and block.sum_bytes <= problem.costs.room_bytes
        if is_cheap or count <= _SMALLEST_BLOCK:
            return block
        count = count * 7 // 8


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
        yield BlockEstimator(problem, columns, Precision.DOUBLE, len(columns)), 1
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
    if best.rounds <= _CHEAP_ROUNDS and not best.is_rough:
        return None
    if problem.outputs > 1 and not best.is_rough:
        rough = BlockEstimator(problem, columns, Precision.SINGLE, len(columns))
    elif problem.costs.is_sparse:  # dense features are often too correlated for a small block
        rough = _largest_block(problem, columns, Precision.SINGLE, probes=False)
    else:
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
    wanted = int(np.count_nonzero(pulls > 0))
    if problem.costs.is_sparse and used > widest // 6 and wanted > 2 * widest:
        count = wanted  # doubling would pay for the largest whole Hessians, only to outgrow them
    best = np.argpartition(-pulls, min(count, len(pulls) - 1))[:count]
    return np.sort(best[units.movable[best]])
