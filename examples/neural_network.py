"""A small neural network in NumPy, trained on coded gradients while two workers keep sleeping.

mpirun -n 7 python examples/neural_network.py
"""

import time

import numpy as np
from mpi4py import MPI

import wgc_mpi

PARTITIONS, ROWS, HIDDEN, STEPS = 12, 100, 16, 300
SLEEPERS, SLEEP_SECONDS = (2, 5), 1.0
comm = MPI.COMM_WORLD


def load(partition):
    """Points in the plane, and whether they lie on a ring, which no linear model can tell."""
    points = np.random.default_rng(partition).uniform(-2, 2, (ROWS, 2))
    return np.column_stack([points, np.ones(ROWS)]), abs(np.hypot(*points.T) - 1.2) < 0.5


def forward(X, theta):
    """A row of theta is one hidden unit: three weights on its inputs, then one on its output."""
    hidden = np.tanh(X @ theta[:, :3].T)
    return hidden, hidden @ theta[:, 3]


def gradient(rows, theta):
    """Of the logistic loss, summed over one partition."""
    if comm.rank in SLEEPERS:
        time.sleep(SLEEP_SECONDS)
    X, y = rows
    hidden, z = forward(X, theta)
    slope = 1 / (1 + np.exp(-z)) - y
    inner = np.outer(slope, theta[:, 3]) * (1 - hidden**2)
    return np.column_stack([inner.T @ X, slope @ hidden])


def train(total):
    theta, velocity = np.random.default_rng(0).standard_normal((HIDDEN, 4)), 0
    to_mean = np.full(PARTITIONS, 1 / (PARTITIONS * ROWS))
    for _ in range(STEPS):
        velocity = 0.95 * velocity - 0.5 * total(theta, weights=to_mean)
        theta = theta + velocity
    return theta


stragglers = sum(rank < comm.size for rank in SLEEPERS)
with wgc_mpi.CodedSum(
    comm, partitions=PARTITIONS, load=load, compute=gradient, stragglers=stragglers
) as total:
    if total is not None:
        started = time.monotonic()
        theta = train(total)
        X, y = load(PARTITIONS)  # points that training never saw
        print(f"{STEPS} steps in {time.monotonic() - started:.1f} s, with {stragglers} sleepers")
        print(f"test accuracy: {np.mean((forward(X, theta)[1] > 0) == y):.0%}")
        print(f"norm of the weights: {np.linalg.norm(theta):.6f}")
