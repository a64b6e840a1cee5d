"""Any number of classes: z has a column for each, and the loss is log(sum_c exp(z_c)) - z_y."""

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.glm.family import Classifier, describe_labels
from wgc_mpi.rows import Array
from wgc_mpi.schema import Schema


class Softmax(Classifier):
    name, native = "softmax", 3

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        chosen = np.arange(len(y)), y.astype(np.intp)
        logs = _log_softmax(z)
        slope = np.exp(logs)
        slope[chosen] -= 1
        return -logs[chosen], slope

    def curvature(self, z: Array, y: Array) -> Array:
        """The mean over the directions that change the probabilities."""
        return (1 - np.exp(2 * _log_softmax(z)).sum(axis=1)).clip(0) / (z.shape[1] - 1)

    def probabilities(self, z: Array) -> Array:
        return np.exp(_log_softmax(z))

    def outputs(self, schema: Schema) -> int:
        return len(schema.labels or ())

    def check_targets(self, schema: Schema, least: float) -> None:
        if self.outputs(schema) < 2:
            raise InputError(
                f"the softmax loss needs class labels, and the target has {describe_labels(schema)}"
            )


def _log_softmax(z: Array) -> Array:
    shifted = z - z.max(axis=1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True))
