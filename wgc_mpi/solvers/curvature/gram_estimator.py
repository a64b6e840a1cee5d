"""Measuring a Hessian as a `Gram`: exact or sketched, and in which precision."""

from dataclasses import replace
from typing import Any

import numpy as np

from wgc_mpi.glm.gram import DENSE_SHARE, Gram, unpack
from wgc_mpi.glm.panels import Panels
from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature.base import HessianEstimator, Precision, curvature_floor
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import ROWS_PER_VARIABLE, Problem

_MOST_ROWS_PER_VARIABLE = 4000  # of a sketch
_SAMPLED_ROWS = 80  # for each variable, of sparse rows
_LEAST_SHORTENING = 3  # the factor by which a sketch must be shorter than the data
_SINGLE_FLOPS = 4e9  # from which float32 is worth trying


def exact_gram(
    problem: Problem, columns: Array, kind: type[Gram] = Gram, terms: int = 1, **more: Any
) -> Any:
    """Return the statistic of this kind that gives the Hessian of these features, standardized."""
    units = problem.stored_units
    shift, spread = units.center[columns], units.spread[columns]
    if is_scattered(problem):  # a shift fills a column, so only those get one that need it
        shift = np.where(np.abs(shift) > 3 * spread, shift, 0)
    return kind(
        family=problem.family,
        columns=columns,
        shift=shift,
        scale=1 / spread,
        thresholds=np.ones(terms),
        is_scattered=is_scattered(problem),
        **more,
    )


def centred_matrix(problem: Problem, gram: Gram, packed: Array) -> Array:
    """Unpack one term of an `exact_gram`, for centred features and with the intercept last."""
    matrix = np.empty((len(gram.columns) + 1,) * 2)
    unpack(gram, packed, problem.stored_units.center[gram.columns], np.ones(len(matrix)), matrix)
    return matrix


def is_scattered(problem: Problem) -> bool:
    """Tell whether the rows are so sparse that a `Gram` adds them entry by entry."""
    costs = problem.costs
    return costs.is_sparse and costs.row_entries < DENSE_SHARE * costs.width


class GramEstimator(HessianEstimator):
    """The base of estimators that have the workers form X'WX for some columns of X.

    A sketch of m rows for P variables has an `error` of about sqrt(P / m).
    """

    is_by_output = False  # whether there is a matrix for each class, and not for each pair
    may_sample = False  # whether a sample of sparse rows will do
    sampled_passes = 0  # the sample may take as long as so many gradients, if that makes it larger
    rows_per_variable = ROWS_PER_VARIABLE  # the fewest of a sketch

    def __init__(self, problem: Problem, columns: Array, precision: Precision) -> None:
        super().__init__(problem)
        costs, order, outputs = problem.costs, len(columns) + 1, problem.outputs
        terms = outputs if self.is_by_output else max(outputs * (outputs - 1) // 2, 1)
        factors = [order] * outputs if self.is_by_output else [order * outputs]
        self.sum_bytes = 8 * terms * Panels(order).size
        self._columns, self._is_single = columns, False
        self._rows = every_row = float(costs.rows * terms)
        if is_scattered(problem):
            entries = costs.row_entries * len(columns) / costs.width + 1
            if self.may_sample:  # the common features among its columns have most of the entries
                entries = costs.row_entries
                affordable = every_row * self.sampled_passes / (entries / 4 + 1)
                self._rows = min(every_row, max(_SAMPLED_ROWS * order * outputs, affordable))
            work = costs.scatter_seconds(self._rows * (entries**2 / 4 + costs.row_entries))
        else:
            if _LEAST_SHORTENING * (sketch_rows := self._sketch_rows(order)) < every_row:
                self._rows = sketch_rows
            flops = self._rows * order**2 + sum(size**3 / 3 for size in factors)
            self._is_single = precision == Precision.SINGLE and flops > _SINGLE_FLOPS
            work = costs.flop_seconds(self._rows * order**2) / (4 if self._is_single else 1)
            work += costs.scatter_seconds(4 * every_row) + costs.pass_seconds(1) / costs.share
        self.is_exact, self.error = self._rows == every_row, 0.02 * self._is_single
        if not self.is_exact:
            self.error = min(order * outputs / self._rows, 1) ** 0.5

        factoring = costs.flop_seconds(sum(size**3 / 3 + 1200 * size**2 for size in factors))
        self.seconds = costs.share * work + costs.send_seconds(self.sum_bytes)
        self.seconds += factoring / (2 if self._is_single else 1)

    def _sketch_rows(self, order: int) -> float:
        """Return as many rows as the workers multiply in the time of a round, within limits."""
        costs, variables = self._problem.costs, order * self._problem.outputs
        affordable = costs.round_seconds / costs.flop_seconds(costs.share * order**2)
        fewest, most = self.rows_per_variable * variables, _MOST_ROWS_PER_VARIABLE * variables
        return min(max(affordable, fewest), most)

    def _measure_gram(self, theta: Array, damping: float) -> tuple[Point, Gram, Array]:
        """Return the point, the statistic, and its packed matrices with a row for each term."""
        gram = self._gram(self._columns, theta, damping)
        point, packed = self._problem.measure(gram, theta)
        return point, gram, packed.reshape(len(gram.thresholds), -1)

    def _gram(self, columns: Array, theta: Array, damping: float) -> Gram:
        problem = self._problem
        return replace(
            exact_gram(problem, columns),
            floor=curvature_floor(problem, theta),
            damping=damping,
            thresholds=self._thresholds(theta),
            most_merged=1.0 if self.is_exact else max(4 * problem.costs.rows / self._rows, 16),
            is_by_output=self.is_by_output,
            is_single=self._is_single,
        )

    def _thresholds(self, theta: Array) -> Array:
        """Give each output as many rows of the sketch as any other, however rare its class is."""
        problem, outputs = self._problem, self._problem.outputs
        if self.is_exact:
            levels = np.full(outputs, problem.moments.weight / problem.costs.rows)
        else:
            levels = problem.small_sample().mean_curvatures(theta)
            levels *= problem.moments.weight * outputs / self._rows
        if self.is_by_output:
            return levels
        return np.where(problem.family.contrasts(outputs), levels, np.inf).min(axis=1)
