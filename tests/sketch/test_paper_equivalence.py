"""The coded, weighted gradient equals that of the paper's explicit sketching matrices."""

import numpy as np
import pytest

from support import relative_error, theta_of
from transports import train_on
from wgc_mpi import prepare_arrays
from wgc_mpi.dataset.example import paper_regression
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.storage.stamped import read_hdf5

STEP = 1e-9


@pytest.mark.parametrize(
    ("rows", "rho"), [(40, 2), (1000, 2), (1000, 5)], ids=["theorem", "corollary", "corollary-5"]
)
def test_repeated_rows_weighted_rows_and_the_code_give_one_gradient(tmp_path, rows, rho):
    X, y = (array[:rows] for array in paper_regression())
    dataset = prepare_arrays(X, y, tmp_path / "set", shuffle=False)
    model = train_on(
        SimulatedTransport(50),
        dataset,
        tmp_path / "run",
        **{"rho": rho, "partitions": 20, "stragglers": 29, "blocks": "shuffled", "seed": 1},
        **{"scaling": "paper", "intercept": False, "step": STEP, "max_iter": 2, "tol": 0},
        delay="exponential:0,1",
    )
    plan, _ = read_hdf5(tmp_path / "run" / "plan.h5", "plan")
    blocks, counts, block_count, r = (
        plan["blocks"],
        plan["counts"].astype(int),
        20 * rho,
        rows / rho,
    )
    assert counts.max() > 1

    basis = np.linalg.svd(np.column_stack([X, np.ones(rows)]), full_matrices=False)[0]
    Pi = np.square(basis).reshape(block_count, -1).sum(axis=1) / np.square(basis).sum()
    block_identity = np.eye(rows // block_count)

    def sketch(draws):
        return np.kron(np.eye(block_count)[draws] / np.sqrt(r * Pi[draws, None]), block_identity)

    S_tilde = np.random.default_rng(0).permutation(sketch(np.repeat(blocks, counts)))
    S_hat = np.kron(np.diag(np.sqrt(counts)), block_identity) @ sketch(blocks)
    assert len(S_hat) == r < len(S_tilde)
    for S in (S_tilde, S_hat):
        theta = np.zeros(20)
        for _ in range(2):
            theta = theta - STEP * 2 * (S @ X).T @ (S @ X @ theta - S @ y)
        assert relative_error(theta_of(model), np.append(theta, 0)) < 1e-10
        assert model.summary["objective"] == pytest.approx(np.square(S @ (X @ theta - y)).sum())
