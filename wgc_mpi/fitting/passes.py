"""Where a solver meets the engine: each request about the rows becomes a pass by the workers."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from wgc_mpi.dataset.dataset import Blocks, Dataset
from wgc_mpi.dataset.placed_moments import placed_moments
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.statistic import PlainStatistic, Statistic
from wgc_mpi.fitting.partition_counts import choose_pieces
from wgc_mpi.fitting.resampling import arrange_blocks, draw_factors, rounds_between_tests
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.assessment import HeldOut, score_test_rows
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.glm.statistics import Gradient
from wgc_mpi.rows import Array, Batch
from wgc_mpi.runs.plan import Plan
from wgc_mpi.sketch.moments import Moments, moments_of
from wgc_mpi.solvers.absorption import Absorption
from wgc_mpi.solvers.cost_model import CostModel
from wgc_mpi.solvers.objective import DataTerm, Objective, Point
from wgc_mpi.solvers.problem import Problem, Resampling


class Passes:
    """Turns what a fit asks about the rows into rounds of the server.

    It holds no objective: `problem` makes one for any family and penalty. `log` is told of each
    round that brings a gradient, and whether curvature came with it.
    """

    def __init__(
        self,
        dataset: Dataset,
        setup: Setup,
        plan: Plan,
        server: Server,
        log: Callable[[Point, bool], None],
    ) -> None:
        self._dataset, self._setup, self._plan = dataset, setup, plan
        self._server, self.log = server, log
        self.blocks = Blocks(setup.row_order, plan.bounds, plan.blocks, plan.factors)
        order = arrange_blocks(setup) if setup.settings.resample else np.arange(len(plan.blocks))
        rows, width = int(np.diff(plan.bounds).min()), setup.schema.width
        self.pieces = pieces = dataset.pieces or choose_pieces(
            setup.scheme, setup.workers, len(order), rows, width, dataset.row_bytes
        )
        # What the engine knows as partitions: the blocks in that order, each in so many pieces.
        arranged = replace(self.blocks, chosen=plan.blocks[order], factors=plan.factors[order])
        self.partitions, self._block_of = arranged.cut(pieces), np.repeat(order, pieces)
        self._tiles: tuple[int, list[Batch]] = 0, []  # a sample, and the size that was asked for
        self._absorption: Absorption | None = None

    def problem(self, family: Family, penalty: Penalty) -> Problem:
        """Return the problem of this objective. The partitions must have been placed."""
        setup, manifest = self._setup, self._dataset.manifest
        data_term = partial(self.sum, Gradient(family))
        resampling = None
        if setup.settings.resample:
            resampling = Resampling(partial(self._resampled, family), rounds_between_tests(setup))
        return Problem(
            objective=Objective(data_term, penalty, setup.settings.intercept, manifest.divide_by),
            sum_statistic=self.sum,
            collect=self.collect,
            count=self._count,
            draw=self._draw,
            log=self.log,
            family=family,
            outputs=family.outputs(manifest.schema),
            moments=self._moments.divided(manifest.divide_by),
            costs=self._costs,
            step=setup.settings.step,
            is_exact=setup.is_exact,
            threads=self._server.threads,
            text_columns=manifest.schema.text_columns(),
            resampling=resampling,
            absorption=self._absorption,
        )

    def absorb(self, moments: Moments, absorption: Absorption | None) -> None:
        """Give all later problems these moments of the stored features, and this absorption."""
        self._moments, self._absorption = moments, absorption

    def refine(self, stage: Callable[[Any, int], Any]) -> None:
        """Take every partition through one more stage."""
        self._server.refine([stage] * len(self.partitions.factors))

    def sum(self, statistic: Statistic, argument: Array) -> Array:
        """Sum a statistic with each partition's factor. The caller has to `log` the round."""
        return self._server.sum(statistic, argument, self.partitions.factors)

    def plain_sum(self, statistic: Statistic, argument: Array) -> Array:
        """Sum a statistic over the partitions that have weight, without their factors."""
        return self._server.sum(statistic, argument, 1.0 * (self.partitions.factors > 0))

    def sum_over_all(self, statistic: Statistic, argument: Array) -> Array:
        """Sum a statistic of the test rows, of which even a partition without weight has some."""
        return self._server.sum_uncoded(statistic, argument, np.ones(len(self.partitions.factors)))

    def sum_counts(self, statistic: Statistic, argument: Array) -> Array:
        """Return the `plain_sum` of whole numbers, without the errors of decoding."""
        return np.rint(self.plain_sum(statistic, argument))

    @property
    def row_factor(self) -> float:
        """The factor on each row's loss in the objective, where all partitions have the same."""
        return float(self.blocks.factors[0])

    @cached_property
    def weight_of_one(self) -> float:
        """What turns a `sum` into a total over all training rows, or a sample's estimate of it."""
        blocks, manifest = self.blocks, self._dataset.manifest
        weights = self._dataset.block_totals(self._server, blocks.order, blocks.bounds)[1]
        return manifest.total_weight / float(blocks.factors @ weights[blocks.chosen])

    def score_test_rows(self, problem: Problem, theta: Array) -> HeldOut:
        """Have the workers score the test rows, if there are any."""
        if not self._dataset.manifest.test_rows:
            return HeldOut()
        score = partial(score_test_rows, problem.family, problem.objective.rescaled(theta))
        return self._server.collect(score, operator.add)

    @cached_property
    def _moments(self) -> Moments:
        if self._setup.is_sampled:
            shape = len(self._block_of), self._setup.schema.width
            return placed_moments(self._server, moments_of, *shape)
        return self._dataset.moments()

    def collect(self, function: Callable[[Any, int], Any]) -> list[Any]:
        """Return the one item in a function's list, for each partition that has weight."""
        each: list[Any] = self._server.collect(function, operator.add)
        return [own for own, factor in zip(each, self.partitions.factors, strict=True) if factor]

    def _count(self, function: Callable[[Any, Array], Array]) -> Array:
        has_weight = 1.0 * (self.partitions.factors != 0)
        return self._server.sum_uncoded(PlainStatistic(function), np.zeros(1), has_weight)

    def _resampled(self, family: Family, iteration: int) -> DataTerm:
        weights = draw_factors(self._setup, self._plan, iteration)[self._block_of]
        return partial(self._server.sum, Gradient(family), weights=weights)

    def _draw(self, size: int) -> list[Batch]:
        if self._tiles[0] < size:
            setup = self._setup
            tiles = self._dataset.draw_sample(
                self._server, self.blocks, size, int(setup.settings.seed)
            )
            self._tiles = size, [tile.with_class_numbers(setup.classes) for tile in tiles]
        return self._tiles[1]

    @cached_property
    def _costs(self) -> CostModel:
        schema = self._setup.schema
        return CostModel(
            self._plan.rows,
            self._dataset.row_bytes,
            np.dtype(schema.dtype),
            schema.width,
            self._setup.family.outputs(schema),
            schema.sparse,
        )
