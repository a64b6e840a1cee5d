"""A run's timings."""

import numpy as np

from tests.mpi_jobs import read_rounds


def logged(run, name):
    """A column of rounds.csv."""
    return np.array([float(row[name]) for row in read_rounds(run)])


def iteration_seconds(run):
    """From the end of one round to the end of the next, so with the optimizer and the log.

    The first round, in which the workers read their data, is left out.
    """
    return np.diff(logged(run, "time"))
