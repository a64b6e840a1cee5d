"""Where a solver meets the engine: each question about the rows becomes a pass by the workers."""

import math
import operator
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from wgc_mpi.dataset.dataset import Blocks, Dataset
from wgc_mpi.engine.server import Server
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
from wgc_mpi.solvers.problem import Problem, SampleProblem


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
        data_term = partial(server.sum, Gradient(setup.family), weights=plan.factors)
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
        return [own for own, factor in zip(each, self._plan.factors, strict=True) if factor]

    def _evaluate(self, theta: Array) -> Point:
        self._log(point := self._objective(theta), False)
        return point

    def _measure(
        self, statistic: RowStatistic, theta: Array, *, gather: bool = False
    ) -> tuple[Point, Array]:
        server, factors = self._server, self._plan.factors
        with np.errstate(over="ignore", invalid="ignore"):
            argument = self._objective.argument(theta)
            if gather:
                parts = server.collect(partial(statistic.parts_of, argument), operator.add)
                result = statistic.total(parts, factors, server.threads)
            else:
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
        """Of the cluster as it was started, so that a loss changes no step."""
        cluster, schema, k = (
            self._setup.cluster,
            self._dataset.manifest.schema,
            len(self._plan.blocks),
        )
        code = cluster.scheme.code(cluster.workers, k, cluster.scheme.stragglers)
        copies = 1 if code.itemized else code.stragglers + 1
        replies = max(k, code.workers) if code.itemized else code.workers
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
