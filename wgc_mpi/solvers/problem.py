"""What a solver is given: the objective on all rows, and the same in small on a sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import bind_kernel, divided, predictions
from wgc_mpi.rows import Array, Batch
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.solvers.objective import Evaluate, Objective, Point

WIDEST_FACTORED = 3000

_SAMPLE_BYTES = 128 << 20
_HESSIAN_FLOPS = 1e11


@dataclass(frozen=True)
class Problem:
    evaluate: Evaluate  # each call is a round
    sample: Callable[[], "SampleProblem"]  # drawn at the first call
    step: float | None  # if the user has fixed it
    is_exact: bool  # whether the gradients are


def sample_size(rows: int, width: int, row_bytes: float) -> int:
    """Forty rows for each feature, but at most a quarter of the data, or half if it is short."""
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
    rows: int  # of the full problem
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

    @property
    def is_everything(self) -> bool:
        return len(self.weights) >= self.rows

    def zeros(self) -> Array:
        return np.zeros((self.outputs, len(self.moments.mean) + 1))

    def predictions(self, theta: Array) -> Array:
        theta = divided(theta, self.full.divide_by)
        return np.concatenate([predictions(tile.rows, theta) for tile in self.tiles])

    def row_length(self) -> float:
        return float(np.sqrt(1 + (self.moments.variance + self.moments.mean**2).sum()))

    def is_separated_by(self, point: Point) -> bool:
        """Whether a classifier gets every sampled row right, and has almost no loss on the rest."""
        is_right = self.family.predict(self.predictions(point.theta)) == self.targets
        return bool(is_right.all()) and point.value < 0.02 * self.objective(self.zeros()).value
