"""Sizing a `Gram` by its cost: exact or sketched, in which precision, and by which road."""

from dataclasses import replace
from typing import Any

import numpy as np

from wgc_mpi.glm.gram import DENSE_SHARE, Gram
from wgc_mpi.glm.panels import Panels
from wgc_mpi.rows import Array
from wgc_mpi.solvers.costs import REPLY_BYTES
from wgc_mpi.solvers.curvature.gauge import Care, Gauge
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

# A sketch has between so many rows for each variable. A step leaves about the root of the inverse.
_FEWEST_ROWS, _MOST_ROWS = 40, 4000
_SINGLE_FLOPS = 4e9  # from which float32 is worth trying
_GATHER_BYTES = 64 << 20  # of coded replies, from which it may pay to send rows instead


def exact_gram(
    problem: Problem, columns: Array, kind: type[Gram] = Gram, terms: int = 1, **more: Any
) -> Any:
    """Return the statistic of this kind that gives the Hessian of these features, standardized."""
    units, divisor = problem.units, problem.objective.divide_by
    shift, spread = units.center[columns], units.spread[columns]
    if _is_scattered(problem):  # a shift fills a column, so only those get one that need it
        shift = np.where(np.abs(shift) > 3 * spread, shift, 0)
    return kind(
        family=problem.family,
        columns=columns,
        shift=shift * divisor,
        scale=1 / (spread * divisor),
        thresholds=np.ones(terms),
        is_scattered=_is_scattered(problem),
        **more,
    )


def _is_scattered(problem: Problem) -> bool:
    costs = problem.costs
    return costs.is_sparse and costs.row_entries < DENSE_SHARE * costs.width


class GramGauge(Gauge):
    """Measures the Hessian of some columns. `factors` are the orders of what rank 0 will factor."""

    def __init__(
        self,
        problem: Problem,
        columns: Array,
        factors: list[int],
        *,
        is_by_output: bool,
        care: Care,
        fewest_rows: int = _FEWEST_ROWS,
    ) -> None:
        super().__init__(problem)
        costs, order, outputs = problem.costs, len(columns) + 1, problem.outputs
        terms = outputs if is_by_output else max(outputs * (outputs - 1) // 2, 1)
        self.columns, self._is_by_output = columns, is_by_output
        coded_bytes = 8.0 * costs.replies * terms * Panels(order).size
        self._rows, self.is_single = float(costs.rows * terms), False
        if _is_scattered(problem):
            self.is_exact = True
            entries = costs.row_entries * len(columns) / costs.width + 1
            work = costs.scattering(self._rows * (entries**2 / 4 + costs.row_entries))
            gathered_bytes = costs.rows * costs.row_bytes + 8 * self._rows
        else:
            self._size_sketch(order, terms, fewest_rows, care)
            flops = self._rows * order**2 + sum(size**3 / 3 for size in factors)
            self.is_single = care == Care.ROUNDED and flops > _SINGLE_FLOPS
            row_bytes = order * (2 if self.is_single else 8)
            if coded_bytes > REPLY_BYTES and self._rows * row_bytes > REPLY_BYTES:
                self._rows, self.is_exact = REPLY_BYTES // row_bytes, False
            work = costs.multiplying(self._rows * order**2) / (4 if self.is_single else 1)
            work += costs.scattering(4 * costs.rows * terms) + costs.passing(1) / costs.share
            gathered_bytes = self._rows * row_bytes
        self.error = 0.02 * self.is_single
        if not self.is_exact:
            unmerged = min(self._rows / costs.rows / terms, 0.9)
            self.error = min(order * outputs * (1 - unmerged) / self._rows, 1) ** 0.5

        coded = costs.share * work + costs.sending(coded_bytes)
        gathered = work + costs.sending(gathered_bytes)
        coded += np.inf if coded_bytes > REPLY_BYTES else 0
        gathered += np.inf if coded_bytes < _GATHER_BYTES or gathered_bytes > REPLY_BYTES else 0
        self._gathers = costs.replies > 1 and gathered < coded
        flops = sum(size**3 / 3 + 1200 * size**2 for size in factors)
        self.seconds = gathered if self._gathers else coded
        self.seconds += costs.multiplying(flops) / (2 if self.is_single else 1)

    def _size_sketch(self, order: int, terms: int, fewest_rows: int, care: Care) -> None:
        """As many rows as take a round's time, if that is enough."""
        problem, variables = self._problem, order * self._problem.outputs
        costs, every = problem.costs, problem.costs.rows * terms
        affordable = costs.round_seconds / costs.multiplying(costs.share * order**2)
        wanted = min(max(affordable, fewest_rows * variables), _MOST_ROWS * variables)
        # A sketch as long as the data still saves on the rows that have little curvature.
        has_light_rows = not problem.family.is_quadratic and costs.rows > 4 * variables
        is_cheap = every <= affordable and every * order < 1 << 22
        # Least squares needs only one Hessian, and with an exact one hardly any rounds.
        wanted *= 3 if problem.family.is_quadratic and every <= 3 * wanted else 1
        self.is_exact = is_cheap or care == Care.EXACT or (every <= wanted and not has_light_rows)
        self._rows = every if self.is_exact else min(wanted, every)

    def _measure_gram(self, theta: Array, damping: float) -> tuple[Point, Gram, Array]:
        """The last has a row for each term."""
        problem = self._problem
        gram = replace(
            exact_gram(problem, self.columns),
            floor=self._floor(theta),
            damping=damping,
            thresholds=self._thresholds(theta),
            is_by_output=self._is_by_output,
            is_single=self.is_single,
        )
        if not self.is_exact:
            gram = replace(gram, most_merged=max(4 * problem.costs.rows / self._rows, 16))
        point, packed = problem.measure(gram, theta, gather=self._gathers)
        return point, gram, packed.reshape(len(gram.thresholds), -1)

    def _thresholds(self, theta: Array) -> Array:
        """Each output gets as many rows of the sketch as any other, however rare its class is."""
        problem, outputs = self._problem, self._problem.outputs
        if self.is_exact:
            levels = np.full(outputs, problem.moments.weight / problem.costs.rows)
        else:
            levels = problem.small_sample().mean_curvatures(theta)
            levels *= problem.moments.weight * outputs / self._rows
        if self._is_by_output:
            return levels
        return np.where(problem.family.contrasts(outputs), levels, np.inf).min(axis=1)
