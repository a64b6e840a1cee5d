"""Data and shortcuts for the tests."""

from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from mpi_jobs import TRAIN, open_mpi_version, read_theta, run_job
from wgc_mpi.dataset.dataset import Block
from wgc_mpi.dataset.sharded import Shards
from wgc_mpi.rows import join_batches

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")
MNIST = (
    SHARED / "mnist49-images-idx3-ubyte.gz",
    *("--labels", SHARED / "mnist49-labels-idx1-ubyte.gz", "--divide-by", 255),
)
# It never settles, so a lost or repeated step shows in the model.
SLOW_DESCENT = ("--optimizer", "nesterov", "--step", 1e-5, "--tol", 0)


def each_pair(**choices):
    """Parametrize by a part of the grid, in which any two arguments still meet in all values."""

    def pairs(case):
        return set(combinations(enumerate(case), 2))

    values, cases = list(choices.values()), []
    grid = list(product(*(range(len(each)) for each in values)))
    unmet = set().union(*map(pairs, grid))
    while unmet:
        case = max(grid, key=lambda case: len(pairs(case) & unmet))
        unmet.difference_update(pairs(case))
        cases.append([each[place] for each, place in zip(values, case, strict=True)])
    return pytest.mark.parametrize(list(choices), cases)


def skip_without_ulfm():
    if open_mpi_version() < 5:
        pytest.skip("only Open MPI 5 outlives a dead rank")


def make_problem(loss="squared", rows=600, width=8, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, width))
    z = X @ rng.standard_normal(width) / np.sqrt(width) + 0.3
    if loss == "softmax":
        return X, (X[:, :3] + rng.gumbel(size=(rows, 3))).argmax(axis=1).astype(float)
    if loss == "logistic":
        return X, (2 * z + rng.logistic(size=rows) > 0).astype(float)
    return X, rng.poisson(np.exp(z)) * 1.0 if loss == "poisson" else z + rng.standard_normal(rows)


def identity(order):
    """SciPy has `eye_array` and `random_array` only from 1.12 on."""
    return scipy.sparse.csr_array(scipy.sparse.identity(order))


def random_sparse(rng, rows, width, density):
    return scipy.sparse.csr_array(scipy.sparse.random(rows, width, density, random_state=rng))


def finish(steps):
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


def read_all(folder, order="shuffled"):
    """The training rows. Within a shard they come as stored, by falling leverage."""
    shards = Shards(folder)
    return finish(shards.read(shards.select(Block(order, 0, shards.manifest.rows))))


def read_test_rows(folder):
    shards = Shards(folder)
    return join_batches([*shards.test_batches(range(shards.manifest.test_rows))])


def row_tables(folder, order):
    shards = Shards(folder)
    return [shards.row_table(number, order) for number in range(len(shards.manifest.shards))]


def theta_of(model):
    return np.append(model.coef, model.intercept)


def relative_error(found, expected):
    return np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected)


def train_alone(*arguments):
    return run_job(None, *TRAIN, *arguments, check=True)


def assert_one_message(job, status, words):
    assert job.status == status, job.output
    assert job.output.count("error: ") == 1, job.output
    assert words in job.output
    assert "Traceback" not in job.output


def assert_undisturbed(run, dataset, iterations):
    train_alone(dataset, *SLOW_DESCENT, "--max-iter", iterations, "--out", run / "alone")
    assert relative_error(read_theta(run), read_theta(run / "alone")) < 1e-8
