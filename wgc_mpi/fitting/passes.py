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
from wgc_mpi.fitting.resampling import arrange_blocks, draw_factors, rounds_between_tests
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.kernel import divided
from wgc_mpi.glm.margins import Margins, harmful_moves, margins_of
from wgc_mpi.glm.metrics import Score
from wgc_mpi.glm.row_statistic import RowStatistic
from wgc_mpi.glm.statistics import Gradient, score_test_rows
from wgc_mpi.rows import Array
from wgc_mpi.runs.plan import Plan
from wgc_mpi.sketch.moments import Moments, moments_of
from wgc_mpi.solvers.costs import Costs
from wgc_mpi.solvers.objective import Objective, Point
from wgc_mpi.solvers.problem import Problem, Resampling, SampleProblem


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
        self._server, self._log = server, log
        self.blocks = Blocks(setup.row_order, plan.bounds, plan.blocks, plan.factors)
        order = arrange_blocks(setup) if setup.given.resample else np.arange(len(plan.blocks))
        rows, width = int(np.diff(plan.bounds).min()), dataset.manifest.schema.width
        self.pieces = pieces = dataset.pieces or setup.cluster.choose_pieces(
            len(order), rows, width, dataset.row_bytes
        )
        # What the engine knows as partitions: the blocks in that order, each in so many pieces.
        arranged = replace(self.blocks, chosen=plan.blocks[order], factors=plan.factors[order])
        self.partitions, self._block_of = arranged.cut(pieces), np.repeat(order, pieces)
        self._gradient = partial(server.sum, Gradient(setup.family))
        data_term = partial(self._gradient, weights=self.partitions.factors)
        intercept, divide_by = setup.given.intercept, dataset.manifest.divide_by
        self._objective = Objective(data_term, setup.penalty, intercept, divide_by)
        self._sample: tuple[int, SampleProblem] | None = None

    @cached_property
    def problem(self) -> Problem:
        """The partitions must have been placed."""
        setup, dataset = self._setup, self._dataset
        if setup.is_sampled:
            moments = self._server.collect(moments_of, Moments.merge)
        else:
            moments = dataset.moments()
        return Problem(
            self._evaluate,
            self._measure,
            self._draw,
            self._objective,
            setup.family,
            setup.family.outputs(dataset.manifest.schema),
            moments.divided(dataset.manifest.divide_by),
            self._costs(),
            setup.given.step,
            setup.cluster.scheme.code.exact,
            self._server.threads,
            dataset.manifest.schema.text_columns(),
            Resampling(self._estimate, rounds_between_tests(setup))
            if setup.given.resample
            else None,
        )

    def find_margins(self, moves: list[Array]) -> list[Margins]:
        moves = [divided(move, self._objective.divide_by) for move in moves]
        each = self._ask_counted(partial(margins_of, self._setup.family, moves))
        return [reduce(Margins.merge, found) for found in zip(*each, strict=True)]

    def find_harmful_moves(self) -> Array:
        shape = 2, self.problem.outputs, self.problem.width
        each = self._ask_counted(partial(harmful_moves, self._setup.family, shape[1]))
        return np.unpackbits(reduce(operator.or_, each), count=math.prod(shape)).reshape(shape) > 0

    def score_test_rows(self, theta: Array) -> Score:
        if not self._dataset.manifest.test_rows:
            return Score()
        theta = divided(theta, self._objective.divide_by)
        return self._server.collect(
            partial(score_test_rows, self._setup.family, theta), operator.add
        )

    def _ask_counted(self, question: Callable[[Any, int], Any]) -> list[Any]:
        """The answer of each partition that has weight."""
        each: list[Any] = self._server.collect(question, operator.add)
        return [own for own, factor in zip(each, self.partitions.factors, strict=True) if factor]

    def _evaluate(self, theta: Array) -> Point:
        self._log(point := self._objective(theta), False)
        return point

    def _estimate(self, theta: Array, iteration: int) -> Point:
        weights = draw_factors(self._setup, self._plan, iteration)[self._block_of]
        on_sample = replace(self._objective, data_term=partial(self._gradient, weights=weights))
        self._log(point := on_sample(theta), False)
        return point

    def _measure(
        self, statistic: RowStatistic, theta: Array, *, gather: bool = False
    ) -> tuple[Point, Array]:
        server, factors = self._server, self.partitions.factors
        with np.errstate(over="ignore", invalid="ignore"):
            argument = self._objective.argument(theta)
            if gather:
                parts = server.collect(partial(statistic.parts_of, argument), operator.add)
                result = statistic.total(parts, factors, server.threads)
            if not (gather and np.isfinite(result).all()):  # only a sum tells who is to blame
                result = server.sum(statistic, argument, factors)
        self._log(point := self._objective.point(theta, result[: theta.size + 1].copy()), True)
        return point, result[theta.size + 1 :]

    def _draw(self, size: int) -> SampleProblem:
        if self._sample is None or self._sample[0] < size:
            setup, problem = self._setup, self.problem
            tiles = self._dataset.draw_sample(
                self._server, self.blocks, size, int(setup.given.seed)
            )
            tiles = [tile.with_class_numbers(setup.classes) for tile in tiles]
            self._sample = size, problem.on_sample(tiles)
        return self._sample[1]

    def _costs(self) -> Costs:
        schema, k = self._dataset.manifest.schema, len(self._block_of)
        code = self._setup.first_code(k)
        copies = 1 if code.steals_work else code.holders.shape[1]
        # Helpers' pieces wait for their turn beside the owners' sums.
        replies = (
            min(k, 2 * code.workers + code.pieces_a_share) if code.steals_work else code.workers
        )
        return Costs(
            self._plan.rows,
            self._dataset.row_bytes,
            np.dtype(schema.dtype),
            schema.width,
            self._setup.family.outputs(schema),
            schema.sparse,
            self._dataset.folder is None,
            min(max(copies / code.workers, 1 / k), 1),
            replies * (1 + np.iscomplexobj(code.coefficients)),
        )
