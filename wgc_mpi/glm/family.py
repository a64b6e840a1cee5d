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
    classifies = False
    predicts_targets = True  # whether `predict` can be compared with them
    metric: Metric = RootMeanSquare()
    paper_scale = 1.0  # the paper's loss over this one

    @abstractmethod
    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        """Each row's loss, and its derivative by z."""

    @abstractmethod
    def curvature(self, z: Array, y: Array) -> Array:
        """Each row's second derivative by z. It only steers the search, so it may be rough."""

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
        return {}


class Classifier(Family):
    """Its y is the number of a class, from 0."""

    classifies = True
    metric = Misclassified()

    def predict(self, z: Array) -> Array:
        return (z > 0).astype(np.intp) if z.ndim == 1 else z.argmax(axis=1)


def describe_labels(schema: Schema) -> str:
    if (labels := schema.labels) is None:
        return "too many distinct values for classes"
    return f"{len(labels)}: {', '.join(labels[:6])}{', ...' if len(labels) > 6 else ''}"
