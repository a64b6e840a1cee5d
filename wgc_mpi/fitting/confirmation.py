"""Confirming a point from other workers, and what follows if they contradict each other."""

import math
from dataclasses import replace

import numpy as np

from wgc_mpi.engine.fingerprints import TOLERANCE, Fingerprints
from wgc_mpi.engine.rounds.audit import ROUTINE, Audit, AuditPlan
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import StoppedEarly
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.statistics import Gradient
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

_MOST_NAMED = 8
_FIRST_AUDIT_AFTER_SUMS = 64  # most fits end before that, and are audited then
_PROJECTIONS = 3  # of a gradient
_TWO_HOLDERS = AuditPlan(2)


class Spoiled(Exception):
    """Wrong numbers have gone into the steps so far."""


class Contradiction(StoppedEarly):
    """Wrong numbers have gone into the steps, and nobody can tell whose they are."""


class Confirmer:
    """Has the holders of each partition compare its gradient and loss.

    Its methods leave out wrong workers, and then raise `Spoiled` or `Contradiction`.
    """

    def __init__(self, passes: Passes, setup: Setup, server: Server) -> None:
        self._passes, self._server = passes, server
        self._scheme, self._resamples = setup.cluster.scheme, setup.given.resample

    def confirm_if_due(self, problem: Problem, point: Point | None = None) -> None:
        """Make a routine comparison, at this point if there is one, if it is time for that."""
        if self._server.is_audit_due(_FIRST_AUDIT_AFTER_SUMS):
            self._settle(problem, point, not self._resamples, ROUTINE)

    def check_workers(self, problem: Problem) -> None:
        """Have the workers compare at zero, for when there is no point to go by."""
        self._settle(problem, None, False, _TWO_HOLDERS)

    def confirm(self, problem: Problem, point: Point, *, is_last: bool) -> bool:
        """Return whether two workers vouch for each partition at this point."""
        is_whole = self._scheme.code.exact and (is_last or not self._resamples)
        return self._settle(problem, point, is_whole, _TWO_HOLDERS) and point.is_finite

    def _settle(
        self, problem: Problem, point: Point | None, is_whole: bool, plan: AuditPlan
    ) -> bool:
        """Compare, and act on it. If `is_whole`, the point must fit the sum of all partitions."""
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
        asked = objective.argument(point.theta), self._passes.partitions.factors
        audit = server.audit(fingerprints, *asked, plan)
        if audit.has_dispute or not audit.fits(expected):
            thorough = AuditPlan(math.inf, dispute_seconds=self._scheme.worker_timeout)
            audit = server.audit(replace(fingerprints, measures_noise=True), *asked, thorough)
        self._blame(audit)
        if audit.culprits or not audit.fits(expected):
            raise Spoiled
        return audit.is_complete

    def _blame(self, audit: Audit) -> None:
        server = self._server
        for worker in audit.culprits:
            server.bar(worker, "returns other numbers than the other holders of its partitions")
        if audit.suspects and not audit.culprits:
            names = [server.roster.name(worker) for worker in audit.suspects[:_MOST_NAMED]]
            raise Contradiction(
                "workers return different numbers for the same rows, so no step can be trusted. "
                f"The suspects are {', '.join(names)}. It takes three holders of a partition to "
                "tell which is wrong: leave out a host, or choose --stragglers 2"
            )


def _gradient_fingerprints(problem: Problem) -> Fingerprints:
    """Project the gradient in units that make the features alike, and keep the loss apart."""
    objective, moments = problem.objective, problem.moments
    sizes = np.append(np.sqrt(moments.variance + moments.mean**2) * objective.divide_by, 1)
    units = np.divide(1, sizes, np.zeros(len(sizes)), where=sizes > 0)
    units[-1] = objective.intercept
    gradient = np.append(np.tile(units, problem.outputs), 0)
    loss = np.append(np.zeros(len(gradient) - 1), 1)
    return Fingerprints(Gradient(problem.family), [*[gradient] * _PROJECTIONS, loss])
