"""The table in which the workers' replies land, so that the server can read them all at once."""

import numpy as np

from wgc_mpi.rows import Array


def widened(inboxes: Array, width: int) -> Array:
    """Return a wider table with the same replies. Only what gets written takes up memory."""
    wider = np.empty((len(inboxes), width))
    wider[:, : inboxes.shape[1]] = inboxes
    return wider
