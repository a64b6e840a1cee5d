"""Where Newton's method starts."""

from collections.abc import Iterator

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.solvers.curvature.full import FullGauge
from wgc_mpi.solvers.curvature.gauge import Gauge
from wgc_mpi.solvers.preconditioner import FactoredPreconditioner
from wgc_mpi.solvers.problem import Problem


def starting_points(problem: Problem, zeros: Array, gauge: Gauge) -> Iterator[tuple[Array, float]]:
    """Guesses, each with an objective above which the next one should be tried as well."""
    family = problem.family
    if family.is_quadratic and isinstance(gauge, FullGauge) and gauge.is_exact:
        yield zeros, np.inf  # one step is exact from anywhere
        return
    if problem.has_warm_start:
        sample = problem.large_sample()
        # A sample's solution can be far off at rows that the sample does not have.
        plain = sample.objective(sample.constant_model()).value
        least = float(sample.weights @ family.least_loss(sample.targets))
        yield (
            FactoredPreconditioner(sample, may_round=True).warm_start(),
            plain + abs(plain - least) / 2,
        )
    yield problem.small_sample().constant_model(), np.inf
    yield zeros, np.inf
