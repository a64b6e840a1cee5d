"""Confirming a point from other workers, and what follows if they contradict each other."""

from dataclasses import replace

import numpy as np

from wgc_mpi.engine.rounds.audited import Audit
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import StoppedEarly
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.glm.fingerprints import TOLERANCE, Fingerprints
from wgc_mpi.solvers.objective import Point

_MOST_NAMED = 8
_UNCHECKED_ROUNDS = 64


class Spoiled(Exception):
    """Wrong numbers have gone into the steps so far."""


class Contradiction(StoppedEarly):
    """The same, and nobody can tell whose they are."""


class Confirmer:
    def __init__(self, passes: Passes, setup: Setup, server: Server) -> None:
        self._passes, self._setup, self._server = passes, setup, server

    def look(self, point: Point) -> None:
        """On the way, and once in vain at most. Where work is stolen there are no late replies."""
        late_checks, code = self._server.late_checks, self._setup.cluster.scheme.code
        is_due = code.steals_work and self._passes.rounds >= _UNCHECKED_ROUNDS and late_checks.is_on
        if late_checks.has_doubt or is_due:
            self.confirm(point, is_last=False)
            late_checks.stop()

    def check_workers(self) -> None:
        """Without a point to go by."""
        problem = self._passes.problem
        zeros = problem.zeros()
        self._settle(Point(zeros, 0.0, zeros, problem.penalty), is_whole=False)

    def confirm(self, point: Point, *, is_last: bool) -> bool:
        """Whether two workers vouch for each partition."""
        if not point.is_finite:
            self.check_workers()
            return False
        is_exact = self._setup.cluster.scheme.code.exact
        return self._settle(point, is_exact and (is_last or not self._setup.given.resample))

    def _settle(self, point: Point, is_whole: bool) -> bool:
        if not self._setup.cluster.scheme.stragglers:
            return False
        (server := self._server).late_checks.forget()
        audit = self._audit(point, is_whole)
        for worker in audit.culprits:
            server.bar(worker, "returns other numbers than the other holders of its partitions")
        if audit.suspects and not audit.culprits:
            names = [server.roster.name(worker) for worker in audit.suspects[:_MOST_NAMED]]
            raise Contradiction(
                "workers return different numbers for the same rows, so no step can be trusted. "
                f"The suspects are {', '.join(names)}. It takes three holders of a partition to "
                "tell which is wrong: leave out a host, or choose --stragglers 2"
            )
        if audit.culprits or not audit.fits:
            raise Spoiled
        return audit.is_complete

    def _audit(self, point: Point, is_whole: bool) -> Audit:
        """If `is_whole`, the point is of all partitions, and must fit their sum."""
        problem = self._passes.problem
        objective, moments = problem.objective, problem.moments
        sizes = np.append(np.sqrt(moments.variance + moments.mean**2) * objective.divide_by, 1)
        units = np.divide(1, sizes, np.zeros(len(sizes)), where=sizes > 0)
        units[-1] = objective.intercept
        prints = Fingerprints(problem.family, np.tile(units, len(point.theta)))
        expected = prints.of(objective.data_result(point))
        expected[-1] = TOLERANCE * abs(point.value)  # the penalty was added, and taken off again
        if not is_whole:
            expected[len(expected) // 2 :] = np.inf
        asked = objective.argument(point.theta), self._passes.partitions.factors, expected
        audit = self._server.audit(prints, *asked, is_thorough=False)
        if audit.is_odd or (audit.could_ask_more and not audit.is_complete):
            prints = replace(prints, measures_noise=audit.is_odd)
            return self._server.audit(prints, *asked, is_thorough=True)
        return audit
