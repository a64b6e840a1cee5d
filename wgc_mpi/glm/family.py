"""The base class of the families, each of which has a loss, a link, valid targets and a metric.

z is a row's linear prediction, and y its target.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.glm.metrics import Metric, Misclassified, RootMeanSquare
from wgc_mpi.rows import Array
from wgc_mpi.schema import Schema


class Family(ABC):
    """A kind of generalised linear model, which is defined by the loss of one row.

    A subclass needs a `name`, `value_and_slope` and `curvature`. The other defaults suit real
    targets and the identity link.

    The loss is the negative log-likelihood at a scale of 1, up to a term without z, and should be
    convex in z. If it is not, as for the inverse Gaussian with the log link, a fit may end at a
    local optimum, and robust standard errors are refused if any row's curvature is negative there.
    """

    name: str  # the same as its key in `FAMILIES`
    native: int | None = None  # its place in the `Loss` of kernel.h; without one, NumPy serves
    options: tuple[str, ...] = ()  # the settings that its constructor takes
    parameter = 0.0  # the value of its option, if the native kernel needs one
    classifies = False  # whether y is the number of a class
    is_binary = False  # whether it takes two classes and no more
    allows_negative_targets = True  # for tags and metrics; only `check_targets` refuses any
    predicts_targets = True  # whether `predict` can be compared with the targets
    metric: Metric = RootMeanSquare()
    paper_scale = 1.0  # the paper's loss over this one
    is_quadratic = False  # whether the curvature is 1 everywhere
    has_exact_curvature = True  # whether `curvature` is more than an estimate
    is_likelihood = True  # whether it has a deviance, and an expected information
    has_scale = False  # whether the targets' variance has a factor that the loss does not know
    has_log_link = False  # whether exp(coefficient) is a factor on the mean
    may_separate = False  # whether a loss can fall for ever; then `gain_and_harm` says where

    @abstractmethod
    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        """Return each row's loss, and its derivative by z."""

    @abstractmethod
    def curvature(self, z: Array, y: Array) -> Array:
        """Return each row's second derivative by z, or with several outputs its mean over them.

        Give the observed one, which robust errors need, and do not clip it at 0. Classical errors
        get Fisher's information by passing `expected_target` as y, so it must be linear in y.
        """

    def contrasts(self, outputs: int) -> Array:
        """Return rows u_t such that a row's Hessian by z is the sum of c_t u_t u_t', c_t >= 0."""
        return np.ones((1, 1))

    def curvature_by_contrast(self, z: Array, y: Array, damping: float = 0.0) -> Array:
        """Return the c_t of `contrasts`, in the shape (contrasts, rows).

        Under a log link, a row that is far off has a slope and hardly any curvature, and Newton's
        step is wild. So none is below `damping` times the slope, which bounds the move of z.
        """
        curvature = self.curvature(z, y)
        if damping:
            curvature = np.maximum(curvature, damping * np.abs(self.value_and_slope(z, y)[1]))
        return curvature[None]

    def curvature_by_output(self, z: Array, y: Array, damping: float = 0.0) -> Array:
        """Return the diagonal of each row's Hessian by z, in the shape (outputs, rows)."""
        return self.curvature_by_contrast(z, y, damping)

    def curvature_times(self, z: Array, y: Array, moves: Array) -> Array:
        """Multiply each row's Hessian by z with its moves, of the shape (outputs, directions)."""
        return self.curvature(z, y)[:, None, None] * moves

    def slope_products(self, slopes: Array) -> Array:
        """Return the c_t for which g g' is the sum of c_t u_t u_t', where g is a row's slopes.

        The u_t are the `contrasts`. Unlike curvatures, these c_t may be negative.
        """
        return slopes[None] ** 2

    def constant_prediction(self, y: Array, weights: Array, outputs: int) -> Array:
        """Return one finite z that is about the best for all rows. Training starts there."""
        return np.zeros(outputs)

    def typical_offset(self, offsets: Array, weights: Array) -> float:
        """Return the constant offset that would lower the best intercept about as these do."""
        return float(np.average(offsets, weights=weights))

    def least_loss(self, y: Array) -> Array:
        """Return each row's loss at its own best z. Twice the loss above that is the deviance."""
        return np.zeros_like(y)

    def saturated_log_density(self, y: Array, weights: Array, scale: float) -> Array | None:
        """Return each row's log-likelihood under a perfect fit, or None if it is not known.

        The weights are above 0, and a row's variance has the factor scale / weight.
        """
        return None

    def ranking(self, z: Array, y: Array, offsets: Array | None) -> tuple[Array, ...] | None:
        """Return each row's score, its outcome and its base, or None where no Gini applies.

        A good model gives high scores to the rows whose outcomes are large beside their bases.
        """
        return None

    def gain_and_harm(self, moves: Array, y: Array) -> tuple[Array, Array]:
        """Return each row's gain and harm from a move of z, which tell whether it separates.

        The gain is how far the move leads in a direction in which the loss falls for ever. The harm
        is how far it leads in one in which the loss ends up rising.
        """
        return np.zeros_like(y), np.abs(moves)

    def needed_class(self, y: Array) -> Array:
        """Return for each target the number of its needed class, or -1 if it has none.

        Without a row of each needed class, such as a count above 0, no finite intercept is best.
        """
        return np.full(len(y), -1)

    def predict(self, z: Array) -> Array:
        """Return the expected targets, or for a classifier the numbers of the likeliest classes."""
        return z

    def expected_target(self, z: Array) -> Array:
        """Return the mean of each row's y, at which the curvature is Fisher's information."""
        return self.predict(z)

    def probabilities(self, z: Array) -> Array:
        """Return the probabilities of the classes, in the shape (rows, classes)."""
        raise InputError(f"a model with the {self.name} loss has no class probabilities")

    def outputs(self, schema: Schema) -> int:
        """Return how many linear predictions a row has."""
        return 1

    def check_targets(self, schema: Schema, least: float) -> None:
        """Raise an `InputError` unless the targets, whose minimum is `least`, suit the family."""
        if schema.labels_are_words:
            raise InputError(
                f"the {self.name} loss needs numbers, and the labels are words "
                f"({describe_labels(schema)})"
            )

    def describe(self, schema: Schema) -> str:
        """Name the loss for a user, as in "poisson loss"."""
        return f"{self.name} loss"

    def stored(self) -> dict[str, Any]:
        """Return what a model's file must hold, besides the name, to make this family again."""
        return {name: getattr(self, name) for name in self.options}


class Classifier(Family):
    """A family whose target y is the number of a class, counted from 0."""

    classifies = may_separate = True
    allows_negative_targets = False
    metric: Metric = Misclassified()

    def needed_class(self, y: Array) -> Array:
        return y.astype(np.intp)

    def ranking(self, z: Array, y: Array, offsets: Array | None) -> tuple[Array, ...] | None:
        """Rank two classes by their log-odds. The base is the first, so the curve is the ROC."""
        if z.ndim > 1 and z.shape[1] > 2:
            return None
        return z if z.ndim == 1 else z[:, 1] - z[:, 0], y, 1 - y

    def predict(self, z: Array) -> Array:
        return (z > 0).astype(np.intp) if z.ndim == 1 else z.argmax(axis=1)

    def constant_prediction(self, y: Array, weights: Array, outputs: int) -> Array:
        shares = np.bincount(y.astype(np.intp), weights, max(outputs, 2)) / weights.sum()
        logs = np.log(np.where(shares > 0, shares, 0.5 / len(y)))
        return logs[1:] - logs[0] if outputs == 1 else logs - logs.mean()


def log_gamma(values: Array) -> Array:
    """Return the logarithm of the gamma function. Few distinct values spare importing SciPy."""
    if len(distinct := np.unique(values)) > 1000:
        from scipy.special import gammaln

        return gammaln(values)
    return np.array(list(map(math.lgamma, distinct.tolist())))[distinct.searchsorted(values)]


def describe_labels(schema: Schema) -> str:
    """Count the labels and list the first few, for an error message."""
    if (labels := schema.labels) is None:
        return "too many distinct values for classes"
    return f"{len(labels)}: {', '.join(labels[:6])}{', ...' if len(labels) > 6 else ''}"
