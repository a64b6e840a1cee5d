"""Public data with known answers."""

import numpy as np
import pytest

from mpi_jobs import TRAIN, read_rounds, read_summary, run_job
from support import MNIST, SHARED, needs_shared
from wgc_mpi import load_model

pytestmark = needs_shared


@pytest.fixture
def train(wgc, tmp_path):
    def run(*arguments):
        job = wgc("train", *arguments, "--out", tmp_path / "run", "--tol", 1e-10)
        assert job.status == 0, job.output
        return load_model(tmp_path / "run")

    return run


@pytest.mark.parametrize(
    ("name", "objective"), [("heart_scale", 0.338544519966), ("mushrooms.txt", 0.050221411240)]
)
def test_libsvm_files(train, name, objective):
    assert train(SHARED / name, "--l2", 1e-3).summary["objective"] == pytest.approx(
        objective, 1e-10
    )


def test_wine(train):
    model = train(SHARED / "winequality-red.csv", "--target", "quality")
    assert model.summary["objective"] == pytest.approx(0.208383583611, 1e-10)
    assert model.intercept == pytest.approx(21.96520845, 1e-8)


def test_poisson(train):
    model = train(SHARED / "randhie.csv", "--target", "mdvis", "--loss", "poisson")
    coef = dict(zip(model.feature_names, model.coef, strict=True))
    found = coef["lncoins"], coef["idp"], coef["hlthp"], model.intercept
    assert found == pytest.approx((-0.0525351, -0.2470868, 0.2061151, 0.7003529), abs=1e-7)


def test_longley_to_eleven_digits(train):
    lines = (SHARED / "Longley.dat").read_text().splitlines()
    certified = [float(line.split()[1]) for line in lines[30:37]]
    model = train(SHARED / "Longley.dat", "--skip-lines", 60, "--target", 1)
    np.testing.assert_allclose([model.intercept, *model.coef], certified, rtol=3e-11)
    assert model.summary["converged"]


@pytest.mark.slow
def test_mnist_is_solved_in_few_rounds(train, tmp_path):
    optimum = 0.073106047399
    assert train(*MNIST, "--l2", 1e-4).summary["objective"] == pytest.approx(optimum, 1e-10)
    first_rounds = read_rounds(tmp_path / "run")[:8]
    assert min(float(row["objective"]) for row in first_rounds) < optimum * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.mpi
def test_the_papers_sample_of_mnist_on_real_ranks(tmp_path):
    flags = ("--test-rows", 1791, "--partitions", 20, "--stragglers", 3, "--rho", 4, "--l2", 1e-3)
    run_job(6, *TRAIN, *MNIST, *flags, "--out", tmp_path, timeout=240, check=True)
    summary = read_summary(tmp_path)
    assert summary["test_error"] < 0.05 and summary["kernel"] == "native"
    assert (summary["workers"], summary["dataset"]["rows"]) == (5, 10000)
