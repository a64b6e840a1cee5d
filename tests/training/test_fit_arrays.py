"""Fits on rows in memory."""

import os
import pickle
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge

from mpi_jobs import run_job
from support import assert_one_message, make_problem, relative_error, theta_of
from wgc_mpi import InputError, Loss, Settings, fit, fit_arrays, load_model, prepare_arrays

FORMS = {
    "array": np.asarray,
    "float32": lambda X: X.astype(np.float32),
    "integers": lambda X: X.astype(np.int64),
    "by columns": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "lists": np.ndarray.tolist,
    "csr": scipy.sparse.csr_array,
    "coo": scipy.sparse.coo_matrix,
    "frame": lambda X: pd.DataFrame(X, columns=list("abcdefgh")),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rows", [300, 9000])
def test_any_form_of_the_rows_gives_scikit_learns_model(form, rows):
    X, y = make_problem("logistic", rows)
    X, words, weights = X.round(), np.where(y, "yes", "no"), np.arange(rows) % 3.0
    model = fit_arrays(FORMS[form](X), words, Settings(l2=0.01, tol=1e-10), weights)
    peer = LogisticRegression(C=1 / (0.01 * weights.sum()), solver="newton-cholesky", tol=1e-13)
    peer.fit(X, words, weights)
    assert relative_error(theta_of(model), np.append(peer.coef_, peer.intercept_)) < 1e-7
    assert model.predict(FORMS[form](X)).tolist() == peer.predict(X).tolist()
    assert model.feature_names == (list("abcdefgh") if form == "frame" else None)


@pytest.mark.parametrize("settings", [{"rho": 3}, {"rho": 2, "blocks": "shuffled", "seed": 4}])
@pytest.mark.parametrize("form", ["array", "csr"])
def test_a_sampled_fit_draws_the_sample_of_a_prepared_dataset(tmp_path, settings, form):
    X, y = make_problem(rows=1500)
    settings = Settings(tol=1e-10, **settings)
    prepared = fit(prepare_arrays(X, y, tmp_path / "set", seed=settings.seed), settings)
    model = fit_arrays(FORMS[form](X), y, settings)
    assert relative_error(theta_of(model), theta_of(prepared)) < 1e-8
    assert relative_error(theta_of(model), theta_of(fit_arrays(X, y))) > 1e-3


def test_partition_weights_fall_on_runs_of_rows(tmp_path):
    X, y = make_problem()
    np.save(tmp_path / "weights.npy", [4, 0, 0.5])
    model = fit_arrays(X, y, Settings(partition_weights=tmp_path / "weights.npy", tol=1e-10))
    peer = Ridge(0).fit(X, y, np.repeat([4, 0, 0.5], 200))
    assert relative_error(theta_of(model), np.append(peer.coef_, peer.intercept_)) < 1e-8


def test_nothing_is_written_copied_or_changed():
    X, y = make_problem(rows=100_000, width=50)
    X.flags.writeable = y.flags.writeable = False
    writes, is_watching = [], True

    def watch(event, arguments):
        is_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if is_watching and (is_write or event == "os.mkdir"):
            writes.append(arguments[0])

    fit_arrays(X[:999], y[:999], Settings(rho=2))  # imports may write their bytecode
    sys.addaudithook(watch)
    tracemalloc.start()
    try:
        fit_arrays(X, y)
        peak = tracemalloc.get_traced_memory()[1]
        fit_arrays(X[:999], y[:999], Settings(rho=2))
    finally:
        is_watching = False
        tracemalloc.stop()
    assert not writes and peak < X.nbytes / 3


@pytest.mark.parametrize("form", ["array", "csr"])
@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_the_model_is_the_same_bit_for_bit_on_any_number_of_threads(form, loss):
    X, y = make_problem(loss, rows=12_000, width=160)
    settings = [Settings(loss=loss, threads=count, partitions=1, max_iter=4) for count in (1, 2, 5)]
    models = [fit_arrays(FORMS[form](X), y, each) for each in settings]
    assert len({theta_of(model).tobytes() for model in models}) == 1
    assert [model.summary["settings"]["threads"] for model in models] == [1, 2, 5]


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (lambda X, y, w: X.__setitem__((412, 2), np.nan), "X, row 413, column 3: .* missing"),
        (lambda X, y, w: X.__setitem__((7, 0), -np.inf), "row 8, column 1: .* infinite"),
        (lambda X, y, w: X.__setitem__((7, 4), 1e200), "feature 5 is too large"),
        (lambda X, y, w: y.__setitem__(599, np.nan), "row 600: the target is missing"),
        (lambda X, y, w: w.__setitem__(9, -1), "row 10: the weight is -1"),
        (lambda X, y, w: w.fill(0), "weight of zero"),
    ],
)
def test_a_bad_value_is_named_with_its_row(harm, words):
    X, y, weights = *make_problem(), np.ones(600)
    harm(X, y, weights)
    with pytest.raises(InputError, match=words):
        fit_arrays(X, y, weights=weights)


class Counts(Loss):
    name = "counts"

    def value_and_slope(self, z, y):
        return np.exp(z) - y * z, np.exp(z) - y


class LinkedCounts(Counts):
    def inverse_link(self, z):
        return np.exp(z)


def test_a_loss_with_a_link_predicts_and_is_tested_on_the_targets_scale(wgc, tmp_path):
    X, y = make_problem("poisson")
    dataset = prepare_arrays(X, y, tmp_path / "set", test_rows=100, shuffle=False)
    model = fit(dataset, Settings(tol=1e-10), custom_loss=LinkedCounts(), out=tmp_path / "run")
    means = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-13).fit(X[:500], y[:500])
    means = means.predict(X)
    assert model.summary["test_error"] == pytest.approx(np.mean((means - y)[500:] ** 2) ** 0.5)
    for again in model, load_model(tmp_path / "run", custom_loss=LinkedCounts()):
        np.testing.assert_allclose(again.predict(X), means, rtol=1e-7)
    np.save(tmp_path / "X.npy", X)
    job = wgc("predict", tmp_path / "run", tmp_path / "X.npy", "--out", tmp_path / "out.csv")
    assert_one_message(job, 2, "custom_loss=")


def test_without_a_link_the_test_error_is_an_rmse_only_where_that_makes_sense(tmp_path):
    class Square(Loss):
        def value_and_slope(self, z, y):
            return (z - y) ** 2, 2 * (z - y)

    X, y = make_problem("poisson")
    dataset = prepare_arrays(X, y, tmp_path / "set", test_rows=100, shuffle=False)
    counts, square = (fit(dataset, custom_loss=loss) for loss in (Counts(), Square()))
    z, errors = counts.predict(X[500:]), pickle.loads(pickle.dumps(square)).predict(X) - y
    assert counts.summary["test_error"] == pytest.approx(np.mean(np.exp(z) - y[500:] * z))
    assert square.summary["test_error"] == pytest.approx(np.mean(errors[500:] ** 2) ** 0.5)
    assert [model.summary["test_metric"] for model in (counts, square)] == ["mean loss", "RMSE"]


@pytest.mark.mpi
@pytest.mark.library
def test_on_a_communicator_every_rank_gets_the_model_or_the_error(tmp_path):
    X, y = make_problem("logistic")
    np.save(tmp_path / "X.npy", X)
    np.save(tmp_path / "y.npy", y)
    script = """
import numpy as np, wgc_mpi
from mpi4py import MPI
comm, X, y = MPI.COMM_WORLD, np.load("X.npy", mmap_mode="r"), np.load("y.npy")
for others in (X + comm.rank, X[: 600 - comm.rank], X if comm.rank < 2 else "nonsense"):
    try:
        wgc_mpi.fit_arrays(others, y[: len(others)], wgc_mpi.Settings(stragglers=0), comm=comm)
    except wgc_mpi.InputError:
        print("refused", flush=True)
settings = [wgc_mpi.Settings(rho=rho, partitions=6, stragglers=1, tol=1e-10) for rho in (1, 2)]
np.save(f"{comm.rank}.npy", [wgc_mpi.fit_arrays(X, y, s, comm=comm).coef for s in settings])
"""
    assert (
        run_job(4, "-c", script, cwd=tmp_path, timeout=60, check=True).output.count("refused") == 12
    )
    expected = [fit_arrays(X, y, Settings(rho=rho, partitions=6, tol=1e-10)).coef for rho in (1, 2)]
    for rank in range(4):
        assert relative_error(np.load(tmp_path / f"{rank}.npy"), expected) < 1e-8


def test_a_masked_value_is_a_missing_one():
    X, y = make_problem()
    with pytest.raises(InputError, match=r"row 8, column 3: .* missing"):
        fit_arrays(np.ma.masked_equal(X, X[7, 2]), y)
