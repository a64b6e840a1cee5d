"""Separation: a move of the coefficients that helps some rows for ever and harms none.

There is then no optimum. Newton's steps point that way and never shrink, so one pass over all rows
checks whether a step harms any row. Rough steps are too inexact for that, so each feature is also
tried alone: a rare level with rows of one class is by far the commonest case.
"""

from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from wgc_mpi.glm.margins import Margins, harmful_moves, margins_of
from wgc_mpi.rows import Array
from wgc_mpi.solvers.problem import Problem

_HARMLESS = 1e-7  # of the largest gain: what a step leaves of the other coefficients' errors
_SLIGHT = 1e-4  # of the largest effect
_FAR = 0.3  # a move of z that no rounding error makes
_NEARLY = 0.02  # harm as a share of gain


@dataclass(frozen=True)
class Separation:
    """What is known of a separation that has been found."""

    is_complete: bool  # whether every row is known to be fitted ever better
    features: list[int]  # those that run away, the strongest first; none if the intercept does


class SeparationTest:
    """Tests candidate moves for separation. Each method takes a pass over the rows."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.is_possible = problem.family.may_separate and not problem.penalty.restrains_all

    def by_model(self, theta: Array) -> Separation | None:
        """Test the coefficients themselves as the move. They may harm no row at all."""
        if not self.is_possible:
            return None
        (margins,) = self._margins([theta := self._problem.penalty.unopposed(theta)])
        return self._describe(theta, True) if margins.harm <= 0 < margins.gain else None

    def is_nearly_separated_by(self, theta: Array) -> bool:
        """Tell whether the coefficients harm no row by much, beside what they gain on others."""
        if not self.is_possible:
            return False
        (margins,) = self._margins([theta])
        return margins.harm < _NEARLY * margins.gain

    def by_step(self, step: Array, flat: Array | None, is_stuck: bool) -> Separation | None:
        """Test a centred step, which may be shifted along the centred `flat` directions.

        Once the fit `is_stuck`, rounding blurs the step. If it still moves some row's z far, and
        the objective cannot tell, then that row has been separated.
        """
        problem, units = self._problem, self._problem.units
        if is_restrained := problem.penalty.restrains_all:  # only the intercepts are free
            moves = [step * (np.arange(step.shape[1]) == problem.width)]
        else:
            plain = units.plain_move(_sparsest(step, units.spread, flat))
            plain -= np.median(plain, axis=0) if len(plain) > 1 else 0
            plain = problem.penalty.unopposed(plain)
            effects = np.abs(plain) * np.append(units.spread[:-1], 1)
            moves = [plain * (effects > _SLIGHT * effects.max()), plain]
        for move, margins in zip(moves, self._margins(moves), strict=True):
            is_proof = margins.gain > 0 and margins.harm <= _HARMLESS * margins.gain
            if is_proof or (is_stuck and not is_restrained and margins.gain > _FAR):
                return self._describe(move, margins.least_gain > _HARMLESS * margins.gain)
        return None

    def by_flat_directions(self, theta: Array, flat: Array) -> Separation | None:
        """Find rows that one long step has separated so far that they have no curvature left.

        Their direction then looks flat, but unlike a truly flat one it changes predictions.
        """
        units = self._problem.units
        sizes = np.tile(np.append(units.spread[:-1], 1), len(theta))
        centred = units.centred_move(theta).ravel()
        amounts = np.linalg.lstsq(flat * sizes[:, None], centred * sizes, rcond=None)[0]
        move = units.plain_move((flat @ amounts).reshape(theta.shape))
        if self._margins([move])[0].gain <= _FAR:
            return None
        return self.by_single_features or self.by_step(units.centred_move(move), None, False)

    @cached_property
    def by_single_features(self) -> Separation | None:
        """The features that separate by themselves, the commonest first."""
        problem = self._problem
        if not self.is_possible:
            return None
        raising, lowering = self._harmful_moves()
        # A move that helps some row harms it in the other direction.
        helps = problem.penalty.unopposed(np.pad(1.0 * lowering - raising, ((0, 0), (0, 1))))
        features = np.flatnonzero((helps.any(axis=0) & problem.units.movable)[:-1])
        order = np.argsort(-problem.units.spread[features], kind="stable")
        return Separation(False, features[order].tolist()) if len(features) else None

    def _margins(self, moves: list[Array]) -> list[Margins]:
        """Return how much each move helps and harms the rows at most."""
        problem = self._problem
        moves = [problem.objective.rescaled(move) for move in moves]
        each = problem.collect(partial(margins_of, problem.family, moves))
        return [reduce(Margins.merge, found) for found in zip(*each, strict=True)]

    def _harmful_moves(self) -> Array:
        """Tell for raising, and for lowering, each coefficient alone whether that harms a row."""
        problem = self._problem
        assert problem.count
        return problem.count(partial(harmful_moves, problem.family, problem.outputs)) > 0

    def _describe(self, move: Array, is_complete: bool) -> Separation:
        sizes = np.ptp(move, axis=0) if len(move) > 1 else np.abs(move[0])
        effects = (sizes * self._problem.units.spread)[:-1]
        order = np.argsort(-effects)
        return Separation(is_complete, order[effects[order] > _SLIGHT * effects.max()].tolist())


def _sparsest(step: Array, spread: Array, flat: Array | None) -> Array:
    """Return the same change of predictions by few features, as by one level and not the rest."""
    if flat is None or flat.shape[1] > 100:
        return step
    units = np.tile(np.append(spread[:-1], 0), len(step))
    moved = step.ravel()
    for _ in range(40):  # least absolute effects, by reweighted least squares
        effects = np.abs(moved * units)
        roots = units / np.sqrt(effects + 1e-12 * effects.max() + 1e-300)
        moved = moved - flat @ np.linalg.lstsq(flat * roots[:, None], moved * roots, rcond=None)[0]
    return moved.reshape(step.shape)
