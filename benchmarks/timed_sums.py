"""Under mpirun, `timed_sums.py CODE|allreduce FEATURES STRAGGLERS ROUNDS` prints each round's time.

Computing costs next to nothing, so the time is the network's. An Allreduce has no server, and
leaves rank 0 out.
"""

import json
import sys
import time

from wgc_mpi.engine.launcher import cap_blas_threads

cap_blas_threads()

import numpy as np  # noqa: E402
from mpi4py import MPI  # noqa: E402

from wgc_mpi.engine.backoff import pause  # noqa: E402
from wgc_mpi.engine.server import Server  # noqa: E402
from wgc_mpi.engine.session import session  # noqa: E402


def allreduce(features, rounds):
    world, seconds = MPI.COMM_WORLD, []
    workers = world.Split(min(world.rank, 1))
    own, total = np.ones(features), np.empty(features)
    for _ in range(rounds * bool(world.rank)):
        workers.Barrier()
        started = time.perf_counter()
        workers.Allreduce(own, total)
        seconds.append(workers.allreduce(time.perf_counter() - started, MPI.MAX))
        assert total[-1] == workers.size
    end = world.Ibarrier()
    while not end.Test():
        pause(1)
    return seconds if world.rank == 1 else None


def coded(code, features, stragglers, rounds):
    from benchmarks.network_model import time_sums

    with session(MPI.COMM_WORLD, 1, (), None) as server:
        if isinstance(server, Server):
            return time_sums(server, code, features, stragglers, rounds)[1]
    return None


if __name__ == "__main__":
    code, (features, stragglers, rounds) = sys.argv[1], map(int, sys.argv[2:])
    if code == "allreduce":
        seconds = allreduce(features, rounds)
    else:
        seconds = coded(code, features, stragglers, rounds)
    if seconds:
        print("seconds", json.dumps(seconds), flush=True)
