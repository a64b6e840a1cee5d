"""Confirming a point from other workers, and what follows if they contradict each other."""

from dataclasses import replace

import numpy as np

from wgc_mpi.engine.server import Server
from wgc_mpi.errors import StoppedEarly
from wgc_mpi.glm.fingerprints import Fingerprints
from wgc_mpi.rows import Array
from wgc_mpi.solvers.objective import Point
from wgc_mpi.solvers.problem import Problem

_MOST_NAMED = 8


class Spoiled(Exception):
    """Wrong numbers have gone into the steps so far."""


class Contradiction(StoppedEarly):
    """The same, and nobody can tell whose they are."""


def confirm(
    point: Point, problem: Problem, server: Server, weights: Array, *, is_whole: bool
) -> bool:
    """Whether two workers vouch for each partition. If `is_whole`, the point is of their sum."""
    objective, moments = problem.objective, problem.moments
    sizes = np.append(np.sqrt(moments.variance + moments.mean**2) * objective.divide_by, 1)
    units = np.divide(1, sizes, np.zeros(len(sizes)), where=sizes > 0)
    units[-1] = objective.intercept
    prints = Fingerprints(problem.family, np.tile(units, len(point.theta)))
    expected = prints.of(objective.data_result(point))
    # The penalty has been added to the loss and taken off again.
    expected[-1] = 1e-9 * abs(point.value)
    if not is_whole:
        expected[len(expected) // 2 :] = np.inf
    asked = objective.argument(point.theta), weights
    audit = server.audit(prints, *asked, expected=expected, is_thorough=False)
    is_odd = bool(audit.culprits or audit.suspects) or not audit.fits
    if is_odd or (audit.could_ask_more and not audit.is_complete):
        prints = replace(prints, measures_noise=is_odd)
        audit = server.audit(prints, *asked, expected=expected, is_thorough=True)
    for worker in audit.culprits:
        server.bar(worker, "returns other numbers than the other holders of its partitions")
    if audit.suspects and not audit.culprits:
        names = [server.roster.name(worker) for worker in audit.suspects[:_MOST_NAMED]]
        raise Contradiction(
            f"workers return different numbers for the same rows, so no step can be trusted. The "
            f"suspects are {', '.join(names)}. It takes three holders of a "
            "partition to tell which is wrong: leave out a host, or choose --stragglers 2"
        )
    if audit.culprits or not audit.fits:
        raise Spoiled
    return audit.is_complete
