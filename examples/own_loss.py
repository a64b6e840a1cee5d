"""Robust regression with a loss of one's own, on the caller's communicator.

mpirun -n 5 python examples/own_loss.py
"""

import shutil
import tempfile

import numpy as np
from mpi4py import MPI

import wgc_mpi


class PseudoHuber(wgc_mpi.Loss):
    """Quadratic for small residuals and linear for large ones."""

    name = "pseudo-huber"

    def value_and_slope(self, z, y):
        root = np.hypot(1, z - y)
        return root - 1, (z - y) / root


comm, dataset = MPI.COMM_WORLD, None
if comm.rank == 0:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20000, 3))
    y = X @ [1, -2, 3] + rng.standard_cauchy(20000)
    # In the working directory, since every rank must be able to read it.
    dataset = wgc_mpi.prepare_arrays(X, y, tempfile.mkdtemp(dir="."))
dataset = comm.bcast(dataset)

model = wgc_mpi.fit(dataset, comm=comm, custom_loss=PseudoHuber())

if comm.rank == 0:
    print("coefficients:", model.coef.round(1))
    shutil.rmtree(dataset)
