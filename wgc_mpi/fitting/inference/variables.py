"""The coefficients that get standard errors, as the variables of a well-scaled matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wgc_mpi.fitting.inference.redundancy import Redundancy
from wgc_mpi.rows import Array
from wgc_mpi.solvers.problem import Problem


@dataclass(frozen=True)
class Variables:
    """The standardized features that are not redundant, and then any intercept.

    Softmax has these for each class but the first, one class after the other.
    """

    problem: Problem
    redundancy: Redundancy

    @cached_property
    def _places(self) -> Array:
        """One class's variables, as columns of the redundancy's tables."""
        count = len(self.redundancy.used) + self.problem.objective.intercept
        return np.setdiff1d(np.arange(count), self.redundancy.left_out)

    @cached_property
    def used(self) -> Array:
        """The columns of theta that the redundancy's tables have."""
        return np.append(self.redundancy.used, self.problem.width)

    @cached_property
    def columns(self) -> Array:
        """One class's variables, as columns of theta."""
        return self.used[self._places]

    @property
    def features(self) -> Array:
        """The columns of theta that are variables, without the intercept."""
        return self.columns[self.columns < self.problem.width]

    @property
    def classes(self) -> int:
        """The number of outputs that have variables."""
        return max(self.problem.outputs - 1, 1)

    def __len__(self) -> int:
        return self.classes * len(self.columns)

    def gradients(self, tables: Array) -> Array:
        """Turn gradients that have theta's shape into a row of gradients by the variables each."""
        units = self.problem.units
        tables = tables.reshape(-1, self.problem.outputs, self.problem.width + 1)[
            :, -self.classes :
        ]
        centred = (
            tables[..., self.columns] - tables[..., -1:] * np.append(units.center, 0)[self.columns]
        )
        return (centred / units.spread[self.columns]).reshape(len(tables), -1)

    def values_at(self, theta: Array) -> Array:
        """Return the variables of the model that predicts as the `used` columns of theta do."""
        units = self.problem.units
        table = self.redundancy.remove((theta - theta[0] * (len(theta) > 1))[:, self.used])
        table[:, -1] += table[:, :-1] @ units.center[self.redundancy.used]
        return (table[-self.classes :, self._places] * units.spread[self.columns]).ravel()

    def moves(self, vectors: Array, *, is_centred: bool = False) -> Array:
        """Turn each row of variables into a move of the `used` columns, for each of the classes."""
        by_class = vectors.reshape(len(vectors), self.classes, len(self.columns))
        return self._moves_of_class(by_class, is_centred)

    def _moves_of_class(self, table: Array, is_centred: bool = False) -> Array:
        units, moves = self.problem.units, np.zeros((*table.shape[:-1], len(self.used)))
        moves[..., self._places] = table / units.spread[self.columns]
        if not is_centred:
            moves[..., -1] -= moves[..., :-1] @ units.center[self.redundancy.used]
        return moves

    def whole(self, moves: Array) -> Array:
        """Widen moves of the `used` columns to theta's shape."""
        tables = np.zeros((len(moves), self.problem.outputs, self.problem.width + 1))
        tables[:, -self.classes :, self.used] = moves
        return tables

    def ridge(self) -> Array:
        """Return the ridge's Hessian, where variables stand for the cheapest equal model."""
        problem, ridge = self.problem, self.problem.penalty.curvature(self.problem.width)[self.used]
        spread = problem.units.spread[self.columns]
        own = self.redundancy.cheapest(np.eye(len(ridge))[self._places], ridge) * ridge
        # Of the models that differ by a move of all classes, the ridge takes the one of sum zero.
        coupling = np.eye(self.classes) - (problem.outputs > 1) / problem.outputs
        return np.kron(coupling, own[:, self._places] / spread / spread[:, None])

    def without(self, flat: Array) -> "Variables":
        """Leave out one alias for each row of `flat`, a direction that changes no prediction."""
        if not len(flat):
            return self
        moves = self.moves(flat).reshape(-1, len(self.used))
        return Variables(
            self.problem, self.redundancy.with_aliases(moves, self.problem.units.spread)
        )

    def variances(self, covariance: Array, reported: Redundancy) -> Array:
        """Return each class's variances of the `used` coefficients, with `reported` references."""
        order, variances = len(self.columns), np.empty((self.classes, len(self.used)))
        for number, own in enumerate(variances):
            cut = slice(number * order, (number + 1) * order)
            half = reported.remove(self._moves_of_class(covariance[cut, cut]))
            own[:] = reported.remove(self._moves_of_class(half.T)).diagonal()
        return variances

    def covariance(self, covariance: Array, reported: Redundancy) -> Array:
        """Return the matrix of which `variances` is the diagonal, one class after the other."""
        for _ in range(2):
            covariance = reported.remove(self.moves(covariance)).reshape(len(covariance), -1).T
        return covariance

    def squares(self, vectors: Array, reported: Redundancy) -> Array:
        """Return what `variances` would for the covariance `vectors.T @ vectors`."""
        return np.square(reported.remove(self.moves(vectors))).sum(axis=0)
