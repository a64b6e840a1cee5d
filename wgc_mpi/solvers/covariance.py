"""Standard errors from one round, and a second only where features are all but collinear.

The variables are the standardized features that are not known to be redundant, for each output but
the first class.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.glm.gram import unpack
from wgc_mpi.glm.information import Information, InformationProducts, Sandwich
from wgc_mpi.glm.products import HessianProducts
from wgc_mpi.rows import Array
from wgc_mpi.solvers.costs import REPLY_BYTES, WIDEST
from wgc_mpi.solvers.curvature.gram_gauge import exact_gram
from wgc_mpi.solvers.inverse import Inverse, Remeasured, rounding_noise
from wgc_mpi.solvers.problem import Problem
from wgc_mpi.solvers.redundancy import Redundancy

_MOST_BYTES = 10 * REPLY_BYTES  # that rank 0 may be sent
# A sandwich's middle has no digits left along a direction whose variance is inflated so much.
_MOST_INFLATION = 1e11
_MOST_NAMED = 3


@dataclass(frozen=True)
class Estimates:
    theta: Array  # with the references and aliases at zero
    std_error: Array  # NaN for those
    scale: float  # the factor on the targets' variance
    redundancy: Redundancy


class Misleading(Exception):
    """Its message may have a `{}`, for the names of the features."""

    def __init__(self, reason: str, features: Sequence[int] = ()) -> None:
        self.reason, self.features = reason, features


class Covariance:
    """Making one refuses too large a model. `row_factor` is the objective's on each loss."""

    def __init__(self, problem: Problem, row_factor: float, *, is_robust: bool) -> None:
        self._problem, self._row_factor, self._is_robust = problem, row_factor, is_robust
        self._known, units = Redundancy.known(problem), problem.units
        self._columns = np.setdiff1d(np.arange(problem.width), self._known.features)
        self._spread = np.append(units.spread[self._columns], 1)
        self._order = len(self._columns) + problem.objective.intercept
        self._contrasts = problem.family.contrasts(problem.outputs)[:, problem.outputs > 1 :]
        kind, sets = (Sandwich, 2 + (problem.outputs > 1)) if is_robust else (Information, 1)
        self._gram = exact_gram(problem, self._columns, kind, sets * len(self._contrasts))
        costs = problem.costs
        coded = 8.0 * costs.replies * self._gram.size
        entries = len(self._gram.thresholds) * (1 if self._gram.is_scattered else self._order)
        gathered = costs.rows * (costs.row_bytes + 8.0 * entries)
        self._gathers = coded > max(REPLY_BYTES, gathered)
        if (variables := self._order * self._contrasts.shape[1]) > WIDEST:
            raise InputError(
                f"--standard-errors takes at most {WIDEST} coefficients, as rank 0 inverts their "
                f"matrix, and this model has {variables}"
            )
        if (sent := min(coded, gathered)) > _MOST_BYTES:
            raise InputError(
                f"--standard-errors would send rank 0 {sent / 1e9:.0f} GB of matrices: fit without "
                "it, and then add it with --resume on fewer workers"
            )

    def estimate(self, theta: Array) -> Estimates:
        problem, classes = self._problem, self._contrasts.shape[1]
        result = problem.measure(self._gram, theta, gather=self._gathers)[1]
        size = len(self._contrasts) * self._gram.panels.size
        hessian = self._matrix(result[:size])
        roots = np.sqrt(hessian.diagonal().clip(1e-300))
        remeasure = partial(self._remeasure, theta, roots)
        inverse = Inverse(hessian / roots / roots[:, None], remeasure, problem.threads)
        bread, redundancy = inverse.solve(np.eye(len(roots))), self._known
        inflation = bread.diagonal().reshape(classes, -1).max(axis=0)[: len(self._columns)]
        if not inverse.is_sure or (self._is_robust and (inflation > _MOST_INFLATION).any()):
            raise Misleading(
                "features such as {} are so nearly collinear that rounding errors would decide "
                "the result. Centre them, or drop some",
                self._columns[np.argsort(-inflation)[:_MOST_NAMED]].tolist(),
            )
        bread /= roots * roots[:, None]
        if inverse.flat.size:
            flat = self._plain((inverse.flat.T / roots).reshape(-1, self._order) * roots.min())
            redundancy = redundancy.with_flat(flat, problem.units.spread[:-1])

        scale = 1.0
        if self._is_robust:
            positive, *negative = result[size:].reshape(-1, size)
            covariance = bread @ self._matrix(positive - sum(negative)) @ bread
        else:
            if problem.family.has_scale:
                pearson, rows = result[-2:] / self._row_factor
                freedom = round(rows) - len(roots) + inverse.flat.shape[1]
                if freedom < 1:
                    raise Misleading("there are no more rows than coefficients")
                scale = pearson / freedom
            covariance = scale * bread
        if problem.penalty.l2:
            shrinkage = np.eye(len(bread)) + bread @ self._ridge(redundancy)
            covariance = np.linalg.solve(shrinkage, np.linalg.solve(shrinkage, covariance).T)

        std_error = np.full(theta.shape, np.nan)
        for number, own in enumerate(std_error[-classes:]):
            cut = slice(number * self._order, (number + 1) * self._order)
            half = redundancy.remove(self._plain(covariance[cut, cut]))
            variances = redundancy.remove(self._plain(half.T)).diagonal()
            own[:] = np.sqrt(self._row_factor * variances.clip(0))
        std_error[:, redundancy.features + [-1] * (not problem.objective.intercept)] = np.nan
        theta = redundancy.remove(theta - theta[0] * (len(theta) > 1))
        return Estimates(theta, std_error, float(scale), redundancy)

    def _matrix(self, packed: Array) -> Array:
        center = self._problem.units.center[self._columns] * self._problem.objective.divide_by
        order, classes = self._order, self._contrasts.shape[1]
        blocks, term = np.zeros((classes, order, classes, order)), np.empty((len(center) + 1,) * 2)
        for contrast, own in zip(
            self._contrasts, packed.reshape(len(self._contrasts), -1), strict=True
        ):
            unpack(self._gram, own, center, np.ones(len(term)), term)
            for a in (involved := np.flatnonzero(contrast)):
                for b in involved:
                    blocks[a, :, b] += contrast[a] * contrast[b] * term[:order, :order]
        return blocks.reshape(classes * order, classes * order)

    def _centred(self, table: Array) -> Array:
        """Each row of one output's variables as coefficients of the centred features."""
        moves = np.zeros((len(table), self._problem.width + 1))
        moves[:, np.append(self._columns, -1)[: self._order]] = table / self._spread[: self._order]
        return moves

    def _plain(self, table: Array) -> Array:
        return self._problem.units.plain_move(self._centred(table))

    def _ridge(self, redundancy: Redundancy) -> Array:
        problem = self._problem
        ridge = redundancy.least_ridge(problem.penalty.curvature(problem.width))
        own = np.append(self._columns, -1)[: self._order]
        ridge = ridge[np.ix_(own, own)] / np.outer(*[self._spread[: self._order]] * 2)
        # Of the models that differ by a move of all classes, the ridge takes the one of sum zero.
        coupling = np.eye(self._contrasts.shape[1]) - (problem.outputs > 1) / problem.outputs
        return np.kron(coupling, ridge)

    def _remeasure(self, theta: Array, roots: Array, directions: Array) -> Remeasured | None:
        problem, count = self._problem, directions.shape[1]
        if 8.0 * problem.costs.replies * theta.size * count > _MOST_BYTES:
            return None
        classes, divisor = self._contrasts.shape[1], problem.objective.divide_by
        moves = np.zeros((count, *theta.shape))
        found = self._centred((directions.T / roots).reshape(-1, self._order))
        moves[:, -classes:] = found.reshape(count, classes, -1)
        tables = moves.T.copy()
        tables[:-1] /= divisor
        products = (HessianProducts if self._is_robust else InformationProducts)(
            family=problem.family, shift=problem.units.center * divisor, directions=tables
        )
        bent = problem.measure(products, theta)[1].reshape(-1, count)
        is_single = problem.costs.dtype == np.float32
        noise = rounding_noise(problem.units.sizes, float(np.median(roots)) ** 2, is_single)
        gram, no_ridge = tables.reshape(-1, count).T @ bent, np.zeros((count, count))
        return Remeasured(moves.reshape(count, -1).T, gram, no_ridge, np.tile(noise, len(theta)))
