"""Separation: a move of the coefficients that helps some rows for ever and harms none.

There is then no optimum. Newton's steps point that way and never shrink, so they are the suspects,
and one pass over all rows convicts or clears them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from wgc_mpi.glm.statistics import Margins
from wgc_mpi.rows import Array
from wgc_mpi.solvers.problem import Problem

# A pass over all rows, for several moves in the features' own units.
FindMargins: TypeAlias = Callable[[list[Array]], list[Margins]]

_HARMLESS = 1e-7  # of the largest gain: what a step leaves of the other coefficients' errors
_FAR = 0.3
_SLIGHT = 1e-4  # of the largest effect


@dataclass(frozen=True)
class Separation:
    is_complete: bool  # whether every row is fitted ever better
    features: list[int]  # those that run away, the strongest first; none if the intercept does


def find_separation(
    problem: Problem,
    find_margins: FindMargins,
    theta: Array,
    step: Array | None,
    flat: Array | None,
    is_stuck: bool = False,
) -> Separation | None:
    """`step` is centred, as are the `flat` directions, which change no prediction.

    Once the fit `is_stuck`, rounding blurs the step. If it still moves some row's z far, and the
    objective cannot tell, then that row has been separated.
    """
    units, suspects = problem.units, [] if problem.penalty else [theta]
    if step is not None and problem.penalty:  # only the intercepts are free
        suspects.append(step * (np.arange(step.shape[1]) == problem.width))
    elif step is not None:
        plain = units.plain_move(_sparsest(step, units.spread, flat))
        plain -= np.median(plain, axis=0) if len(plain) > 1 else 0
        effects = np.abs(plain) * np.append(units.spread[:-1], 1)
        suspects += [plain * (effects > _SLIGHT * effects.max()), plain]
    for move, margins in zip(suspects, find_margins(suspects) if suspects else [], strict=True):
        # The model itself is no limit of steps, so it has no errors to forgive.
        is_proof = (
            margins.gain > 0 and margins.harm <= (move is not theta) * _HARMLESS * margins.gain
        )
        if is_proof or (is_stuck and move is not theta and margins.gain > _FAR):
            effects = (np.ptp(move, axis=0) if len(move) > 1 else np.abs(move[0])) * units.spread
            order = np.argsort(-effects[:-1])
            named = order[effects[order] > _SLIGHT * effects[:-1].max()]
            return Separation(
                margins.least_gain > _SLIGHT * margins.gain or move is theta, named.tolist()
            )
    return None


def _sparsest(step: Array, spread: Array, flat: Array | None) -> Array:
    """The same change of predictions by few features: not by all levels of a column but one."""
    if flat is None or flat.shape[1] > 100:
        return step
    units = np.tile(np.append(spread[:-1], 0), len(step))
    moved = step.ravel()
    for _ in range(40):  # least absolute effects, by reweighted least squares
        effects = np.abs(moved * units)
        roots = units / np.sqrt(effects + 1e-12 * effects.max() + 1e-300)
        moved = moved - flat @ np.linalg.lstsq(flat * roots[:, None], moved * roots, rcond=None)[0]
    return moved.reshape(step.shape)
