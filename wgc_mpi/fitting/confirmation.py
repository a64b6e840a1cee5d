"""Confirming a point from other workers, and what follows if they contradict each other."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from wgc_mpi.engine.fingerprints import TOLERANCE, Fingerprints
from wgc_mpi.engine.rounds.audit import ROUTINE, Audit, AuditPlan
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import RowsChanged, StoppedEarly, Unreadable
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.fitting.state import FitState
from wgc_mpi.glm.statistics import Gradient
from wgc_mpi.rows import Array
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

_MOST_NAMED = 8
_MOST_FRESH_STARTS = 2  # for wrong numbers that nobody is found to have sent
_FIRST_AUDIT_AFTER_SUMS = 64  # most fits end before that, and are audited then
_PROJECTIONS = 3  # of a gradient
_TWO_HOLDERS = AuditPlan(2)


class CorruptedSteps(Exception):
    """Wrong numbers have gone into the steps so far."""


class WorkersDisagree(StoppedEarly):
    """Wrong numbers have gone into the steps, and nobody can tell whose they are."""


class Auditor:
    """Has the holders of each partition compare its gradient and loss.

    Its methods leave out wrong workers, and then raise `CorruptedSteps` or `WorkersDisagree`.
    """

    def __init__(self, server: Server, setup: Setup, factors: Array) -> None:
        self._server, self._factors = server, factors
        self._scheme, self._resamples = setup.scheme, setup.settings.resample
        self._known_faults, self._unexplained = len(server.roster.faults), 0

    def audit_if_due(self, problem: Problem, point: Point | None = None) -> None:
        """Make a routine comparison, at this point if there is one, if it is time for that."""
        if self._server.is_audit_due(_FIRST_AUDIT_AFTER_SUMS):
            self._audit(problem, point, not self._resamples, ROUTINE)

    def check_workers(self, problem: Problem) -> None:
        """Have the workers compare at zero, for when there is no point to go by."""
        self._audit(problem, None, False, _TWO_HOLDERS)

    def confirm(self, problem: Problem, point: Point, *, is_last: bool) -> bool:
        """Return whether two workers vouch for each partition at this point."""
        is_whole = self._scheme.code.exact and (is_last or not self._resamples)
        return self._audit(problem, point, is_whole, _TWO_HOLDERS) and point.is_finite

    @contextmanager
    def explaining_failures(self, problem: Problem, state: FitState) -> Iterator[None]:
        """Look for wrong numbers if the block fails, as they can make a solver fail in any way."""
        try:
            yield
        except (StoppedEarly, Unreadable, RowsChanged, CorruptedSteps):
            raise
        except Exception:
            if state.solver and state.solver.has_started:
                self.confirm(problem, state.solver.point, is_last=False)
            self.check_workers(problem)
            raise

    def roll_back(self, state: FitState) -> None:
        """Take the fit back to its checkpoint, or to its very start if no worker is to blame."""
        self._server.console.warn("wrong numbers have gone into the steps, so they start afresh")
        start, faults = state.start, len(self._server.roster.faults)
        if faults == self._known_faults:  # the wrong numbers may be in the checkpoint already
            start = replace(start, optimizer_state={}, choices={})
            self._unexplained += 1
        self._known_faults = faults
        state.reset(start)
        if self._unexplained > _MOST_FRESH_STARTS:
            raise WorkersDisagree("the workers' sums keep differing from those of their partitions")

    def _audit(
        self, problem: Problem, point: Point | None, is_whole: bool, plan: AuditPlan
    ) -> bool:
        """Have holders compare, and act on it. If `is_whole`, the point must fit their sum too."""
        if not self._scheme.stragglers:
            return False
        server = self._server
        if point is None or not point.is_finite:
            point, is_whole = Point(problem.zeros(), 0.0, problem.zeros(), problem.penalty), False
        fingerprints, objective = _gradient_fingerprints(problem), problem.objective
        expected = fingerprints.of(objective.data_result(point))
        expected[-1] = TOLERANCE * abs(point.value)  # the penalty was added, and taken off again
        if not is_whole:
            expected[len(expected) // 2 :] = np.inf
        asked = objective.argument(point.theta), self._factors
        audit = server.audit(replace(fingerprints, may_glance=True), *asked, plan)
        if audit.has_dispute or not audit.fits(expected):
            thorough = AuditPlan(math.inf, dispute_seconds=self._scheme.worker_timeout)
            audit = server.audit(replace(fingerprints, measures_noise=True), *asked, thorough)
        self._blame(audit)
        if audit.culprits or not audit.fits(expected):
            raise CorruptedSteps
        return audit.is_complete

    def _blame(self, audit: Audit) -> None:
        server = self._server
        for worker in audit.culprits:
            server.bar(worker, "returns other numbers than the other holders of its partitions")
        if audit.suspects and not audit.culprits:
            names = [server.roster.name(worker) for worker in audit.suspects[:_MOST_NAMED]]
            raise WorkersDisagree(
                "workers return different numbers for the same rows, so no step can be trusted. "
                f"The suspects are {', '.join(names)}. It takes three holders of a partition to "
                "tell which is wrong: leave out a host, or choose --stragglers 2"
            )


def _gradient_fingerprints(problem: Problem) -> Fingerprints:
    """Project the gradient in units that make the features alike, and keep the loss apart."""
    sizes = problem.stored_units.sizes
    units = np.divide(1, sizes, np.zeros(len(sizes)), where=sizes > 0)
    units[-1] = problem.objective.intercept
    gradient = np.append(np.tile(units, problem.outputs), 0)
    loss = np.append(np.zeros(len(gradient) - 1), 1)
    return Fingerprints(Gradient(problem.family), [*[gradient] * _PROJECTIONS, loss])
