"""The table in which the workers' replies land, so that the server can read them all at once."""

import numpy as np

from wgc_mpi.rows import Array


def widened(inboxes: Array, width: int) -> Array:
    """With the same replies. Memory is taken only for the part of a row that gets written."""
    wider = np.empty((len(inboxes), width))
    wider[:, : inboxes.shape[1]] = inboxes
    return wider
