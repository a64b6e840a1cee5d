"""What a solver is given: the objective, the rounds that it may ask for, and facts of the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.gram import Gram
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.glm.row_statistic import RowStatistic
from wgc_mpi.rows import Array, Batch
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.solvers.absorption import Absorption
from wgc_mpi.solvers.cost_model import CostModel
from wgc_mpi.solvers.objective import DataTerm, Objective, Point
from wgc_mpi.solvers.row_sample import RowSample
from wgc_mpi.solvers.units import Units

WIDEST_SAMPLE_HESSIAN, _WIDEST_WARM_START = 3000, 1000  # variables
ROWS_PER_VARIABLE = 40  # from which a sample or a sketch gives a good Hessian
_THIN_RIDGE = 0.01  # as a share of the diagonal, times the features for each row of a sample
_WARM_START_ROWS = 10  # for each feature, below which a sample overfits too much
_SAMPLE_ROWS = 4000  # that are enough for a mean
_LARGE_SAMPLE_BYTES, _SMALL_SAMPLE_BYTES = 128 << 20, 2 << 20


class Resampling(NamedTuple):
    """How a stochastic solver gets the gradient of a fresh sample in each iteration."""

    data_term: Callable[[int], DataTerm]  # that of this iteration's sample
    test_every: int  # iterations, for a round on all rows; 0 for never


@dataclass(frozen=True)
class Problem:
    """The minimisation of one objective. A solver reaches the rows only through its callables."""

    objective: Objective
    sum_statistic: Callable[[RowStatistic, Array], Array]  # over all rows, at this argument
    collect: Callable[[Callable], list[Any]]  # a function's result for each partition with weight
    draw: Callable[[int], Sequence[Batch]]  # about so many weighted rows, or more if it has them
    log: Callable[[Point, bool], None] | None  # is told of each round, and if it had a statistic
    family: Family
    outputs: int
    moments: Moments  # of the rows that are trained on
    costs: CostModel
    # The plain sum of a function's array over the partitions with weight, exact under any code.
    count: Callable[[Callable], Array] | None = None
    step: float | None = None  # if the user has fixed it
    is_exact: bool = True  # whether the gradients are
    threads: int = 1
    text_columns: Sequence[slice] = ()  # the features that are each one's levels
    resampling: Resampling | None = None
    extra_ridge: Array | float = 0.0  # on the diagonal of Hessians, but no part of the objective
    # Least squares has one Hessian everywhere, and a search may have measured it already.
    known_hessian: tuple[Gram, Array] | None = None
    absorption: Absorption | None = None  # if some text columns are absorbed effects

    def evaluate(self, theta: Array, data_term: DataTerm | None = None) -> Point:
        """Take a round for the objective and its gradient, with another data term if given."""
        objective = replace(self.objective, data_term=data_term) if data_term else self.objective
        return self._logged(objective(theta), False)

    def measure(self, statistic: RowStatistic, theta: Array) -> tuple[Point, Array]:
        """Take a round for the objective, its gradient and the sum of a statistic."""
        if self.known_hessian and type(statistic) is Gram:
            gram, packed = self.known_hessian
            chosen = np.append(np.searchsorted(gram.columns, statistic.columns), len(gram.columns))
            return self.evaluate(theta), gram.panels.select(packed, chosen)
        with np.errstate(over="ignore", invalid="ignore"):
            result = self.sum_statistic(statistic, self.objective.argument(theta))
        point, own = self.objective.split(theta, result)
        return self._logged(point, True), own

    @cached_property
    def full_text_columns(self) -> list[slice]:
        """The text columns that have a level in every row, and so repeat an intercept."""
        means, whole = self.moments.mean, self.level_value
        return [c for c in self.text_columns if abs(means[c].sum() / whole - 1) < 1e-12]

    @cached_property
    def units(self) -> Units:
        """The features' centres and spreads."""
        return Units.of(self.moments, self.objective.intercept)

    @cached_property
    def stored_units(self) -> Units:
        """The centres and spreads of the features as the workers hold them."""
        units, factors = self.units, np.append(np.full(self.width, self.objective.divide_by), 1)
        return Units(units.center * factors[:-1], units.spread * factors, units.sizes * factors)

    @property
    def level_value(self) -> float:
        """The value of a level's feature in the rows that have the level."""
        return 1 / self.objective.divide_by

    @cached_property
    def ridge(self) -> Array:
        """What is added to the diagonal of the data's Hessian, with the intercept last."""
        return self.penalty.curvature(self.width) + self.extra_ridge

    @property
    def penalty(self) -> Penalty:
        """The objective's penalty, which includes any bounds."""
        return self.objective.penalty

    @property
    def width(self) -> int:
        """The number of features."""
        return len(self.moments.mean)

    @property
    def has_warm_start(self) -> bool:
        """Whether a sample's solution is worth starting from. It would miss absorbed levels."""
        return suits_warm_start(self.costs, self.family, self.penalty) and not self.absorption

    def under(self, penalty: Penalty) -> "Problem":
        """Return this problem with another penalty."""
        return replace(self, objective=replace(self.objective, penalty=penalty))

    def zeros(self) -> Array:
        """Return coefficients of zero: a row for each output, with the intercept last."""
        return np.zeros((self.outputs, self.width + 1))

    def within_bounds(self, theta: Array) -> Array:
        """Move coefficients into their bounds, and the intercept so as to keep the mean of z."""
        if not self.penalty.has_bounds:
            return theta
        confined = self.penalty.confine(theta)
        confined[:, -1] -= (confined - theta)[:, :-1] @ self.units.center
        return confined

    def on_rows(self, tiles: Sequence[Batch]) -> "Problem":
        """Return the same model for weighted rows that this process holds. It takes no rounds."""
        sample = self._sample_of(tiles)
        return replace(
            self,
            objective=sample.objective,
            sum_statistic=lambda statistic, at: statistic.on_batches(tiles, at, self.threads),
            draw=lambda _: tiles,
            log=None,
            known_hessian=None,
            absorption=None,
            moments=replace(self.moments, weight=float(sample.weights.sum())),
            costs=replace(self.costs, rows=len(sample.weights)),
        )

    def on_large_sample(self) -> "Problem":
        """Return the problem on the large sample.

        A sample with under three rows for each feature misses combinations of features, so its
        Hessians get a ridge on the standardized features.
        """
        sample = self.large_sample()
        thinness = max(self.width / len(sample.weights) - 1 / 3, 0)
        level = sample.mean_curvatures(sample.constant_model()).mean() * sample.weights.sum()
        ridge = np.append(_THIN_RIDGE * thinness * level * self.moments.variance, 0)
        return replace(self.on_rows(sample.tiles), extra_ridge=ridge)

    def large_sample(self) -> RowSample:
        """Draw a sample whose Hessian can stand in for that of all rows, if they are narrow."""
        return self._sample_of(self.draw(sample_rows(self.costs, is_large=True)))

    def small_sample(self) -> RowSample:
        """Draw a sample that is enough for a mean. Where a large one is drawn anyway, it serves."""
        return self._sample_of(self.draw(sample_rows(self.costs, is_large=self.has_warm_start)))

    def _logged(self, point: Point, has_statistic: bool) -> Point:
        if self.log:
            self.log(point, has_statistic)
        return point

    def _sample_of(self, tiles: Sequence[Batch]) -> RowSample:
        shape = self.outputs, self.width + 1
        return RowSample(tiles, self.family, shape, self.objective, self.threads)


def suits_warm_start(costs: CostModel, family: Family, penalty: Penalty) -> bool:
    """Tell whether the solution of a sample is worth starting from.

    Under softmax it is not, because a sample has too few rows of the rarer classes.
    """
    is_curved = penalty.is_smooth and not family.is_quadratic
    is_tall = costs.width <= min(_WIDEST_WARM_START, costs.rows / _WARM_START_ROWS)
    return is_curved and is_tall and costs.outputs == 1


def sample_rows(costs: CostModel, *, is_large: bool) -> int:
    """Return the number of rows that rank 0 draws for its large or its small sample."""
    has_hessian = is_large and costs.width <= WIDEST_SAMPLE_HESSIAN
    wanted = max(ROWS_PER_VARIABLE * costs.width * has_hessian, _SAMPLE_ROWS)
    most_bytes = _LARGE_SAMPLE_BYTES if is_large else _SMALL_SAMPLE_BYTES
    return max(int(min(wanted, costs.rows / 2, most_bytes / costs.row_bytes)), 100)
