"""The information matrix of a model: the round that measures it, and its inverse."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.fitting.inference.variables import Variables
from wgc_mpi.glm.information import TOTALS, ExpectedInformation, InformationProducts, Sandwich
from wgc_mpi.glm.products import HessianProducts
from wgc_mpi.rows import Array
from wgc_mpi.solvers.cost_model import ROOM_BYTES, WIDEST
from wgc_mpi.solvers.curvature.base import multiply_hessian
from wgc_mpi.solvers.curvature.gram_estimator import centred_matrix, exact_gram
from wgc_mpi.solvers.inverse import Inverse, Remeasured

_MOST_PRODUCT_BYTES = 10 * ROOM_BYTES  # as a fit does without them more easily than its errors
# Under separation, a direction with this share of its first curvature has none left.
_VANISHED = 1e-9
NOTABLE_CONCAVITY = 1e-6  # as a share of the curvature; less may be an error of decoding
CONCAVE = "the loss has a negative curvature on some rows, and robust errors need a convex loss"


class MisleadingErrors(Exception):
    """Standard errors would mislead. The reason may have a `{}`, for the features' names."""

    def __init__(self, reason: str, features: Sequence[int] = ()) -> None:
        self.reason, self.features = reason, features


class Bread(NamedTuple):
    """The inverse of a Hessian, and as rows the directions in which that has no curvature."""

    matrix: Array
    flat: Array
    is_sure: bool  # whether flat directions could be told from those of faint curvature


class InformationRound:
    """The plan for the round that measures the matrices. It refuses too large a model."""

    def __init__(self, variables: Variables, is_robust: bool) -> None:
        problem = variables.problem
        if len(variables) > WIDEST:
            raise InputError(
                f"--standard-errors takes at most {WIDEST} coefficients, as rank 0 inverts their "
                f"matrix, and this model has {len(variables)}"
            )
        self.variables, self.is_robust = variables, is_robust
        self.contrasts = problem.family.contrasts(problem.outputs)[:, -variables.classes :]
        kind, sets = (
            (Sandwich, 2 + (problem.outputs > 1)) if is_robust else (ExpectedInformation, 1)
        )
        self.gram = exact_gram(problem, variables.features, kind, sets * len(self.contrasts))


class Information:
    """What one round says of the variables at `theta`, on the scale of the objective.

    Given the `unseparated` information, directions and rows count as lost to separation once
    they have next to none of the curvature that they had there.
    """

    def __init__(
        self, round_: InformationRound, theta: Array, unseparated: "Information | None" = None
    ) -> None:
        self._round, self._unseparated = round_, unseparated
        self.variables = variables = round_.variables
        self.is_robust, problem, gram = round_.is_robust, variables.problem, round_.gram
        # The curvature below which a row counts as separated.
        self.least_curvature = 100 * _VANISHED * unseparated.row_curvature if unseparated else 0.0
        if unseparated:
            gram = replace(gram, least_curvature=self.least_curvature)
        self.point, result = problem.measure(gram, theta)
        self._packed = result[:-TOTALS].reshape(-1, len(round_.contrasts), gram.panels.size)
        # Each is a sum over the rows times the objective's factor on a row.
        self.pearson, self.rows, mass, concavity = result[-TOTALS:]
        self.level = float(gram.panels.last_column(self._packed[0])[:, -1].mean())
        self.row_curvature: float = self.level / mass
        if self.is_robust and concavity > NOTABLE_CONCAVITY * abs(self.level):
            raise MisleadingErrors(CONCAVE)

    @cached_property
    def meat(self) -> Array:
        """The sum of the outer products of the rows' gradients, the middle of a sandwich."""
        return self._matrix(self._packed[1] - self._packed[2:].sum(axis=0))

    @cached_property
    def hessian(self) -> Array:
        """The data's Hessian: as observed for robust errors, and otherwise as expected."""
        return self._matrix(self._packed[0])

    @cached_property
    def data_bread(self) -> Bread:
        """The inverse of the data's Hessian alone."""
        return self._invert(None)

    @cached_property
    def bread(self) -> Bread:
        """The inverse of the objective's Hessian, which includes any ridge."""
        has_ridge = self.variables.problem.penalty.l2
        return self._invert(self.variables.ridge()) if has_ridge else self.data_bread

    @cached_property
    def newton_step(self) -> tuple[Array, float]:
        """The step of the variables to the optimum, and twice what it gains."""
        (gradient,) = self.variables.gradients(self.point.gradient)
        step = -self.bread.matrix @ gradient
        return step, -float(step @ gradient)

    def _matrix(self, packed: Array) -> Array:
        variables, gram, contrasts = self.variables, self._round.gram, self._round.contrasts
        problem, order, classes = variables.problem, len(variables.columns), variables.classes
        blocks = np.zeros((classes, order, classes, order))
        for contrast, own in zip(contrasts, packed, strict=True):
            term = centred_matrix(problem, gram, own)
            for a in (involved := np.flatnonzero(contrast)):
                for b in involved:
                    blocks[a, :, b] += contrast[a] * contrast[b] * term[:order, :order]
        return blocks.reshape(classes * order, classes * order)

    def _invert(self, ridge: Array | None) -> Bread:
        matrix = self.hessian if ridge is None else self.hessian + ridge
        diagonal = matrix.diagonal()
        if self._unseparated:  # a unit diagonal would hide that a curvature has vanished
            diagonal = np.maximum(diagonal, self._unseparated.level)
        roots = np.sqrt(diagonal.clip(1e-300))
        remeasure = partial(self._remeasure, roots, ridge)
        inverse = Inverse(
            matrix / roots / roots[:, None], remeasure, self.variables.problem.threads
        )
        bread = inverse.solve(np.eye(len(roots))) / roots / roots[:, None]
        return Bread(bread, inverse.flat.T / roots, inverse.is_sure)

    def _remeasure(self, roots: Array, ridge: Array | None, directions: Array) -> Remeasured | None:
        """Take one more round, to tell features that are nearly collinear from those that are."""
        variables, theta = self.variables, self.point.theta
        problem, count, vectors = variables.problem, directions.shape[1], directions.T / roots
        if 8 * theta.size * count > _MOST_PRODUCT_BYTES:
            return None
        moves = variables.whole(variables.moves(vectors, is_centred=True)).reshape(count, -1).T
        kind = HessianProducts if self.is_robust else InformationProducts
        products = multiply_hessian(problem, theta, moves, statistic=kind)
        found = Remeasured.of(problem, moves, products, self.level)
        if self._unseparated:
            vanished = (_VANISHED * self._unseparated.level) ** 0.5 * problem.units.spread
            found = replace(found, noise=np.maximum(found.noise, np.tile(vanished, len(theta))))
        penalty = np.zeros_like(found.gram) if ridge is None else vectors @ ridge @ vectors.T
        return replace(found, penalty=penalty)
