"""What an optimizer asks of an approximate Hessian, and of the estimator that measures it."""

from abc import ABC, abstractmethod
from enum import IntEnum

import numpy as np

from wgc_mpi.glm.products import HessianProducts
from wgc_mpi.rows import Array
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

# A Hessian that leaves whole terms out is called rough. These are its `margin` and its `error`.
ROUGH_MARGIN, ROUGH_ERROR = 1e3, 0.5
_CURVATURE_FLOOR = 1e-3  # as a share of the mean curvature


class Precision(IntEnum):
    """The precision of a large Hessian. A fit goes over to `DOUBLE` once `SINGLE` has failed."""

    SINGLE = 0  # rows may be rounded to bfloat16, and the matrix factored in float32
    DOUBLE = 1


class Curvature(ABC):
    """An approximation H of the objective's Hessian at one point, for centred features.

    Gradients and moves are tables like the coefficients. Heavy work, such as factoring, should
    wait for the first `solve`, since a line search may discard the curvature unused.
    """

    margin = ROUGH_MARGIN  # how many times longer than a step the way to the optimum may be
    covers: Array | None = None  # marks the coefficients that H is of, if it leaves some out

    def __init__(self, problem: Problem, theta: Array, level: float) -> None:
        self._problem, self._theta = problem, theta
        self.level = level if 0 < level < np.inf else 1.0  # the curvature along the intercepts

    @property
    def is_rough(self) -> bool:
        """Whether a step says little about the distance from the optimum."""
        return self.margin >= ROUGH_MARGIN

    @abstractmethod
    def solve(self, gradient: Array, free: Array | None) -> Array:
        """Return H^-1 gradient. If `free` marks some coefficients, H is their block alone."""

    def multiply(self, moves: Array) -> Array:
        """Return the data's true Hessian times each column of `moves`. It takes a round."""
        floor = curvature_floor(self._problem, self._theta)
        return multiply_hessian(self._problem, self._theta, moves, floor)

    def proximal_move(self, theta: Array, gradient: Array) -> Array | None:
        """Return the move d that minimises gradient.d + d'Hd/2 under the L1 penalty and bounds.

        A kind that cannot do that returns None, and the optimizer takes an orthant-wise step.
        """
        return None

    def with_ridge(self, ridge: Array) -> "Curvature":
        """Return H with this table added to its diagonal, wherever that can curb a wild step."""
        return self

    def flat_directions(self) -> Array | None:
        """Return known moves that change no prediction, each flattened into a column."""
        return None

    def with_least_ridge(self, point: Point, move: Array) -> Array:
        """Add to a move the mix of flat directions that makes the L2 penalty least.

        The data has no say along them, so the ridge alone decides, however faint it is.
        """
        flat = self.flat_directions()
        if flat is None or not np.any(point.penalty.l2 * point.penalty.factors):
            return move
        outputs, size = point.theta.shape
        ridge = np.tile(point.penalty.curvature(size - 1), outputs)
        roots, target = np.sqrt(ridge / ridge.max()), (point.theta + move).ravel()
        amounts = np.linalg.lstsq(flat * roots[:, None], -target * roots, rcond=None)[0]
        return move + (flat @ amounts).reshape(outputs, size)


class HessianEstimator(ABC):
    """A way to measure one kind of `Curvature`, with what it costs and how good the result is."""

    is_exact = False  # whether it forms its matrices from all rows, without a sketch
    error = ROUGH_ERROR  # about the share of the distance to the optimum that a step leaves
    seconds: float  # that one measurement adds to a round; infinite if rank 0 has no room for it
    sum_bytes: int  # that one measurement adds to a round's sum

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @property
    @abstractmethod
    def name(self) -> str:
        """The kind of Hessian, as `summary.json` calls it."""

    @property
    def is_rough(self) -> bool:
        """Whether it leaves out so much that a fit may take hundreds of steps."""
        return self.error >= ROUGH_ERROR

    @property
    def rounds(self) -> float:
        """The cost of one measurement, in rounds that bring only a gradient."""
        return self.seconds / self._problem.costs.round_seconds

    @abstractmethod
    def measure(self, theta: Array, damping: float = 0.0) -> tuple[Point, Curvature]:
        """Evaluate the objective and its curvature, in the same round where that is possible.

        Each row counts with a curvature of at least `damping` times its slope.
        """


def multiply_hessian(
    problem: Problem,
    theta: Array,
    moves: Array,
    floor: float = 0.0,
    statistic: type[HessianProducts] = HessianProducts,
) -> Array:
    """Return the data's Hessian times each column of `moves`, which are flattened and centred."""
    rescaled, shift = problem.objective.rescaled, problem.stored_units.center
    tables = rescaled(moves.reshape(*theta.shape, -1).swapaxes(0, 1).T).T.copy()
    asked = statistic(family=problem.family, floor=floor, shift=shift, directions=tables)
    products = problem.measure(asked, theta)[1].reshape(tables.shape)
    return rescaled(products.T).T.swapaxes(0, 1).reshape(moves.shape)


def curvature_floor(problem: Problem, theta: Array) -> float:
    """Return what is added to each row's curvature. A user's loss, like Huber's, may have none."""
    if problem.family.has_exact_curvature:
        return 0.0
    return _CURVATURE_FLOOR * float(problem.small_sample().mean_curvatures(theta)[0])


def without_common_move(move: Array) -> Array:
    """Subtract the mean over the classes, which changes no probability under softmax."""
    return move - move.mean(axis=0) if len(move) > 1 else move
