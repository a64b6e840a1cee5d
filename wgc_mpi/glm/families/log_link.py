"""The base class of the families with the mean exp(z)."""

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.metrics import MeanDeviance, Metric
from wgc_mpi.rows import Array
from wgc_mpi.schema import Schema


class LogLink(Family):
    """A family with the mean exp(z), whose targets are at least 0 unless a subclass is stricter.

    The loss of a row with the target 0 falls for ever as z falls, so such rows can be separated.
    A subclass that needs targets above 0 refuses the others in `check_targets`, and sets
    `may_separate` to False, as `Gamma` does.
    """

    metric: Metric = MeanDeviance()
    may_separate = has_log_link = True
    allows_negative_targets = False

    def constant_prediction(self, y: Array, weights: Array, outputs: int) -> Array:
        return np.log([np.average(y, weights=weights) or 0.5 / len(y)])

    def typical_offset(self, offsets: Array, weights: Array) -> float:
        """Return the logarithm of the mean of exp(offset), without overflow."""
        top = offsets[weights > 0].max()
        exposures = np.exp(np.minimum(offsets - top, 0))
        return float(top + np.log(np.average(exposures, weights=weights)))

    def gain_and_harm(self, moves: Array, y: Array) -> tuple[Array, Array]:
        return np.where(y == 0, -moves, 0), np.where(y == 0, moves, np.abs(moves))

    def ranking(self, z: Array, y: Array, offsets: Array | None) -> tuple[Array, ...]:
        """Rank by the predicted rate, with the exposure as the base, as in a Lorenz curve."""
        return (z, y, np.ones(len(y))) if offsets is None else (z - offsets, y, np.exp(offsets))

    def needed_class(self, y: Array) -> Array:
        return np.where(y > 0, 1, -1)

    def predict(self, z: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(z)

    def check_targets(self, schema: Schema, least: float) -> None:
        super().check_targets(schema, least)
        if least < 0:
            raise InputError(
                f"the {self.name} loss needs targets of at least 0, and one is {least:g}"
            )
