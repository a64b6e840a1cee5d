"""The engine for anyone with a data-parallel gradient."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from wgc_mpi.coding.own import Code, find_code
from wgc_mpi.console import Console
from wgc_mpi.engine.fingerprints import Fingerprints
from wgc_mpi.engine.rounds.audit import ROUTINE
from wgc_mpi.engine.scheme import Scheme, check_counts, choose_stragglers
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.session import count_ranks, session
from wgc_mpi.engine.statistic import PlainStatistic, real_array
from wgc_mpi.errors import InputError, WgcError
from wgc_mpi.keywords import in_keywords, naming_keywords
from wgc_mpi.rows import Array

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_FIRST_AUDIT_AFTER_SUMS = 2  # by when the workers have usually loaded their partitions
_TOLERANCE = 1e-6  # between holders, as `compute` may work in float32


class CodedSum:
    """A weighted sum over partitions that does not wait for slow or dead workers.

    Every rank of `comm` enters the `with` block. Rank 0 gets a function, and the others get None
    once it has left the block. An error that ends rank 0's block is raised on every rank::

        with CodedSum(comm, partitions=k, load=load, compute=compute, stragglers=s) as total:
            if total is not None:
                g = total(theta, weights=None)  # sum_j weights[j] * compute(load(j), theta)

    Parameters
    ----------
    comm : mpi4py communicator, or None for this process alone
    load : function of a partition's number, from 0
        Each worker calls its own for the partitions that it holds, and keeps the results.
    compute : function of a loaded partition and a float64 array
        It returns real numbers, in the same shape for every partition. All holders of a partition
        must get the same result, so any randomness has to follow from the arguments.
    stragglers : int, optional
        How many workers a sum need not wait for. The default is a tenth of them, and at most 5.
    code : str or Code
        One of the schemes of `train --code`, or your own.
    worker_timeout : float
        Seconds of silence after which a worker's partitions may be given to others.
    """

    def __init__(
        self,
        comm: Intracomm | None,
        *,
        partitions: int,
        load: Callable[[int], Any],
        compute: Callable[[Any, Array], ArrayLike],
        stragglers: int | None = None,
        code: str | Code = "reed-solomon",
        worker_timeout: float = 60.0,
    ) -> None:
        check_counts(1, partitions=partitions)
        check_counts(0, stragglers=0 if stragglers is None else stragglers)
        if not (callable(load) and callable(compute)):
            raise InputError("load and compute must be functions")
        if not (isinstance(worker_timeout, int | float) and 0 < worker_timeout < math.inf):
            raise InputError(f"worker_timeout must be a positive number, not {worker_timeout!r}")
        workers = max(count_ranks(comm) - 1, 1)
        kind = find_code(code)
        if stragglers and kind.waits_for_all and (comm is None or comm.rank == 0):
            Console().warn(f"stragglers has no effect with {kind.name}, which waits for all")
        stragglers = choose_stragglers(kind, stragglers, workers, "stragglers")
        self._scheme = Scheme(kind, stragglers, worker_timeout=worker_timeout)
        self._comm, self._partitions, self._functions = comm, partitions, _Functions(load, compute)
        self._server: Server | None = None
        self._is_trusted = True
        self._statistic = PlainStatistic(self._functions.compute_on)

    def __enter__(self) -> Callable[..., Array] | None:
        with ExitStack() as stack:
            # One thread, as the user's functions need not be safe on several.
            console = Console(reword=in_keywords)
            server = stack.enter_context(session(self._comm, 1, [self._functions], console))
            if isinstance(server, Server):
                loads = [partial(self._functions.load_for, j) for j in range(self._partitions)]
                server.place(loads, self._scheme)
                self._server = server
            self._stack = stack.pop_all()
        return None if self._server is None else self._total

    def __exit__(self, *error: Any) -> None:
        self._server = None
        self._stack.__exit__(*error)

    @naming_keywords()
    def _total(self, theta: ArrayLike, weights: ArrayLike | None = None) -> Array:
        if self._server is None:
            raise WgcError("this CodedSum's block has ended, and its workers have left")
        argument, count = real_array(theta, "theta"), self._partitions
        factors = np.ones(count) if weights is None else real_array(weights, "weights")
        if factors.shape != (count,) or not np.isfinite(factors).all():
            raise InputError(f"weights must be {count} finite numbers, one for each partition")
        if argument.shape != self._statistic.argument_shape:
            self._statistic = PlainStatistic(self._functions.compute_on, argument.shape)
        total = self._server.sum(self._statistic, argument.ravel(), factors)
        if self._is_trusted and self._server.is_audit_due(_FIRST_AUDIT_AFTER_SUMS):
            fingerprints = Fingerprints(self._statistic, tolerance=_TOLERANCE)
            if self._server.audit(fingerprints, argument.ravel(), factors, ROUTINE).has_dispute:
                self._is_trusted = False
                self._server.console.warn(
                    "the holders of a partition have returned different results, so sums may be "
                    "wrong"
                )
        return total


@dataclass(frozen=True)
class _Functions:
    """The user's two functions. Every rank has its own, so no code travels."""

    load: Callable[[int], Any]
    compute: Callable[[Any, Array], ArrayLike]

    def load_for(self, partition: int, _: None, threads: int) -> list[Any]:
        """Load a partition, as its first stage."""
        return [self.load(partition)]  # boxed, lest a generator be taken for a stage's pauses

    def compute_on(self, boxed: list[Any], theta: Array) -> ArrayLike:
        """Return the result for a partition that `load_for` has loaded."""
        return self.compute(boxed[0], theta)
