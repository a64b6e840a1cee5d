"""How well a model predicts known targets, gathered batch by batch."""

import numpy as np

from wgc_mpi.model.losses import BUILT_IN
from wgc_mpi.rows import Array
from wgc_mpi.run.fitted import outcomes_of


class Metrics:
    """Rows count equally, whatever their weight in training."""

    def __init__(self, loss: str) -> None:
        self._loss, self._classifies = loss, loss in ("logistic", "softmax")
        self._sums = np.zeros(2)
        self.rows = 0
        self.unknown_labels = 0

    def add(self, z: Array, targets: Array) -> None:
        """For a classifier the targets are class numbers, and -1 for a class it does not know."""
        outcomes = outcomes_of(self._loss, z)
        self.rows += len(targets)
        if self._classifies:
            known = targets >= 0
            losses, _ = BUILT_IN[self._loss].value_and_slope(z[known], targets[known])
            self._sums += np.count_nonzero(outcomes != targets), losses.sum()
            self.unknown_labels += int(np.count_nonzero(~known))
        else:
            self._sums += np.square(outcomes - targets).sum(), np.abs(outcomes - targets).sum()

    @property
    def error(self) -> float | None:
        """The share misclassified, or the root mean squared error."""
        if not self.rows:
            return None
        mean = float(self._sums[0] / self.rows)
        return mean if self._classifies else mean**0.5

    def describe(self) -> str:
        if not self._classifies:
            return f"RMSE {self.error:.6g}, mean absolute error {self._sums[1] / self.rows:.6g}"
        log_loss = self._sums[1] / max(self.rows - self.unknown_labels, 1)
        return (
            f"error {self.error:.2%}, accuracy {1 - (self.error or 0):.2%}, log loss {log_loss:.6g}"
        )
