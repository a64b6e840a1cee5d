"""All about one kind of model: its loss, its link, its valid targets and its metric.

z is a row's linear prediction, and y its target.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.glm.metrics import Metric, Misclassified, RootMeanSquare
from wgc_mpi.rows import Array
from wgc_mpi.schema import Schema


class Family(ABC):
    """As it stands, one for numbers."""

    name: str
    native: int | None = None  # its place in the `Loss` of kernel.h; without one, NumPy serves
    options: tuple[str, ...] = ()  # the settings that its constructor takes
    parameter = 0.0  # the one that the native kernel needs
    classifies = False
    predicts_targets = True  # whether `predict` can be compared with them
    metric: Metric = RootMeanSquare()
    paper_scale = 1.0  # the paper's loss over this one
    is_quadratic = False  # whether the curvature is 1 everywhere
    has_exact_curvature = True
    is_likelihood = True  # whether it has a deviance, and an expected information
    has_scale = False  # whether the targets' variance has a factor that the loss does not know
    may_separate = False  # whether a loss can fall for ever; then `gain_and_harm` says where

    @abstractmethod
    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        """Each row's loss, and its derivative by z."""

    @abstractmethod
    def curvature(self, z: Array, y: Array) -> Array:
        """Each row's second derivative by z; with several outputs, its mean over them."""

    def contrasts(self, outputs: int) -> Array:
        """Rows u_t for which each row's Hessian by z is the sum of c_t u_t u_t', with c_t >= 0."""
        return np.ones((1, 1))

    def curvature_by_contrast(self, z: Array, y: Array, damping: float = 0.0) -> Array:
        """Those c_t, with a row for each t.

        Under a log link, a row that is far off has a slope and hardly any curvature, and Newton's
        step is wild. So none is below `damping` times the slope, which bounds the move of z.
        """
        curvature = self.curvature(z, y)
        if damping:
            curvature = np.maximum(curvature, damping * np.abs(self.value_and_slope(z, y)[1]))
        return curvature[None]

    def curvature_by_output(self, z: Array, y: Array, damping: float = 0.0) -> Array:
        """The diagonal of each row's Hessian by z, with a row for each output."""
        return self.curvature_by_contrast(z, y, damping)

    def curvature_times(self, z: Array, y: Array, moves: Array) -> Array:
        """Each row's Hessian by z, times its moves of the shape (outputs, directions)."""
        return self.curvature(z, y)[:, None, None] * moves

    def slope_products(self, slopes: Array) -> Array:
        """Like the c_t, for the outer product of each row's slopes. They may have either sign."""
        return slopes[None] ** 2

    def constant_prediction(self, y: Array, weights: Array, outputs: int) -> Array:
        """A finite z that is about the best for all rows at once. Training starts there."""
        return np.zeros(outputs)

    def typical_offset(self, offsets: Array, weights: Array) -> float:
        """What the offsets add to that z already."""
        return float(np.average(offsets, weights=weights))

    def least_loss(self, y: Array) -> Array:
        """Each row's loss at its own best z. What a model has above that is half its deviance."""
        return np.zeros_like(y)

    def gain_and_harm(self, moves: Array, y: Array) -> tuple[Array, Array]:
        """How far each row's move of z leads where its loss falls for ever, and the other way."""
        return np.zeros_like(y), np.abs(moves)

    def needed_class(self, y: Array) -> Array:
        """Number the kinds of target without which no intercept is best; -1 is for the others."""
        return np.full(len(y), -1)

    def predict(self, z: Array) -> Array:
        """The expected target, by the inverse link; for a classifier, the likeliest class."""
        return z

    def probabilities(self, z: Array) -> Array:
        raise InputError(f"a model with the {self.name} loss has no class probabilities")

    def outputs(self, schema: Schema) -> int:
        """How many linear predictions a row has."""
        return 1

    def check_targets(self, schema: Schema, least: float) -> None:
        if schema.labels_are_words:
            raise InputError(
                f"the {self.name} loss needs numbers, and the labels are words "
                f"({describe_labels(schema)})"
            )

    def describe(self, schema: Schema) -> str:
        return f"{self.name} loss"

    def stored(self) -> dict[str, Any]:
        """What a model's file must hold, besides the name, to make this family again."""
        return {name: getattr(self, name) for name in self.options}


class Classifier(Family):
    """Its y is the number of a class, from 0."""

    classifies = may_separate = True
    metric: Metric = Misclassified()

    def needed_class(self, y: Array) -> Array:
        return y.astype(np.intp)

    def predict(self, z: Array) -> Array:
        return (z > 0).astype(np.intp) if z.ndim == 1 else z.argmax(axis=1)

    def constant_prediction(self, y: Array, weights: Array, outputs: int) -> Array:
        shares = np.bincount(y.astype(np.intp), weights, max(outputs, 2)) / weights.sum()
        logs = np.log(np.where(shares > 0, shares, 0.5 / len(y)))
        return logs[1:] - logs[0] if outputs == 1 else logs - logs.mean()


def describe_labels(schema: Schema) -> str:
    if (labels := schema.labels) is None:
        return "too many distinct values for classes"
    return f"{len(labels)}: {', '.join(labels[:6])}{', ...' if len(labels) > 6 else ''}"
