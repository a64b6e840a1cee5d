"""What the solver will ask for, which does not depend on the workers or on the scheme."""

from dataclasses import dataclass

import numpy as np

from wgc_mpi.fitting.absorbed_columns import has_room_for_residuals
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.planning.shape import DataShape
from wgc_mpi.fitting.sample_check import checked_bytes
from wgc_mpi.glm.families import stored_family, usual_family
from wgc_mpi.glm.families.own import OwnFamily
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.panels import Panels
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.sizes import format_size
from wgc_mpi.solvers.cost_model import ROOM_BYTES, WIDEST, CostModel
from wgc_mpi.solvers.curvature.absorbed import AbsorbedEstimator
from wgc_mpi.solvers.curvature.forecast import forecast_hessian
from wgc_mpi.solvers.problem import WIDEST_SAMPLE_HESSIAN, sample_rows, suits_warm_start

_WORKING_SET_BYTES = 4e6  # that are reckoned with: a Hessian of 1000 features in use


@dataclass(frozen=True)
class Workload:
    """The sizes of a fit's sums, and of what rank 0 keeps for it."""

    parameters: int = 0
    outputs: int = 1
    models: int = 1  # that are fitted side by side, which in a search is one for each fold
    hessian: str = "none"  # in words
    hessian_bytes: float = 0  # that one model's Hessian adds to a sum
    error_bytes: float = 0  # that the matrices of the standard errors add to one
    sample_bytes: float = 0  # of the rows that rank 0 draws
    sample_hessian_bytes: float = 0  # of the Hessian that it forms from them, as a sum

    @classmethod
    def of(cls, shape: DataShape, context: Context) -> "Workload":
        """Ask the solvers what they would do with data of this shape."""
        settings, schema, family = context.settings, shape.schema, likely_family(shape, context)
        rows = max(round(shape.rows / settings.rho), 1)
        outputs = family.outputs(schema) if schema.labels else 1
        dtype, parameters = np.dtype(schema.dtype), outputs * (schema.width + 1)
        costs = CostModel(rows, shape.row_bytes, dtype, schema.width, outputs, schema.sparse)
        # Of the penalty, only whether it has kinks matters here.
        penalty = Penalty(float(bool(settings.l2)), float(bool(settings.l1 or settings.bounds)))

        is_exact = context.scheme.code.exact and not settings.resample
        optimizer = settings.optimizer or ("newton" if is_exact and not settings.step else "gd")
        hessian, size = "none", 0.0
        absorbed = shape.absorbed_levels(settings.absorb)
        is_absorbing = bool(schema.absorbed or settings.absorb)
        # With errors the levels are absorbed or the job is refused, which only exact counts tell.
        if is_absorbing and (
            settings.standard_errors
            or has_room_for_residuals(settings, schema.width - absorbed, parameters)
        ):
            # No matrix of the levels is formed, but each other feature has a sum for every level.
            hessian, size = AbsorbedEstimator.name, 8.0 * (parameters - absorbed) * absorbed
        elif optimizer == "newton" or settings.is_search or (is_exact and settings.tol):
            hessian, size = _hessian(costs, family, penalty)
            hessian += f"; under {optimizer}, only to check the result" * (optimizer != "newton")
        errors = 0
        # Standard errors of more parameters are refused for their number.
        if settings.standard_errors and parameters <= WIDEST and not is_absorbing:
            sets = 1 if settings.standard_errors == "classical" else 2 + (outputs > 1)
            errors = 8 * sets * max(outputs * (outputs - 1) // 2, 1) * Panels(schema.width + 1).size
        is_large = optimizer == "lbfgs" or suits_warm_start(costs, family, penalty)
        drawn = sample_rows(costs, is_large=is_large) * shape.row_bytes
        if settings.rho > 1 and not settings.resample:
            drawn += min(checked_bytes(rows * shape.row_bytes), shape.rows * shape.row_bytes)
        return cls(
            parameters,
            outputs,
            settings.folds + 1 if settings.is_search else 1,
            hessian,
            size,
            errors,
            drawn,
            4 * parameters**2 * (is_large and parameters <= WIDEST_SAMPLE_HESSIAN),
        )

    @property
    def gradient_bytes(self) -> float:
        """The size of the coefficients of all models, and of their gradients."""
        return 8 * self.parameters * self.models

    @property
    def largest_sum_bytes(self) -> float:
        """The size of the largest sum. The Hessians of folds share a round as far as they fit."""
        hessians = min(self.hessian_bytes * self.models, max(self.hessian_bytes, ROOM_BYTES))
        return self.gradient_bytes + max(hessians, self.error_bytes)


def _hessian(costs: CostModel, family: Family, penalty: Penalty) -> tuple[str, float]:
    """Describe the Hessian that Newton's method would take, and return its bytes in a sum."""
    name, size, features, why_rough = forecast_hessian(costs, family, penalty)
    if not penalty.is_smooth and size > _WORKING_SET_BYTES:
        growth = f"up to {features} and {format_size(size)}"
        reckoned = f"this plan reckons with {format_size(_WORKING_SET_BYTES)}"
        return f"{name}, of the features in use, {growth}; {reckoned}", _WORKING_SET_BYTES
    return name + (f", which is rough, as {why_rough}" if why_rough else ""), size


def likely_family(shape: DataShape, context: Context) -> Family:
    """Return the family that a fit would take, as far as the shape of the data tells."""
    if context.custom_loss:
        return OwnFamily.of(context.custom_loss, [0.0, 1.0])
    schema = shape.schema
    return stored_family(
        context.settings.loss or usual_family(schema, schema.has_whole_targets), {}
    )
