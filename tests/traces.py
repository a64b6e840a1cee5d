"""Generated timings of workers, with a row for each round."""

import numpy as np


def generated_trace(kind, rounds, workers):
    """Shares of about a second. `mild` ones vary by a sixth; with a `tail`, one in fifty takes 3 to
    12 times as long; `slow` has an eighth of the workers 2.5 times slower throughout."""
    rng = np.random.default_rng(0)
    trace = rng.lognormal(0, 1 / 6, (rounds, workers))
    if kind == "tail":
        trace *= np.where(rng.random(trace.shape) < 0.02, rng.uniform(3, 12, trace.shape), 1)
    if kind == "slow":
        trace[:, : max(workers // 8, 1)] *= 2.5
    return trace


def balanced_seconds(trace):
    """The mean round if all workers finished together, each at its speed of that round."""
    return float(np.mean(trace.shape[1] / (1 / trace).sum(axis=1)))
