"""What a solver is given: the objective on all rows, and the same in small on a sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import bind_kernel, divided, gradient_and_predictions
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.glm.row_statistic import RowStatistic
from wgc_mpi.rows import EVERY_ROW, Array, Batch
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.solvers.costs import Costs
from wgc_mpi.solvers.objective import Evaluate, Objective, Point
from wgc_mpi.solvers.units import Units

WIDEST_FACTORED, _WIDEST_WARM_START = 3000, 1000

_SAMPLE_BYTES = 128 << 20
_SMALL_ROWS, _SMALL_BYTES = 4000, 2 << 20
_TINY_BYTES = 1 << 19  # a pass over so few costs less than a round's bookkeeping
_HESSIAN_FLOPS = 1e11


class Measure(Protocol):
    def __call__(
        self, statistic: RowStatistic, theta: Array, *, gather: bool = False
    ) -> tuple[Point, Array]:
        """A round. With `gather`, workers send the statistic's parts, and rank 0 adds them up."""


class Resampling(NamedTuple):
    estimate: Callable[[Array, int], Point]  # a round on the sample of this iteration
    test_every: int  # iterations, for a round on all rows; 0 for never


@dataclass(frozen=True)
class Problem:
    evaluate: Evaluate  # each call is a round
    measure: Measure
    sample: Callable[[int], "SampleProblem"]  # of about so many rows, drawn at the first call
    objective: Objective
    family: Family
    outputs: int
    moments: Moments  # of the rows that are trained on
    costs: Costs
    step: float | None = None  # if the user has fixed it
    is_exact: bool = True  # whether the gradients are
    threads: int = 1
    text_columns: Sequence[slice] = ()  # the features that are each one's levels
    resampling: Resampling | None = None

    @cached_property
    def full_text_columns(self) -> list[slice]:
        """Those that have a level in every row, and so repeat an intercept."""
        whole = 1 / self.objective.divide_by
        return [c for c in self.text_columns if abs(self.moments.mean[c].sum() / whole - 1) < 1e-12]

    @cached_property
    def units(self) -> Units:
        return Units.of(self.moments, self.objective.intercept)

    @property
    def penalty(self) -> Penalty:
        return self.objective.penalty

    @property
    def width(self) -> int:
        return len(self.moments.mean)

    @property
    def has_warm_start(self) -> bool:
        """Softmax has none: a sample has too few rows of the rarer classes, and misleads."""
        is_curved = self.penalty.is_smooth and not self.family.is_quadratic
        is_narrow = self.width <= _WIDEST_WARM_START and self.outputs == 1
        return is_curved and is_narrow and bool(self.moments.variance.any())

    def under(self, penalty: Penalty) -> "Problem":
        return replace(self, objective=replace(self.objective, penalty=penalty))

    def zeros(self) -> Array:
        return np.zeros((self.outputs, self.width + 1))

    def within_bounds(self, theta: Array) -> Array:
        """With the same mean prediction."""
        if not self.penalty.has_bounds:
            return theta
        confined = self.penalty.confine(theta)
        confined[:, -1] -= (confined - theta)[:, :-1] @ self.units.center
        return confined

    def on_sample(self, tiles: Sequence[Batch], size: int = 0) -> "SampleProblem":
        """`size` is the one asked for, as even a draw of every row skips those without weight."""
        is_everything = size >= EVERY_ROW or sum(map(len, tiles)) >= self.costs.rows
        whole = self.objective, self.moments, is_everything
        return SampleProblem(tiles, self.family, self.outputs, *whole, self.threads)

    def on_rows(self, rows: Batch) -> "Problem":
        """The same model for weighted rows that this process holds, with no rounds."""
        sample = self.on_sample([rows])

        def thinned(size: int) -> SampleProblem:
            some = rows[np.arange(0, len(rows), step := len(rows) // size + 1)]
            return self.on_sample([some.with_sides(weights=step * some.weights_or_ones())])

        def measure(
            statistic: RowStatistic, theta: Array, *, gather: bool = False
        ) -> tuple[Point, Array]:
            result = statistic.on_batches([rows], self.objective.argument(theta), self.threads)
            return self.objective.split(theta, result)

        return replace(
            self,
            evaluate=sample.objective,
            measure=measure,
            sample=thinned,
            moments=replace(self.moments, weight=float(sample.weights.sum())),
            costs=replace(self.costs, rows=len(rows), share=1.0, replies=1),
        )

    def large_sample(self) -> "SampleProblem":
        """One that can stand in for the Hessian."""
        return self.sample(sample_size(self.costs))

    def small_sample(self) -> "SampleProblem":
        """Enough for a mean. Where there is a large one anyway, it serves."""
        if self.has_warm_start:
            return self.large_sample()
        size = min(self.costs.rows / 4, _SMALL_ROWS, _SMALL_BYTES / self.costs.row_bytes)
        return self.sample(max(int(size), 100))


def sample_size(costs: Costs) -> int:
    """Forty rows for each feature, but at most a quarter of the data, or half if it is short."""
    rows, width, row_bytes = costs.rows, costs.width, costs.row_bytes
    if costs.is_in_memory and rows * row_bytes <= _TINY_BYTES:
        return EVERY_ROW
    if width > WIDEST_FACTORED:
        wanted = 2000.0  # only the mean curvature is taken from it
    else:
        wanted = min(max(40 * width, 4000), _HESSIAN_FLOPS / width**2)
    share = rows / 4 if rows >= 12 * width else rows / 2
    return max(1, int(min(wanted, share, _SAMPLE_BYTES / row_bytes)))


@dataclass(frozen=True)
class SampleProblem:
    """The problem in small: with its weights, the sample's summed loss estimates the data term."""

    tiles: Sequence[Batch]
    family: Family
    outputs: int
    full: Objective
    moments: Moments
    is_everything: bool
    threads: int = 1

    @cached_property
    def objective(self) -> Objective:
        kernel = bind_kernel(self.tiles, self.family, threads=self.threads)

        def data_term(theta: Array) -> Array:
            out = np.empty(theta.size + 1)
            kernel(theta, out)
            return out

        return replace(self.full, data_term=data_term)

    @cached_property
    def targets(self) -> Array:
        return np.concatenate([tile.targets for tile in self.tiles])

    @cached_property
    def weights(self) -> Array:
        return np.concatenate([tile.weights_or_ones() for tile in self.tiles])

    def zeros(self) -> Array:
        return np.zeros((self.outputs, len(self.moments.mean) + 1))

    def predictions(self, theta: Array) -> Array:
        theta = divided(theta, self.full.divide_by)
        passes = (gradient_and_predictions(t, self.family, theta.ravel()) for t in self.tiles)
        return np.concatenate([z for _, z in passes])

    def row_length(self) -> float:
        return float(np.sqrt(1 + (self.moments.variance + self.moments.mean**2).sum()))

    def constant_model(self) -> Array:
        """No coefficients, and about the best intercept."""
        theta = self.zeros()
        if self.full.intercept:
            theta[:, -1] = self.family.constant_prediction(self.targets, self.weights, self.outputs)
            if offsets := [tile.offsets for tile in self.tiles if tile.offsets is not None]:
                theta[:, -1] -= self.family.typical_offset(np.concatenate(offsets), self.weights)
        return theta

    def mean_curvatures(self, theta: Array) -> Array:
        """For each output. Where the sample shows none, it is 1."""
        with np.errstate(all="ignore"):
            by_row = self.family.curvature_by_output(self.predictions(theta), self.targets)
            means = by_row @ self.weights / self.weights.sum()
        return np.where((means > 1e-200) & (means < np.inf), means, 1)
