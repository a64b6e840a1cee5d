"""Optimizers. They see a `Problem`, and nothing of MPI, files or printing."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from wgc_mpi.registry import Registry

if TYPE_CHECKING:
    from wgc_mpi.solvers.problem import Problem
    from wgc_mpi.solvers.solver import Solver

SOLVERS: "Registry[Callable[[Problem], Solver]]" = Registry(
    __name__,
    {
        "newton": "newton:Newton",
        "gd": "descent:GradientDescent",
        "nesterov": "descent:Nesterov",
        "lbfgs": "lbfgs:Lbfgs",
    },
)
STOCHASTIC_SOLVERS: "Registry[Callable[[Problem], Solver]]" = Registry(
    __name__, {"gd": "stochastic:StochasticDescent", "nesterov": "stochastic:StochasticNesterov"}
)
