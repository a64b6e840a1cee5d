"""The part of a fit that changes as it runs, and from which checkpoints are made."""

from dataclasses import replace

from wgc_mpi.fitting.selection.choices import Choices
from wgc_mpi.runs.checkpoint import Checkpoint, RunTotals
from wgc_mpi.solvers.solver import Solver


class FitState:
    """Holds the choices of penalty and dispersion so far, and the solver once there is one."""

    def __init__(self, start: Checkpoint) -> None:
        self.reset(start)

    def reset(self, start: Checkpoint) -> None:
        """Forget all progress, and stand at this checkpoint."""
        self.start, self.choices = start, Choices.restore(start.choices)
        self.solver: Solver | None = None
        self.is_in_step = False  # whether the solver has begun a step and not ended it
        self.has_new_objective = False  # if so, the solver state in `start` is of no use

    @property
    def iteration(self) -> int:
        """The number of whole steps that the solver has taken."""
        return self.solver.iteration if self.solver else 0

    @property
    def has_progress(self) -> bool:
        """Whether a step has been taken, or a penalty has been tried."""
        search = self.choices.search
        return bool(self.iteration or (search and len(search.table)))

    def describe_position(self) -> str:
        """Say how far the fit has come, for the message that stops it."""
        if (search := self.choices.search) and len(search.remaining):
            return f"after {len(search.table)} penalties"
        return f"at iteration {self.iteration}"

    def checkpoint(self, totals: RunTotals) -> Checkpoint:
        """Return the checkpoint from which the fit would go on as it does from here."""
        solver = self.solver
        saved = solver.state() if solver and solver.has_started else self.start.optimizer_state
        choices = self.choices.saved()
        return replace(self.start, optimizer_state=saved, totals=totals, choices=choices)
