"""The Hessian of a model with absorbed effects, which is never formed.

The other features have a small dense matrix, its Schur complement. The levels' block is solved by
conjugate gradients, with a round for each product, so a step is Newton's own up to a small share.
"""

from functools import partial

import numpy as np

from wgc_mpi.glm.row_weights import FittedRows
from wgc_mpi.rows import Array
from wgc_mpi.solvers.absorption import LevelSystem, Slopes, centre_effects, logging
from wgc_mpi.solvers.curvature.base import (
    ROUGH_MARGIN,
    Curvature,
    HessianEstimator,
    curvature_floor,
)
from wgc_mpi.solvers.lasso import solve_lasso
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

# The error of a solve: for the first step of least squares, which is its last, and for any other.
_TIGHT, _LOOSE = 1e-6, 2e-2
# A level's curvature gains this share of its slope. That bounds the step of a level whose few rows
# are far off, and vanishes at the optimum, as in the method of Levenberg and Marquardt.
_LEVEL_DAMPING = 0.2
_SHIFT = 1e-11  # on a unit diagonal, as penalised features may be collinear


class AbsorbedEstimator(HessianEstimator):
    """Makes a new curvature at every point, as the rounds of a solve are the same for any."""

    name, seconds, sum_bytes, error = "absorbed", 0.0, 0, 1e-9

    def measure(self, theta: Array, damping: float = 0.0) -> tuple[Point, Curvature]:
        """Take a round for the objective, and one for the levels' sums. A solve takes more."""
        point = self._problem.evaluate(theta)
        return point, _AbsorbedCurvature(self._problem, point, damping)


class _AbsorbedCurvature(Curvature):
    def __init__(self, problem: Problem, point: Point, damping: float) -> None:
        assert problem.absorption
        self._absorption, family = problem.absorption, problem.family
        self._stored = problem.objective.rescaled(np.ones(problem.width + 1))  # a factor on theta
        model = FittedRows(family, problem.objective.argument(point.theta))
        floor = curvature_floor(problem, point.theta)
        weigh = partial(model.curvatures, damping=damping, floor=floor)
        self._system = LevelSystem(
            logging(problem.absorption.sum, problem.log, point), problem.absorption.rows, weigh
        )
        self._moments = problem.absorption.moments(self._system)
        super().__init__(problem, point.theta, float(self._moments.diagonal[-1]))
        self.margin = 1 if family.is_quadratic else 30 if floor or damping else 2
        self._ridge: Array | None = None  # on the levels' diagonal
        self._last: tuple[Array, Array] | None = None  # the levels' slopes, and their solution
        # Levels and numeric features are told apart, as a combination centres only the latter.
        self._center = np.zeros(problem.width + 1)
        for levels in problem.text_columns:
            self._center[levels] = problem.units.center[levels]

    def solve(self, gradient: Array, free: Array | None) -> Array:
        of_levels, slopes = self._reduce(gradient)
        features, amounts = self._absorption.features, np.zeros(len(slopes))
        chosen = np.arange(len(slopes)) if free is None else np.flatnonzero(free[0, features])
        amounts[chosen] = np.linalg.solve(self._matrix[np.ix_(chosen, chosen)], slopes[chosen])
        return self._centred(of_levels + amounts @ self._residuals)

    def proximal_move(self, theta: Array, gradient: Array) -> Array:
        of_levels, slopes = self._reduce(gradient)
        problem, features = self._problem, self._absorption.features
        if not len(features):
            return self._centred(-of_levels)
        here, scale = theta[0, features], 1 / self._residuals[np.arange(len(features)), features]
        lower, upper = (bound[features] for bound in problem.penalty.bounds(problem.width))
        l1, bounds = (
            problem.penalty.steepness(problem.width)[features],
            (lower * scale, upper * scale),
        )
        found = solve_lasso(self._matrix, l1 / scale, here * scale, slopes, problem.threads, bounds)
        move = self._centred((found - here * scale) @ self._residuals - of_levels)
        # A kink is met exactly, whatever scaling does to the last digit.
        is_at = [found == bounds[0], found == bounds[1], found == 0]
        move[0, features] = np.select(is_at, [lower - here, upper - here, -here], move[0, features])
        return move

    def _reduce(self, gradient: Array) -> tuple[Array, Array]:
        """Return the levels' solution for a centred gradient, and the residuals' slopes."""
        plain = gradient[0] + gradient[0, -1] * self._center
        slopes = plain / self._stored * (self._absorption.shares > 0)
        if self._last is None or not np.array_equal(self._last[0], slopes):
            self._last = slopes, self._solve_levels(slopes) / self._stored
        return self._last[1], self._residuals @ plain

    def _solve_levels(self, values: Array) -> Array:
        """Solve for these slopes. The first time, the features' residuals share the rounds."""
        is_quadratic = self._problem.family.is_quadratic
        rounding = self.level * self._problem.units.rounding_error(self._theta) ** 2
        if self._last is not None:
            goals = np.array([rounding]), np.array([_LOOSE**2])
            b = values[None].copy()
            return self._system.solve(self._moments.diagonal, b, *goals, self._ridge).x[0]
        self._ridge = None if is_quadratic else _LEVEL_DAMPING * np.abs(values)
        slopes = Slopes(values, rounding, (_TIGHT if is_quadratic else _LOOSE) ** 2, self._ridge)
        error = (10 * _TIGHT if is_quadratic else _LOOSE) ** 2
        found = self._absorption.project(self._system, self._moments, error, slopes)
        self.margin = self.margin if found.has_converged else ROUGH_MARGIN
        self._take_features(found.residuals, found.gram)
        return found.of_slopes

    def _take_features(self, residuals: Array, gram: Array) -> None:
        """Keep the residuals as moves of theta, scaled to give their Hessian a unit diagonal."""
        features = self._absorption.features
        residuals /= self._stored
        own = residuals[np.arange(len(features)), features]
        matrix = gram + np.diag(self._problem.ridge[features] * own**2)
        roots = np.sqrt(matrix.diagonal().clip(1e-30 * self.level))
        residuals /= roots[:, None]
        self._residuals = residuals
        self._matrix = matrix / roots / roots[:, None] + _SHIFT * np.eye(len(roots))

    def _centred(self, move: Array) -> Array:
        """Turn a combination into a centred move, which leaves each column's mean effect at 0."""
        absorption = self._absorption
        means = centre_effects(move, absorption.columns, absorption.shares)
        move[-1] += means * self._problem.level_value + move @ self._center
        return move[None]
