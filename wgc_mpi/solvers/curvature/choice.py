"""Which shape of Hessian suits a problem, and under L1, of which features."""

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.solvers.costs import REPLY_BYTES, WIDEST
from wgc_mpi.solvers.curvature.blocks import BlockGauge
from wgc_mpi.solvers.curvature.full import FullGauge
from wgc_mpi.solvers.curvature.gauge import Care, Gauge
from wgc_mpi.solvers.curvature.low_rank import LowRankGauge
from wgc_mpi.solvers.problem import Problem

_CHEAP_ROUNDS = 8  # above this, the first steps do without, and L1 takes a working set
_LOW_RANK_BYTES, _HIGHEST_RANK, _SPARE_RANK = 384 << 20, 2500, 10
_LEAST_WORKING_SET, _WIDEST_WORKING_SET = 256, 6000


def choose_gauge(problem: Problem, columns: Array, care: Care) -> Gauge:
    """The most faithful one that fits rank 0 and is worth its cost."""
    costs, outputs, is_smooth = problem.costs, problem.outputs, problem.penalty.is_smooth
    order, size = len(columns) + 1, outputs * (problem.width + 1)
    room = min(_LOW_RANK_BYTES, REPLY_BYTES / 2 / costs.replies) // (8 * size)
    highest_rank = int(min(room, _HIGHEST_RANK)) if is_smooth else 0
    budget = costs.hessian_rounds * (1 + care) * costs.round_seconds

    exact: list[Gauge] = []
    if outputs * order <= (WIDEST if is_smooth else _WIDEST_WORKING_SET):
        exact.append(FullGauge(problem, columns, care))
    rank = costs.rows * max(outputs - 1, 1) + _SPARE_RANK
    if rank <= highest_rank and outputs * order > max(2 * rank, 1000):
        exact.append(LowRankGauge(problem, rank, is_whole=True))
        budget *= 10  # a part of the rank would cost as much, and take hundreds of rounds
    if exact and (best := min(exact, key=lambda gauge: gauge.seconds)).seconds <= budget:
        return best
    if is_smooth and outputs > 1 and outputs * order**2 <= WIDEST**2:
        blocks = BlockGauge(problem, columns, Care.SKETCHED)
        if blocks.seconds <= budget:
            return blocks
    # Sparse rows are seldom so correlated that a few directions would pay for their products.
    rank = 0 if costs.is_sparse else min(highest_rank, size // 4)
    while rank and LowRankGauge(problem, rank).seconds > budget / 2:
        rank = rank * 3 // 4
    return LowRankGauge(problem, rank)


def opening_gauge(problem: Problem) -> Gauge | None:
    """A rough one for the first steps, in which a costly Hessian would soon be out of date.

    An easy problem ends on it.
    """
    if problem.family.is_quadratic or not problem.penalty.is_smooth:
        return None
    columns, cheap = all_columns(problem), _CHEAP_ROUNDS * problem.costs.round_seconds
    if (best := choose_gauge(problem, columns, Care.ROUNDED)).seconds <= cheap:
        return None
    rough: Gauge = LowRankGauge(problem, 0)
    if problem.outputs > 1 and isinstance(best, FullGauge):
        rough = BlockGauge(problem, columns, Care.ROUNDED)
    elif not problem.costs.is_sparse:  # dense features are often too correlated for a diagonal
        return None
    return rough if rough.seconds < 0.7 * best.seconds else None


def all_columns(problem: Problem) -> Array:
    return np.flatnonzero(problem.units.movable[:-1])


def needs_working_set(problem: Problem) -> bool:
    if problem.penalty.is_smooth:
        return False
    whole = choose_gauge(problem, all_columns(problem), Care.ROUNDED)
    is_cheap = whole.seconds <= _CHEAP_ROUNDS * problem.costs.round_seconds
    return not (isinstance(whole, FullGauge) and is_cheap)


def working_set(problem: Problem, in_use: Array, theta: Array, gradient: Array) -> Array:
    """The features that are in use, and as many again that are nearest to leaving their kinks."""
    units = problem.units
    pulls = problem.penalty.pull(theta, gradient).max(axis=0)[:-1]
    np.multiply(pulls, units.inverse_spread[:-1], out=pulls, where=units.movable[:-1])
    pulls[~units.movable[:-1]], pulls[in_use] = -np.inf, np.inf
    used, widest = int(in_use.sum()), _WIDEST_WORKING_SET // problem.outputs - 1
    count = max(2 * used, _LEAST_WORKING_SET // problem.outputs, 16)
    count = max(min(count, widest), used + used // 8 + 1)
    if count >= 0.8 * len(everything := all_columns(problem)) and len(everything) <= widest:
        return everything
    return np.intersect1d(np.argsort(-pulls)[:count], everything)
