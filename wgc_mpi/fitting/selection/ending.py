"""Where `auto` ends: beyond its grid while the validation loss falls, and soon after it turns."""

import numpy as np

from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array, SparseRows
from wgc_mpi.solvers.curvature.gram_estimator import centred_matrix, exact_gram
from wgc_mpi.solvers.problem import Problem

_RISES = 3
_LEAST_FALL = 1e-4  # of the loss, from one penalty to the next
MOST_VALUES = 100  # of one penalty, as on data without noise the loss falls for ever
_MOST_TOGETHER = 1000


def is_falling(losses: Array) -> bool:
    """Tell whether the last of these losses, by falling penalty, is clearly the least."""
    return len(losses) > 1 and bool(losses[-1] < losses[:-1].min() - _LEAST_FALL * abs(losses[-1]))


def has_turned(losses: Array, errors: Array) -> bool:
    """Tell whether the loss has risen three times in a row, to a standard error above its least."""
    best, last = losses.argmin(), losses[-_RISES - 1 :]
    is_rising = len(last) > _RISES and ((last[1:] > last[:-1]) | np.isinf(last[1:])).all()
    return bool(is_rising and last[-1] > losses[best] + max(errors[best], 0.01 * abs(losses[best])))


def hides_an_effect(problem: Problem, theta: Array, least_gain: float) -> bool:
    """Tell whether the penalty holds back a gain of this size, beyond what noise would give.

    A rising validation loss is no proof that the best penalty has been passed. Noise overfits
    before a penalty lets go of a feature in small units, or of the difference of two that are
    alike. So each feature is tried alone, and the commonest are tried together, by Newton's step.
    """
    units, sample, free = problem.units, problem.small_sample(), problem.under(Penalty())
    down, up = problem.penalty.leeway(theta, past_zero=True)
    counts = np.zeros(problem.width)
    for rows in (tile.rows for tile in sample.tiles if isinstance(tile.rows, SparseRows)):
        counts += np.bincount(rows.indices, minlength=problem.width)
    may_move = np.flatnonzero((units.movable & (down * up != 0).all(axis=0))[:-1])
    most = _MOST_TOGETHER // problem.outputs
    columns = np.sort(may_move[np.argsort(-counts[may_move], kind="stable")[:most]])
    gram = exact_gram(problem, columns, terms=problem.outputs, is_by_output=True)
    point, packed = problem.measure(gram, theta)
    if not point.is_finite:
        return False
    gradient = free.objective.point(theta, problem.objective.data_result(point)).gradient
    slopes, mass = units.centred_gradient(gradient) * units.inverse_spread, sample.weights.sum()
    levels = sample.mean_curvatures(theta)
    alone = (slopes * (np.where(slopes > 0, down, up) != 0) / mass) ** 2 / levels[:, None]

    together = 0.0
    for own, terms in zip(slopes[:, columns], packed.reshape(len(theta), -1), strict=True):
        matrix = centred_matrix(problem, gram, terms)
        matrix.flat[:: len(matrix) + 1] += 1e-10 * matrix.diagonal().max()
        together += own @ np.linalg.solve(matrix[:-1, :-1], own) / mass
    # Noise gains as much on the training rows as it then loses on others.
    row_slopes = problem.family.value_and_slope(sample.predictions(theta), sample.targets)[1]
    noise = np.average(np.square(row_slopes).T, axis=-1, weights=sample.weights) / levels
    together -= 2 * len(columns) * noise.sum() / problem.costs.rows
    return bool(max(alone.max(), together) / 2 >= least_gain)
