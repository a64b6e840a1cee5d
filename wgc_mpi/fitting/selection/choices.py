"""What has been chosen so far of the penalty and the dispersion."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from wgc_mpi.fitting.selection.search import PenaltySearch
from wgc_mpi.rows import Array

_DISPERSION_KEYS = "dispersion", "theta", "least", "goal"


@dataclass
class Choices:
    """The progress of both choices, which update it as they go. A checkpoint holds what is set."""

    search: PenaltySearch | None = None
    dispersion: float | None = None
    theta: Array | None = None  # the coefficients of the dispersion's last turn
    least: float | None = None  # the floor on the dispersion that held-out rows have set
    goal: float | None = None  # the accuracy at which the dispersion's turns have ended

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> "Choices":
        """Undo `saved`."""
        search = PenaltySearch.restore(saved) if "table" in saved else None
        return cls(search, *map(saved.get, _DISPERSION_KEYS))

    def saved(self) -> dict[str, Any]:
        """Return the arrays and numbers for a checkpoint."""
        known = {key: value for key in _DISPERSION_KEYS if (value := vars(self)[key]) is not None}
        return known | (vars(self.search) if self.search else {})

    def set_dispersion(
        self, dispersion: float, theta: Array | None = None, least: float | None = None
    ) -> None:
        """Replace the estimate with one that is not final.

        It has no `goal`, so that no resume takes a solver's state for that of this dispersion.
        """
        self.dispersion, self.theta, self.least, self.goal = dispersion, theta, least, None

    @property
    def warm_start(self) -> Array | None:
        """The coefficients nearest to the optimum that either choice has found."""
        return self.search.best_theta if self.theta is None and self.search else self.theta
