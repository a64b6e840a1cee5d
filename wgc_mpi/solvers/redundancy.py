"""Coefficients that the data cannot tell from others, and the equal model without them."""

from dataclasses import dataclass

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.solvers.problem import Problem

_INVOLVED = 1e-6  # of a feature's entry in a direction of length 1


@dataclass(frozen=True)
class Redundancy:
    references: list[int]  # a level of each text column, from which its others are measured
    aliases: list[int]  # features that earlier ones determine
    # For each in that order, a move of one output's coefficients that changes no prediction.
    moves: Array

    @classmethod
    def known(cls, problem: Problem) -> "Redundancy":
        """What shows without a Hessian: the levels of a text column, and constant features."""
        units, mean, size = problem.units, problem.moments.mean, problem.width + 1
        divisor, groups = problem.objective.divide_by, problem.full_text_columns
        ones = np.eye(1, size, size - 1)[0] / divisor  # gives each row what its level does
        if groups and not problem.objective.intercept:
            ones[groups[0]], ones[-1], groups = 1, 0, groups[1:]
        references = [group.start + int(np.argmax(mean[group] > 0)) for group in groups]
        constants = np.setdiff1d(np.flatnonzero(~units.movable[:-1]), references).tolist()
        moves = np.zeros((len(groups) + len(constants), size))
        for move, group in zip(moves, groups, strict=False):
            move[group] = 1
            move -= ones
        moves[np.arange(len(groups), len(moves)), constants] = 1
        moves[len(groups) :, -1] = -mean[constants]
        return cls(references, constants, moves)

    @property
    def features(self) -> list[int]:
        return self.references + self.aliases

    def with_flat(self, flat: Array, spread: Array) -> "Redundancy":
        """`flat` has more such moves. Of the features in each, the last is the alias."""
        _, sizes, turn = np.linalg.svd(flat[:, :-1] * spread, full_matrices=False)
        is_real = sizes > _INVOLVED * sizes[0]
        basis, aliases = turn[is_real], list[int]()
        for feature in np.flatnonzero(np.linalg.norm(basis, axis=0) > _INVOLVED)[::-1].tolist():
            if (length := np.linalg.norm(entries := basis[:, feature])) > _INVOLVED:
                basis = basis - np.outer(entries, entries @ basis) / length**2
                aliases.insert(0, feature)
        moves = np.linalg.lstsq(flat[:, aliases], flat, rcond=None)[0]
        return Redundancy(self.references, self.aliases + aliases, np.vstack([self.moves, moves]))

    def remove(self, table: Array) -> Array:
        """For each row of coefficients, those with the same predictions and these features at 0."""
        amounts = np.linalg.solve(self.moves[:, self.features].T, table[:, self.features].T)
        table = table - amounts.T @ self.moves
        table[:, self.features] = 0
        return table

    def least_ridge(self, ridge: Array) -> Array:
        """The ridge as a matrix, for a model that stands for the cheapest one of its equals."""
        pulls = self.moves * ridge
        return np.diag(ridge) - pulls.T @ np.linalg.pinv(pulls @ self.moves.T, 1e-12, True) @ pulls
