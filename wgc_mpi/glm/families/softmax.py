"""The multinomial family, for any number of classes."""

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.glm.family import Classifier, describe_labels
from wgc_mpi.rows import Array
from wgc_mpi.schema import Schema


class Softmax(Classifier):
    """The loss is log(sum_c exp(z_c)) - z_y, where z has a column for each class.

    Class c has the probability p_c = exp(z_c) / sum_j exp(z_j). The classes' indicators have the
    mean p and the covariance diag(p) - p p', which is also the Hessian by z.
    """

    name, native = "softmax", 3

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        chosen = np.arange(len(y)), y.astype(np.intp)
        logs = _log_softmax(z)
        slope = np.exp(logs)
        slope[chosen] -= 1
        return -logs[chosen], slope

    def curvature(self, z: Array, y: Array) -> Array:
        """Return (1 - p'p) / (classes - 1), the mean over the directions that change p."""
        return (1 - np.exp(2 * _log_softmax(z)).sum(axis=1)).clip(0) / (z.shape[1] - 1)

    def contrasts(self, outputs: int) -> Array:
        """Return e_a - e_b for each pair of classes, whose c_t is p_a p_b.

        Unlike diag(p) - p p', a sum of these terms never cancels.
        """
        first, second = np.triu_indices(outputs, 1)
        return np.eye(outputs)[first] - np.eye(outputs)[second]

    def curvature_by_contrast(self, z: Array, y: Array, damping: float = 0.0) -> Array:
        chances = self._raised_chances(z, y, damping)
        pairs, done = np.empty((len(chances) * (len(chances) - 1) // 2, len(y))), 0
        for first, own in enumerate(chances[:-1]):
            others = chances[first + 1 :]
            done += len(np.multiply(own, others, out=pairs[done : done + len(others)]))
        return pairs

    def curvature_by_output(self, z: Array, y: Array, damping: float = 0.0) -> Array:
        chances = self._raised_chances(z, y, damping)
        return chances * (chances.sum(axis=0) - chances)

    def slope_products(self, slopes: Array) -> Array:
        first, second = np.triu_indices(slopes.shape[1], 1)
        return -slopes.T[first] * slopes.T[second]

    def _raised_chances(self, z: Array, y: Array, least: float) -> Array:
        """Return p in the shape (classes, rows), with the true class raised to `least`."""
        chances = np.exp(np.ascontiguousarray(z.T) - z.max(axis=1))
        chances /= chances.sum(axis=0)
        if least:
            true = y.astype(np.intp), np.arange(len(y))
            chances[true] = np.maximum(chances[true], least)
        return chances

    def curvature_times(self, z: Array, y: Array, moves: Array) -> Array:
        chances = self.probabilities(z)[:, :, None]
        # Measured from the likeliest class, so that nothing cancels where that one is sure.
        moves = moves - moves[np.arange(len(y)), z.argmax(axis=1)][:, None]
        return chances * (moves - (chances * moves).sum(axis=1, keepdims=True))

    def gain_and_harm(self, moves: Array, y: Array) -> tuple[Array, Array]:
        margins = moves[np.arange(len(y)), y.astype(np.intp)][:, None] - moves
        return margins.max(axis=1), -margins.min(axis=1)

    def probabilities(self, z: Array) -> Array:
        return np.exp(_log_softmax(z))

    def outputs(self, schema: Schema) -> int:
        return len(schema.labels or ())

    def check_targets(self, schema: Schema, least: float) -> None:
        if self.outputs(schema) < 2:
            raise InputError(
                f"the softmax loss needs class labels, and the target has {describe_labels(schema)}"
            )
        if schema.has_offsets:
            raise InputError(
                "the softmax loss takes no --offset or --exposure: one number that is added to "
                "the prediction of every class changes nothing"
            )


def _log_softmax(z: Array) -> Array:
    shifted = z - z.max(axis=1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True))
