"""Train on a transport of one's choice, and read a run's timings back."""

import numpy as np

from benchmarks.jobs import read_rounds
from wgc_mpi import Settings
from wgc_mpi.cluster.crew import Crew
from wgc_mpi.console import Console
from wgc_mpi.dataset.store import Dataset
from wgc_mpi.run.folder import RunFolder
from wgc_mpi.run.training import Context, train


def train_on(transport, dataset, out, resume=False, **settings):
    folder = RunFolder(out)
    with folder.claim(resume=resume, overwrite=not resume):
        context = Context(Crew(transport), folder, Console())
        return train(Dataset(dataset), Settings(**settings), context, resume=resume)


def logged(run, name):
    """A column of rounds.csv."""
    return np.array([float(row[name]) for row in read_rounds(run)])


def iteration_seconds(run):
    """From the end of one round to the end of the next, so with the optimizer and the log.

    The first round, in which the workers read their data, is left out.
    """
    return np.diff(logged(run, "time"))
