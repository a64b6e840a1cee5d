"""Where a solver meets the engine: each question about the rows becomes a pass by the workers."""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from wgc_mpi.dataset.dataset import Blocks, Dataset
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.statistic import Statistic
from wgc_mpi.fitting.resampling import arrange_blocks, draw_factors, rounds_between_tests
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.assessment import HeldOut, score_test_rows
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.folds import View
from wgc_mpi.glm.gram import Gram
from wgc_mpi.glm.kernel import divided
from wgc_mpi.glm.margins import Margins, harmful_moves, margins_of
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.glm.row_statistic import RowStatistic
from wgc_mpi.glm.statistics import Gradient, Partition
from wgc_mpi.rows import Array, Batch
from wgc_mpi.runs.plan import Plan
from wgc_mpi.sketch.moments import Moments, moments_of
from wgc_mpi.solvers.cost_model import CostModel
from wgc_mpi.solvers.objective import Objective, Point
from wgc_mpi.solvers.problem import Problem, Resampling


class Passes:
    """`log` is told of each round that brings a gradient, and whether curvature came with it."""

    def __init__(
        self,
        dataset: Dataset,
        setup: Setup,
        plan: Plan,
        server: Server,
        log: Callable[[Point, bool], None],
    ) -> None:
        self._dataset, self._setup, self._plan = dataset, setup, plan
        self._server, self._log, self.rounds = server, log, 0
        self.blocks = Blocks(setup.row_order, plan.bounds, plan.blocks, plan.factors)
        order = arrange_blocks(setup) if setup.given.resample else np.arange(len(plan.blocks))
        rows, width = int(np.diff(plan.bounds).min()), dataset.manifest.schema.width
        self.pieces = pieces = dataset.pieces or setup.cluster.choose_pieces(
            len(order), rows, width, dataset.row_bytes
        )
        # What the engine knows as partitions: the blocks in that order, each in so many pieces.
        arranged = replace(self.blocks, chosen=plan.blocks[order], factors=plan.factors[order])
        self.partitions, self._block_of = arranged.cut(pieces), np.repeat(order, pieces)
        self._tiles: tuple[int, list[Batch]] = 0, []  # a sample, and the size that was asked for
        # Least squares has one Hessian everywhere, and a search may have measured it already.
        self.known_hessian: tuple[Gram, Array] | None = None
        self.aim_at(setup.family, setup.penalty)

    def aim_at(self, family: Family, penalty: Penalty) -> None:
        """From now on, `problem` is that of this objective."""
        self._family, self._gradient = family, partial(self._server.sum, Gradient(family))
        data_term = partial(self._gradient, weights=self.partitions.factors)
        intercept, divide_by = self._setup.given.intercept, self._dataset.manifest.divide_by
        self._objective = Objective(data_term, penalty, intercept, divide_by)
        vars(self).pop("problem", None)

    @cached_property
    def problem(self) -> Problem:
        """The partitions must have been placed."""
        setup, dataset = self._setup, self._dataset
        return Problem(
            self._evaluate,
            self._measure,
            self._draw,
            self._objective,
            self._family,
            setup.family.outputs(dataset.manifest.schema),
            self._moments.divided(dataset.manifest.divide_by),
            self._costs(),
            setup.given.step,
            setup.cluster.scheme.code.exact,
            self._server.threads,
            dataset.manifest.schema.text_columns(),
            Resampling(self._estimate, rounds_between_tests(setup))
            if setup.given.resample
            else None,
        )

    def sum(self, statistic: Statistic, argument: Array) -> Array:
        """With each partition's factor. It is up to the caller to `log` the round."""
        return self._server.sum(statistic, argument, self.partitions.factors)

    def gather(self, statistic: RowStatistic, argument: Array, view: View | None = None) -> Array:
        """The same, where the statistic's parts are smaller than the workers' sums of them."""
        server = self._server
        parts = server.collect(partial(_parts_of, statistic, argument, view), operator.add)
        with np.errstate(over="ignore", invalid="ignore"):
            return statistic.total(parts, self.partitions.factors, server.threads)

    def log(self, point: Point, has_curvature: bool) -> None:
        self.rounds += 1
        self._log(point, has_curvature)

    def find_margins(self, moves: list[Array]) -> list[Margins]:
        moves = [divided(move, self._objective.divide_by) for move in moves]
        each = self._ask_counted(partial(margins_of, self._family, moves))
        return [reduce(Margins.merge, found) for found in zip(*each, strict=True)]

    def find_harmful_moves(self) -> Array:
        shape = 2, self.problem.outputs, self.problem.width
        each = self._ask_counted(partial(harmful_moves, self._family, shape[1]))
        return np.unpackbits(reduce(operator.or_, each), count=math.prod(shape)).reshape(shape) > 0

    def score_test_rows(self, theta: Array) -> HeldOut:
        if not self._dataset.manifest.test_rows:
            return HeldOut()
        theta = divided(theta, self._objective.divide_by)
        return self._server.collect(partial(score_test_rows, self._family, theta), operator.add)

    @cached_property
    def _moments(self) -> Moments:
        if self._setup.is_sampled:
            return self._server.collect(moments_of, Moments.merge)
        return self._dataset.moments()

    def _ask_counted(self, question: Callable[[Any, int], Any]) -> list[Any]:
        """The answer of each partition that has weight."""
        each: list[Any] = self._server.collect(question, operator.add)
        return [own for own, factor in zip(each, self.partitions.factors, strict=True) if factor]

    def _evaluate(self, theta: Array) -> Point:
        self.log(point := self._objective(theta), False)
        return point

    def _estimate(self, theta: Array, iteration: int) -> Point:
        weights = draw_factors(self._setup, self._plan, iteration)[self._block_of]
        on_sample = replace(self._objective, data_term=partial(self._gradient, weights=weights))
        self.log(point := on_sample(theta), False)
        return point

    def _measure(
        self, statistic: RowStatistic, theta: Array, *, gather: bool = False
    ) -> tuple[Point, Array]:
        if self.known_hessian and type(statistic) is Gram:
            gram, packed = self.known_hessian
            chosen = np.append(np.searchsorted(gram.columns, statistic.columns), len(gram.columns))
            return self._evaluate(theta), gram.panels.select(packed, chosen)
        with np.errstate(over="ignore", invalid="ignore"):
            argument = self._objective.argument(theta)
            if gather:
                result = self.gather(statistic, argument)
            if not (gather and np.isfinite(result).all()):  # only a sum tells who is to blame
                result = self.sum(statistic, argument)
        point, own = self._objective.split(theta, result)
        self.log(point, True)
        return point, own

    def _draw(self, size: int) -> list[Batch]:
        if self._tiles[0] < size:
            setup = self._setup
            tiles = self._dataset.draw_sample(
                self._server, self.blocks, size, int(setup.given.seed)
            )
            self._tiles = size, [tile.with_class_numbers(setup.classes) for tile in tiles]
        return self._tiles[1]

    def _costs(self) -> CostModel:
        schema, k = self._dataset.manifest.schema, len(self._block_of)
        code = self._setup.first_code(k)
        copies = 1 if code.steals_work else code.holders.shape[1]
        # Helpers' pieces wait for their turn beside the owners' sums.
        replies = (
            min(k, 2 * code.workers + code.pieces_a_share) if code.steals_work else code.workers
        )
        return CostModel(
            self._plan.rows,
            self._dataset.row_bytes,
            np.dtype(schema.dtype),
            schema.width,
            self._setup.family.outputs(schema),
            schema.sparse,
            min(max(copies / code.workers, 1 / k), 1),
            replies * (1 + np.iscomplexobj(code.coefficients)),
        )


def _parts_of(
    statistic: RowStatistic, argument: Array, view: View | None, partition: Partition, threads: int
) -> Any:
    return statistic.parts_of(argument, view(partition) if view else partition, threads)
