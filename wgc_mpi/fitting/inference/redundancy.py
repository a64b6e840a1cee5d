"""Coefficients that the data cannot tell from others, and the equal model without them."""

from dataclasses import dataclass, replace

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.solvers.problem import Problem

_INVOLVED = 1e-6  # of a feature's entry in a direction of length 1


@dataclass(frozen=True)
class Redundancy:
    """The moves of the coefficients that change no training row's prediction.

    Its tables have a column for each of the `used` features, and then one for the intercept.
    `groups`, `references` and `aliases` count in those columns.
    """

    used: Array  # all features but the fixed ones and the constant ones
    groups: list[Array]  # the levels of each text column that has a reference
    references: list[int]  # the level of each group from which its others are measured
    aliases: list[int]  # features that earlier ones determine
    moves: Array  # a row for each reference, and then for each alias

    @classmethod
    def of_text_columns(cls, problem: Problem) -> "Redundancy":
        """Give a reference to each text column whose free levels add up to the intercept."""
        is_fixed, has_rows = problem.penalty.is_fixed(problem.width), problem.moments.mean > 0
        levels = [c.start + np.flatnonzero(has_rows[c]) for c in problem.full_text_columns]
        levels = [own for own in levels if not is_fixed[own].any()]
        is_used = problem.units.movable[:-1] & ~is_fixed
        for own in levels:
            is_used[own] = True
        used = np.flatnonzero(is_used)
        groups, ones = [np.searchsorted(used, own) for own in levels], np.zeros(len(used) + 1)
        if problem.objective.intercept:
            ones[-1] = problem.level_value
        elif groups:  # the first column does the intercept's work
            ones[groups.pop(0)] = 1
        moves = np.tile(-ones, (len(groups), 1))
        for move, group in zip(moves, groups, strict=True):
            move[group] = 1
        return cls(used, groups, [int(group[0]) for group in groups], [], moves)

    @property
    def left_out(self) -> list[int]:
        """The columns whose coefficients are held at 0."""
        return self.references + self.aliases

    def with_aliases(self, flat: Array, spread: Array) -> "Redundancy":
        """Add the moves in the rows of `flat`. Of the features in each, the last is the alias."""
        _, sizes, turn = np.linalg.svd(flat[:, :-1] * spread[self.used], full_matrices=False)
        basis, aliases = turn[sizes > _INVOLVED * sizes[0]], list[int]()
        for feature in np.flatnonzero(np.linalg.norm(basis, axis=0) > _INVOLVED)[::-1].tolist():
            if (length := np.linalg.norm(entries := basis[:, feature])) > _INVOLVED:
                basis = basis - np.outer(entries, entries @ basis) / length**2
                aliases.insert(0, feature)
        moves = np.linalg.lstsq(flat[:, aliases], flat, rcond=None)[0]
        return replace(self, aliases=self.aliases + aliases, moves=np.vstack([self.moves, moves]))

    def with_finite_references(self, runaway: Array, shares: Array) -> "Redundancy":
        """Choose references that do not run away along the rows of `runaway`.

        Only differences between levels show, so the levels that move as most rows' do count as
        staying. `shares` has each feature's share of the rows.
        """
        move = np.cos(np.arange(len(runaway)) ** 2) @ runaway
        references = []
        for group in self.groups:
            own, weights = move[group], shares[self.used[group]]
            median = own[order := own.argsort()][np.searchsorted(weights[order].cumsum(), 0.5)]
            stays = np.abs(own - median) <= _INVOLVED * np.abs(move).max()
            references.append(int(group[(stays & ~np.isin(group, self.aliases)).argmax()]))
        # Where aliases tie text columns together, not every choice leaves the model determined.
        if not references or np.linalg.cond(self.moves[:, references + self.aliases]) > 1e12:
            return self
        return replace(self, references=references)

    def remove(self, table: Array) -> Array:
        """Return, for each row, the coefficients that predict alike and have `left_out` at 0."""
        undoing = np.linalg.solve(self.moves[:, self.left_out], self.moves)
        table = table - table[..., self.left_out] @ undoing
        table[..., self.left_out] = 0
        return table

    def cheapest(self, table: Array, ridge: Array) -> Array:
        """Return, for each row, the coefficients that predict alike and cost the least ridge."""
        pulls = self.moves * ridge
        return (
            table - table @ pulls.T @ np.linalg.pinv(pulls @ self.moves.T, 1e-12, True) @ self.moves
        )
