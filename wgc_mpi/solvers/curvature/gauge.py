"""What a solver asks of a way to measure the Hessian, and of the result."""

from abc import ABC, abstractmethod
from enum import IntEnum

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

# How much further than its step the optimum may be, where a curvature leaves whole terms out.
ROUGH, ROUGH_ERROR = 1e3, 0.5


class Care(IntEnum):
    """What a Hessian may give up for speed. A fit takes more care when it has to."""

    ROUNDED = 0
    SKETCHED = 1
    EXACT = 2


class Curvature(ABC):
    """The objective's Hessian for centred features, more or less."""

    level: float  # the data term's curvature along the intercepts
    error: float  # about the share of the distance that a step leaves
    distrust: float  # how many times longer than a step the way to the optimum may be

    @property
    def is_rough(self) -> bool:
        return self.distrust >= ROUGH

    @abstractmethod
    def solve(self, gradient: Array, free: Array | None) -> Array:
        """Apply the inverse of the block of the free variables, or of all."""

    def flat_directions(self) -> Array | None:
        """Known moves that change no prediction, as columns of flattened centred tables."""
        return None


class Gauge(ABC):
    error = ROUGH_ERROR  # that of its curvatures
    seconds: float  # that one measurement adds to a round; infinite if rank 0 has no room for it

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @abstractmethod
    def measure(self, theta: Array, damping: float = 0.0) -> tuple[Point, Curvature]:
        """The curvature does its heavy work only when it is first used."""

    def _floor(self, theta: Array) -> float:
        """A loss of the user's own may have no curvature at most rows, as Huber's."""
        if self._problem.family.has_exact_curvature:
            return 0.0
        return 1e-3 * float(self._problem.small_sample().mean_curvatures(theta)[0])


def without_common_move(move: Array) -> Array:
    """A move that all classes share changes no probability, and a ridge keeps their sum at zero."""
    return move - move.mean(axis=0) if len(move) > 1 else move


def usable(level: float) -> float:
    return level if 0 < level < np.inf else 1.0
