"""What a solver is given: the objective, the rounds that it may ask for, and facts of the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.glm.row_statistic import RowStatistic
from wgc_mpi.rows import Array, Batch
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.solvers.cost_model import CostModel
from wgc_mpi.solvers.objective import Evaluate, Objective, Point
from wgc_mpi.solvers.row_sample import RowSample
from wgc_mpi.solvers.units import Units

WIDEST_SAMPLE_HESSIAN, _WIDEST_WARM_START = 3000, 1000  # variables
ROWS_PER_VARIABLE = 40  # from which a sample or a sketch gives a good Hessian
_THIN_RIDGE = 0.01  # as a share of the diagonal, times the features for each row of a sample
_SAMPLE_ROWS = 4000  # that are enough for a mean
_LARGE_SAMPLE_BYTES, _SMALL_SAMPLE_BYTES = 128 << 20, 2 << 20


class Measure(Protocol):
    """One round that sums a statistic over all rows, and brings the gradient along."""

    def __call__(
        self, statistic: RowStatistic, theta: Array, *, gather: bool = False
    ) -> tuple[Point, Array]:
        """With `gather`, the workers send the statistic's parts, and rank 0 adds them up."""


class Resampling(NamedTuple):
    """How a stochastic solver gets the gradient of a fresh sample in each iteration."""

    estimate: Callable[[Array, int], Point]  # a round on the sample of this iteration
    test_every: int  # iterations, for a round on all rows; 0 for never


@dataclass(frozen=True)
class Problem:
    """The minimisation of one objective. A solver reaches the rows only through its callables."""

    evaluate: Evaluate  # each call is a round
    measure: Measure
    draw: Callable[[int], Sequence[Batch]]  # about so many weighted rows, or more if it has them
    objective: Objective
    family: Family
    outputs: int
    moments: Moments  # of the rows that are trained on
    costs: CostModel
    step: float | None = None  # if the user has fixed it
    is_exact: bool = True  # whether the gradients are
    threads: int = 1
    text_columns: Sequence[slice] = ()  # the features that are each one's levels
    resampling: Resampling | None = None
    extra_ridge: Array | float = 0.0  # on the diagonal of Hessians, but no part of the objective

    @cached_property
    def full_text_columns(self) -> list[slice]:
        """The text columns that have a level in every row, and so repeat an intercept."""
        whole = 1 / self.objective.divide_by
        return [c for c in self.text_columns if abs(self.moments.mean[c].sum() / whole - 1) < 1e-12]

    @cached_property
    def units(self) -> Units:
        """The features' centres and spreads."""
        return Units.of(self.moments, self.objective.intercept)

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
        """Whether the solution of a sample is worth starting from.

        Under softmax it is not, because a sample has too few rows of the rarer classes.
        """
        is_curved = self.penalty.is_smooth and not self.family.is_quadratic
        is_tall = self.width <= min(_WIDEST_WARM_START, self.costs.rows / ROWS_PER_VARIABLE)
        return is_curved and is_tall and self.outputs == 1

    def under(self, penalty: Penalty) -> "Problem":
        """Return this problem with another penalty in its `objective`."""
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
            evaluate=sample.objective,
            measure=sample.measure,
            draw=lambda _: tiles,
            moments=replace(self.moments, weight=float(sample.weights.sum())),
            costs=replace(self.costs, rows=len(sample.weights), share=1.0, replies=1),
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
        if self.width > WIDEST_SAMPLE_HESSIAN:
            return self._draw_sample(_SAMPLE_ROWS, _LARGE_SAMPLE_BYTES)
        wanted = max(ROWS_PER_VARIABLE * self.width, _SAMPLE_ROWS)
        return self._draw_sample(wanted, _LARGE_SAMPLE_BYTES)

    def small_sample(self) -> RowSample:
        """Draw a sample that is enough for a mean. Where a large one is drawn anyway, it serves."""
        if self.has_warm_start:
            return self.large_sample()
        return self._draw_sample(_SAMPLE_ROWS, _SMALL_SAMPLE_BYTES)

    def _draw_sample(self, rows: int, most_bytes: int) -> RowSample:
        size = min(rows, self.costs.rows / 2, most_bytes / self.costs.row_bytes)
        return self._sample_of(self.draw(max(int(size), 100)))

    def _sample_of(self, tiles: Sequence[Batch]) -> RowSample:
        shape = self.outputs, self.width + 1
        return RowSample(tiles, self.family, shape, self.objective, self.threads)
