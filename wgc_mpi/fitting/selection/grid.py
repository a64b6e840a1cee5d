"""The penalties to try."""

import math

import numpy as np

from wgc_mpi.fitting.settings import Strength
from wgc_mpi.rows import Array
from wgc_mpi.solvers.problem import Problem

# Candidates for each factor of ten, and at most. Beside a search for l1, l2 has the third's.
_L1_DENSITY, _L2_DENSITY, _COARSE_DENSITY, _MOST = 7, 3, 0.75, 50


def candidates(problem: Problem, l1: Strength, l2: Strength, start: Array) -> Array:
    """Return rows (l1, l2) by falling l2 and then l1. `start` is the model without features."""
    l1s = _l1_range(problem, start) if l1 == "auto" else np.unique(l1)[::-1]
    density = _L2_DENSITY if len(l1s) == 1 else _COARSE_DENSITY
    l2s = _l2_range(problem, start, density) if l2 == "auto" else np.unique(l2)[::-1]
    return np.array([(one, two) for two in l2s for one in l1s], np.float64)


def next_weaker(strengths: Array) -> float:
    """Continue a falling grid by one more step of its size."""
    step = (strengths[-1] / strengths[0]) ** (1 / (len(strengths) - 1))
    return float(f"{strengths[-1] * step:.3g}")


def _l1_range(problem: Problem, start: Array) -> Array:
    """Return l1 from where all coefficients are zero to where the smallest feature is free."""
    features, factors = _penalized(problem)
    gradient = problem.units.centred_gradient(problem.evaluate(start).gradient)
    pulls, spread = np.abs(gradient[:, features]).max(axis=0), problem.units.spread[features]
    if not pulls.any():
        return np.ones(1)
    weakest = 1e-4 * (pulls / spread).max() * (spread / factors).min()
    return _steps(1.001 * (pulls / factors).max(), weakest, _L1_DENSITY)


def _l2_range(problem: Problem, start: Array, density: float) -> Array:
    """Return l2 from where it outweighs all the data to where it is far below one row."""
    features, factors = _penalized(problem)
    if not len(features):
        return np.ones(1)
    sample = problem.small_sample()
    level = sample.mean_curvatures(start).mean() * sample.weights.sum()
    curvatures = level * problem.units.spread[features] ** 2 / factors
    return _steps(100 * curvatures.max(), 0.1 * curvatures.min() / problem.costs.rows, density)


def _penalized(problem: Problem) -> tuple[Array, Array]:
    factors = np.broadcast_to(problem.penalty.factors, problem.width)
    features = np.flatnonzero(problem.units.movable[:-1] & (factors > 0))
    return features, factors[features]


def _steps(strongest: float, weakest: float, density: float) -> Array:
    """Return powers of ten in even steps, which hardly depend on the sample that set the ends."""
    top, bottom = math.log10(strongest), math.log10(weakest)
    step = math.ceil((top - bottom) * density / _MOST) / density
    powers = np.arange(math.ceil(top / step), math.floor(bottom / step) - 1, -1) * step
    return np.array([float(f"{10**power:.3g}") for power in powers])
