"""Rounds of a bare Irecv loop and of wgc_mpi, in turns."""

import time

import numpy as np
from mpi4py import MPI

from wgc_mpi import Settings, fit

_TASK, _STOP = 0, 1


def bare_rounds(world, width, needed, rounds):
    """The least that a first-f round takes: the same messages, and nothing computed or decoded."""
    if world.rank:
        theta, reply, status = np.empty(width + 1), np.zeros(2 * width + 1), MPI.Status()
        while world.Recv(theta, 0, MPI.ANY_TAG, status) or status.tag == _TASK:
            reply[0] = theta[0]
            world.Send(reply, 0)
        return None
    workers = range(world.size - 1)
    inboxes = np.empty((len(workers), 2 * width + 1))
    receives, sends = ([MPI.Request() for _ in workers] for _ in range(2))
    ends = []

    def ask(worker):
        sends[worker].Wait()
        receives[worker] = world.Irecv(inboxes[worker], worker + 1)
        sends[worker] = world.Isend(theta, worker + 1, _TASK)

    for number in range(rounds):
        theta, replies = np.full(width + 1, float(number)), 0
        for worker in workers:
            if not receives[worker]:
                ask(worker)
        while replies < needed:
            for worker in MPI.Request.Waitsome(receives):
                if inboxes[worker, 0] == number:
                    replies += 1
                else:
                    ask(worker)
        ends.append(time.perf_counter())
    MPI.Request.Waitall(receives + sends)
    for worker in workers:
        world.Send(theta, worker + 1, _STOP)
    return np.diff(ends)


def main(world, folder, width, cases, rounds, turns):
    """For each case, the median seconds of each turn."""
    medians = [{"bare": [], "wgc_mpi": []} for _ in cases]
    for _ in range(turns):
        for case, found in zip(cases, medians, strict=True):
            bare = bare_rounds(world, width, world.size - 1 - case["stragglers"], rounds)
            settings = Settings(step=1e-6, tol=0, max_iter=rounds, **case)
            fit(folder / "set", settings, comm=world, out=folder / "run", overwrite=True)
            if world.rank == 0:
                from benchmarks.runs import iteration_seconds

                found["bare"].append(np.median(bare))
                found["wgc_mpi"].append(np.median(iteration_seconds(folder / "run")))
    return medians
