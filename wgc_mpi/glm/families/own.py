"""A user's own loss, and the family that it makes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.metrics import MeanLoss, Metric, RootMeanSquare
from wgc_mpi.rows import Array


class Loss(ABC):
    """Subclass this to train with a loss of your own. It must be convex and smooth in z.

    Give it a `name`, which is stored with the model and compared on resume.
    """

    name = "custom"
    metric_name = "mean error"

    @abstractmethod
    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        """Return each row's loss, and its derivative by z."""

    def curvature(self, z: Array, y: Array) -> Array:
        """Return each row's second derivative by z. It steers the search, and may be rough.

        The default is a central difference of the slopes.
        """
        step = 1e-4 * (1 + np.abs(z))
        above, below = self.value_and_slope(z + step, y)[1], self.value_and_slope(z - step, y)[1]
        return np.maximum(above - below, 0) / (2 * step)

    def inverse_link(self, z: Array) -> Array:
        """Return the expected target of each row, which `Model.predict` gives the user."""
        return z

    def prediction_error(self, prediction: Array, y: Array) -> Array:
        """Return each row's error, given what `inverse_link` predicts.

        If you define it, its mean over the test rows is the run's metric, called `metric_name`.
        """
        raise NotImplementedError


@dataclass
class _OwnMetric(Metric):
    name: str
    loss: Loss

    def errors(self, family: Any, z: Array, y: Array) -> tuple[Array, Array]:
        errors = self.loss.prediction_error(family.predict(z), y)
        if np.shape(errors) != y.shape:
            raise InputError("the loss's `prediction_error` must return one number for each row")
        return errors, np.zeros(len(y))


@dataclass
class OwnFamily(Family):
    """The family of a user's `Loss`.

    A stored model has no code, so its `loss` is None until the user supplies it again.
    """

    name: str
    loss: Loss | None
    has_link: bool = False
    predicts_targets: bool = True
    has_exact_curvature = is_likelihood = False

    def __post_init__(self) -> None:
        self.metric = RootMeanSquare() if self.predicts_targets else MeanLoss()
        if self.loss and _defines(self.loss, "prediction_error"):
            self.metric = _OwnMetric(str(self.loss.metric_name), self.loss)

    @classmethod
    def of(cls, loss: Loss, target_range: list[float]) -> "OwnFamily":
        """Make the family of a loss, for targets between the two values of `target_range`."""
        has_link = _defines(loss, "inverse_link")
        return cls(loss.name, loss, has_link, has_link or _is_least_at_target(loss, target_range))

    def value_and_slope(self, z: Array, y: Array) -> tuple[Array, Array]:
        return self._code().value_and_slope(z, y)

    def curvature(self, z: Array, y: Array) -> Array:
        """Return the user's curvature, but at most twice what the slopes show.

        One that is far too high would make the steps short, and pass for convergence.
        """
        loss = self._code()
        measured = Loss.curvature(loss, z, y)
        if not _defines(loss, "curvature"):
            return measured
        return np.minimum(loss.curvature(z, y), 2 * measured)

    def predict(self, z: Array) -> Array:
        return self._code().inverse_link(z) if self.has_link else z

    def stored(self) -> dict[str, Any]:
        return {"has_link": self.has_link, "predicts_targets": self.predicts_targets}

    def _code(self) -> Loss:
        if self.loss is None:
            raise InputError(
                f"the loss {self.name!r} has a link of its own, and no code is stored with a "
                "model: predict in Python, with load_model(run, custom_loss=...)"
            )
        return self.loss


def _defines(loss: Loss, method: str) -> bool:
    own = getattr(loss, method)
    return callable(own) and getattr(own, "__func__", None) is not getattr(Loss, method)


def _is_least_at_target(loss: Loss, target_range: list[float]) -> bool:
    """Say whether z is on the scale of the targets, as for Huber's loss but not for Poisson's."""
    y = np.array(target_range)
    step = max(y[1] - y[0], 1)
    with np.errstate(all="ignore"):
        below, at, above = (loss.value_and_slope(y + shift, y)[1] for shift in (-step, 0, step))
        return bool((np.abs(at) < 1e-9 * np.minimum(-below, above)).all())


def check_loss(loss: object) -> None:
    """Raise an `InputError` unless the argument `custom_loss` is None or a `Loss`."""
    if not (loss is None or isinstance(loss, Loss)):
        raise InputError(
            f"`custom_loss` must be an instance of a subclass of Loss, not {loss!r:.60}"
        )
