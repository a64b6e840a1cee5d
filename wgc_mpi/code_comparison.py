"""Codes side by side under the same delays, on the simulator or on a communicator."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from wgc_mpi.coding.own import Code, find_code
from wgc_mpi.console import Console
from wgc_mpi.engine.delays import Delays
from wgc_mpi.engine.scheme import Scheme, check_counts, choose_stragglers
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.session import session
from wgc_mpi.engine.statistic import PlainStatistic
from wgc_mpi.engine.trace import Trace
from wgc_mpi.engine.transports.simulated import FAST_NETWORK, SimulatedTransport
from wgc_mpi.errors import InputError
from wgc_mpi.keywords import naming_keywords
from wgc_mpi.rows import Array

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class Trial(NamedTuple):
    """What one code did, as means over the rounds."""

    code: str
    stragglers: int
    round_seconds: float
    work: float  # in passes over the data
    error: float  # of the sum, relative to its length


@naming_keywords()
def compare_codes(
    codes: Sequence[str | Code],
    *,
    workers: int | None = None,
    comm: Intracomm | None = None,
    stragglers: int | None = None,
    delay: str | None = None,
    share_seconds: float = 0.01,
    rounds: int = 30,
    features: int = 784,
    seed: int = 0,
) -> list[Trial]:
    """Play rounds of random gradients with each code, on the real server and workers.

    Parameters
    ----------
    codes : names of `train --code`, and instances of your own subclasses of Code
    workers : int, optional
        Simulate so many, with a core each and a fast network.
    comm : mpi4py communicator, optional
        In place of `workers`. All its ranks call this, and all get the result.
    delay : str, optional
        As in `train --delay`. Every code meets the same delays.
    share_seconds : float
        What computing an nth of the data takes, unless the delay is a trace. Workers sleep for it.
    """
    if comm is not None and workers is None and comm.size > 1:
        workers = comm.size - 1
    elif comm is not None or workers is None:
        raise InputError("compare_codes needs either `workers`, or a `comm` of two ranks or more")
    check_counts(1, workers=workers, rounds=rounds, features=features)
    check_counts(0, stragglers=stragglers or 0, seed=seed)
    if not (isinstance(share_seconds, int | float) and 0 <= share_seconds < math.inf):
        raise InputError(f"share_seconds must be a number of at least 0, not {share_seconds!r}")

    def lead(server: Server, code: str | Code) -> Trial:
        kind, delays = find_code(code), Delays.choose(workers, 0, 0, delay, seed)
        delays = replace(delays, trace=delays.trace or Trace([[share_seconds]]))
        s = choose_stragglers(kind, stragglers, workers, "stragglers")
        return _play(server, Scheme(kind, s, delays=delays), rounds, features, seed)

    trials = []
    for code in [codes] if isinstance(codes, str | Code) else codes:
        if comm is None:
            trials.append(lead(Server(SimulatedTransport(workers, FAST_NETWORK)), code))
            continue
        with session(comm, 1, (), Console()) as role:
            if isinstance(role, Server):
                role.roster.dismiss(trial := lead(role, code))
            trials.append(trial if isinstance(role, Server) else role.farewell)
    return trials


def _play(server: Server, scheme: Scheme, rounds: int, features: int, seed: int) -> Trial:
    count = scheme.code.fitting_partitions(server.roster.count, scheme.stragglers)
    gradients = np.random.default_rng(seed).standard_normal((count, features))
    server.place([partial(_given, gradient) for gradient in gradients], scheme)
    server.collect(partial(_given, None), _given)  # so that no round waits for the loading
    statistic, truth = PlainStatistic(_given), gradients.sum(axis=0)
    started, error = server.now(), 0.0
    for _ in range(rounds):
        total = server.sum(statistic, np.zeros(features), np.ones(count))
        error += float(np.linalg.norm(total - truth) / np.linalg.norm(truth))
    seconds, work = server.now() - started, float(server.roster.work_done.sum()) / count
    return Trial(scheme.code.name, scheme.stragglers, *(x / rounds for x in (seconds, work, error)))


def _given(value: Array | None, *_: object) -> Array | None:
    return value
