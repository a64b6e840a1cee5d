"""A gradient code of one's own, beside ours: the cyclic code of Tandon et al. (arXiv:1612.03301).

python examples/own_code.py                # on a simulated cluster of 12 workers
mpirun -n 13 python examples/own_code.py   # on real ranks
"""

import numpy as np
from mpi4py import MPI

import wgc_mpi


class Cyclic(wgc_mpi.Code):
    """Worker i holds the s + 1 partitions from i on. Least squares, the default, decodes it."""

    def encoding_matrix(self, workers, stragglers):
        # Every row lies in one random space of dimension n - s, which holds the row of ones.
        checks = np.random.default_rng(0).standard_normal((stragglers, workers))
        checks -= checks.mean(axis=1, keepdims=True)
        matrix = np.eye(workers)
        for i in range(workers):
            others = np.arange(i + 1, i + stragglers + 1) % workers
            matrix[i, others] = np.linalg.solve(checks[:, others], -checks[:, i])
        return matrix


comm = MPI.COMM_WORLD
where = {"comm": comm} if comm.size > 1 else {"workers": 12}
codes = [Cyclic(), "reed-solomon", "staggered", "expander", "uncoded"]
trials = wgc_mpi.compare_codes(codes, stragglers=2, delay="pareto:0.005,1.5", rounds=10, **where)

if comm.rank == 0:
    print("code          round, ms   work   error")
    for trial in trials:
        print(f"{trial.code:14}{1e3 * trial.round_seconds:9.1f}{trial.work:7.2f}{trial.error:8.0e}")
