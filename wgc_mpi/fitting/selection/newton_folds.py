"""For any loss: Newton's method for each fold, all in the same rounds."""

import pickle
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.selection.common_hessian import CommonHessian
from wgc_mpi.fitting.selection.fold_models import FoldModels
from wgc_mpi.fitting.selection.fold_split import FoldSplit
from wgc_mpi.fitting.selection.shared_rounds import SharedRounds
from wgc_mpi.glm.folds import FoldGradients, Together
from wgc_mpi.glm.gram import Gram
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.glm.row_statistic import RowStatistic
from wgc_mpi.rows import Array
from wgc_mpi.solvers.cost_model import ROOM_BYTES
from wgc_mpi.solvers.newton import Newton
from wgc_mpi.solvers.problem import Problem

_MOST_STEPS, _MOST_EXTRA_STEPS = 200, 20
# From a warm start a diagonal needs few rounds, and the folds share those but not their factoring.
_SPARSE_HESSIAN_ROUNDS = 10


class _Request(NamedTuple):
    argument: Array
    statistic: RowStatistic | None = None  # without one, it is for the gradient alone


class NewtonFolds(FoldModels):
    """Fits each fold with an ordinary `Newton`, and answers all their requests in one round."""

    def __init__(
        self, passes: Passes, problem: Problem, split: FoldSplit, count: int, goal: float
    ) -> None:
        super().__init__(passes, problem, split, count, goal)
        folds = split.folds
        least_losses = split.total_least_loss - np.append(split.least_losses, 0)[:count]
        self._least_values = self._loss_scales * least_losses  # of each model's objective
        costs = replace(problem.costs, room_bytes=problem.costs.room_bytes // count)
        if costs.is_sparse:
            costs = replace(costs, hessian_rounds=_SPARSE_HESSIAN_ROUNDS)
        tiles = problem.small_sample().tiles  # a fold's thread cannot draw one
        self._shared = replace(problem, draw=lambda _: tiles, log=None, costs=costs, threads=1)
        self._rounds, self._common = SharedRounds(count), CommonHessian(passes, problem, folds)
        self._gradients = FoldGradients(problem.family, folds, count)
        self._solvers: list[Newton | None] = [None] * count
        # A Hessian outlasts its penalty: the last result of each kind is kept, with its request.
        self._kept: dict[tuple[int, type], tuple[bytes, Array]] = {}
        self._arguments = np.zeros((count, problem.zeros().size))  # of the last gradients
        self._left_out = np.full(count, np.nan)  # the losses there

    def fit(self, penalty: Penalty, thetas: Array) -> tuple[Array, Array]:
        """Run each model's solver to its optimum, and take a round for the losses if need be."""
        thetas = thetas.copy()
        tasks = [partial(self._fit_one, model, penalty, thetas) for model in range(len(thetas))]
        self._rounds.run(tasks, partial(self._answer, penalty))
        arguments = np.array([self._shared.objective.argument(theta) for theta in thetas])
        if np.isnan(self._left_out).any() or not np.array_equal(arguments, self._arguments):
            self._answer(penalty, dict(enumerate(map(_Request, arguments))))
        return thetas, self._left_out

    def _fit_one(self, model: int, penalty: Penalty, thetas: Array) -> None:
        newton, earlier = Newton(self._problem_of(model, penalty)), self._solvers[model]
        is_alike = earlier and earlier.point.penalty.is_smooth == penalty.is_smooth
        if earlier and is_alike and np.array_equal(earlier.point.theta, thetas[model]):
            newton.carry_on(earlier)
        else:
            newton.start_near(thetas[model].copy())
        self._solvers[model] = earlier = newton
        newton.approach(self._goal, _MOST_STEPS)
        for _ in range(_MOST_EXTRA_STEPS):
            if self._is_near_for_its_residuals(newton, model):
                break
            newton.step()
        thetas[model] = newton.point.theta

    def _is_near_for_its_residuals(self, newton: Newton, model: int) -> bool:
        """Whether a further step would gain next to nothing of the deviance that is left.

        If one effect dwarfs the others, a tiny share of the coefficients can be most of that.
        """
        point = newton.point
        left = abs(point.value - point.penalty.value(point.theta) - self._least_values[model])
        return newton.next_step().gap <= self._goal**2 * left or newton.is_at_rounding_limit()

    def _problem_of(self, model: int, penalty: Penalty) -> Problem:
        def data_term(argument: Array) -> Array:
            return self._rounds.ask(model, _Request(argument))

        objective = replace(self._shared.objective, data_term=data_term, penalty=penalty)
        sum_statistic = partial(self._sum_for, model)
        return replace(self._shared, objective=objective, sum_statistic=sum_statistic)

    def _sum_for(self, model: int, statistic: RowStatistic, argument: Array) -> Array:
        request, kind = _Request(argument, statistic), type(statistic)
        key = pickle.dumps(request)
        if self._kept.get((model, kind), (b"",))[0] != key:
            self._kept.pop((model, kind), None)
            self._kept[model, kind] = key, self._rounds.ask(model, request)
        return self._kept[model, kind][1]

    def _answer(self, penalty: Penalty, requests: dict[int, _Request]) -> dict[int, Array]:
        """Answer some requests. Folds' own Hessians go first, as one round has all gradients."""
        objective, common = replace(self._shared.objective, penalty=penalty), self._common
        theta_of = partial(objective.theta_of, outputs=self._shared.outputs)
        own = {
            model: request
            for model, request in requests.items()
            if request.statistic and not common.stands_in_for(request.statistic)
        }
        answers = self._sum_statistics(own) if own else self._sum_gradients(requests)
        with np.errstate(over="ignore", invalid="ignore"):
            answers = {
                model: self._loss_scales[model] * result for model, result in answers.items()
            }
        first = min(answers)
        point = objective.split(theta_of(requests[first].argument), answers[first])[0]
        self._passes.log(point, bool(own))
        for model in [] if own else requests:
            argument, gram = requests[model]
            if isinstance(gram, Gram):
                hessian = common.near(gram, theta_of(argument))
                answers[model] = np.append(answers[model], hessian)
        return answers

    def _sum_statistics(self, requests: dict[int, _Request]) -> dict[int, Array]:
        """Sum the first of the requested statistics, and as many more as a round has room for."""
        asked, arguments, room = {}, list[Array](), ROOM_BYTES
        for model, (argument, statistic) in requests.items():
            assert statistic is not None
            if (room := room - 8 * statistic.size) < 0 and arguments:
                break
            asked[model] = statistic, partial(self._folds.outside, model)
            arguments.append(argument)
        together = Together(list(asked.values()))
        total = self._passes.sum(together, np.concatenate(arguments))
        return dict(zip(asked, together.split(total, len(arguments[0])), strict=True))

    def _sum_gradients(self, requests: dict[int, _Request]) -> dict[int, Array]:
        for model, request in requests.items():
            self._arguments[model] = request.argument
        result = self._passes.sum(self._gradients, self._arguments.flatten())
        parts = np.split(result, [self._arguments.size])
        gradients, losses = (part.reshape(len(self._arguments), -1) for part in parts)
        self._left_out = losses[:, 1].copy()
        return {model: np.append(gradients[model], losses[model, 0]) for model in requests}
