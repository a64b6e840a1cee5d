"""Fits with too many parameters for a whole Hessian: they reach the optimum, in few rounds."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import lsqr

from reference import Case, distance, draw_targets, table_of
from support import each_pair, identity, random_sparse, relative_error
from transports import train_on
from wgc_mpi import Settings, fit_arrays, prepare_arrays
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.solvers.curvature import choice
from wgc_mpi.solvers.curvature.blocks import BlockEstimator


def zipf(rng, levels, size):
    chances = np.cumsum(1 / np.arange(1, levels + 1))
    return np.searchsorted(chances, rng.random(size) * chances[-1])


def clicks(rows, most, seed=0):
    """Return a table whose even text columns follow one hidden user, and its one-hot form."""
    rng = np.random.default_rng(seed)
    user, columns = zipf(rng, most, rows), {"x": rng.normal(3, 1, rows)}
    for i, count in enumerate([3, 7, most // 10, most // 3, most, most, most]):
        level = zipf(rng, count, rows) if i % 2 else zipf(rng, count, most)[user]
        columns[f"c{i}"] = np.char.add("v", level.astype(str))
    frame = pd.DataFrame(columns)
    return frame, one_hot(frame)


def one_hot(frame):
    def features(column):
        if column.dtype.kind == "f":
            return scipy.sparse.csr_array(column.to_numpy()[:, None])
        codes = np.unique(column.to_numpy(str), return_inverse=True)[1]
        return identity(codes.max() + 1)[codes]

    return scipy.sparse.hstack([features(frame[name]) for name in frame], "csr")


def targets(X, loss, seed=0):
    rng = np.random.default_rng(seed)
    z = X @ rng.normal(0, 0.3, (X.shape[1], 3 if loss == "softmax" else 1))
    return draw_targets(rng, loss, z - z.mean(axis=0))


@pytest.fixture
def small_blocks(monkeypatch):
    """Make some hundreds of features too many for a whole Hessian, and a dense reference quick."""
    monkeypatch.setattr(choice, "WIDEST", 110)
    monkeypatch.setattr(choice, "_WIDEST_WORKING_SET", 40)


@each_pair(
    loss=["squared", "logistic", "poisson", "gamma", "tweedie", "negative-binomial", "softmax"],
    penalty=[{"l2": 1e-3}, {"l2": 1e-4, "l1": 3e-4}],
    form=["table", "sparse"],
    is_weighted=[False, True],
)
def test_every_family_and_penalty_reaches_its_optimum(
    small_blocks, loss, penalty, form, is_weighted
):
    frame, X = clicks(3000, 90)
    weights = np.random.default_rng(0).exponential(size=3000) if is_weighted else None
    case = Case(X.toarray(), targets(X, loss), loss, weights, **penalty)
    more = {"dispersion": 1.0} if loss == "negative-binomial" else {}
    model = case.fit(lambda _: frame if form == "table" else X, **more)
    assert model.summary["hessian"] == "block-and-diagonal" and model.summary["converged"]
    assert distance(table_of(model), case.optimum(table_of(model))) < 1e-4


def test_dense_rows_under_bounds_get_a_block(small_blocks, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 150)) + rng.normal(size=(1000, 1))
    y = X @ rng.normal(0.5, 1, 150) + rng.normal(size=1000)
    lines = [f"{j + 1},0," for j in range(150)]
    (bounds := tmp_path / "bounds.csv").write_text("\n".join(["feature,lower,upper", *lines]))
    model = fit_arrays(X, y, Settings(bounds=bounds))
    assert model.summary["hessian"] == "block-and-diagonal" and model.summary["converged"]
    best = scipy.optimize.nnls(X - X.mean(axis=0), y - y.mean())[0]
    assert relative_error(model.coef, best) < 1e-4


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    frame, X = clicks(60_000, 8000)
    case = Case(X, targets(X, "logistic"), "logistic", l2=2e-5)
    return case, frame, prepare_arrays(frame, case.y, tmp_path_factory.mktemp("log") / "set")


def test_a_click_log_takes_few_rounds(log):
    case, frame, _ = log
    model = case.fit(lambda _: frame)
    assert model.summary["hessian"] == "block-and-diagonal" and model.summary["rounds"] <= 45
    # No curvature is below the ridge's, which bounds the distance from the optimum.
    slope = np.linalg.norm(case.gradient(table_of(model))[0, :-1])
    assert slope / case.l2 < 1e-4 * np.linalg.norm(model.coef)


@pytest.mark.slow
def test_the_block_is_the_same_kind_on_a_cluster_and_after_a_resume(log, tmp_path):
    case, frame, dataset = log
    settings = {"l2": case.l2, "stragglers": 1}
    whole = train_on(SimulatedTransport(4), dataset, tmp_path / "whole", **settings)
    assert whole.summary["hessian"] == "block-and-diagonal" and whole.summary["confirmed"]
    assert whole.summary["rounds"] <= 45
    assert distance(table_of(whole), table_of(case.fit(lambda _: frame))) < 1e-4
    train_on(SimulatedTransport(4), dataset, tmp_path / "run", max_iter=14, **settings)
    resumed = train_on(SimulatedTransport(4), dataset, tmp_path / "run", True, **settings)
    assert_array_equal(resumed.coef, whole.coef)


def test_rare_features_that_come_together_get_the_places_in_a_block(small_blocks, monkeypatch):
    rng = np.random.default_rng(0)
    X = random_sparse(rng, 20_000, 400, 0.006)
    twins = random_sparse(rng, 20_000, 20, 0.004)
    X = scipy.sparse.hstack([X, twins, twins], "csr")
    chosen, choose = [], BlockEstimator._choose_columns

    def note(self, theta):
        chosen.append(choose(self, theta))
        return chosen[-1]

    monkeypatch.setattr(BlockEstimator, "_choose_columns", note)
    fit_arrays(X, targets(X, "squared"), Settings(l2=1e-6))
    assert len(chosen[-1]) < 80 and np.isin(np.arange(400, 440), chosen[-1]).all()


def test_a_panel_without_a_penalty_has_the_slopes_of_least_squares():
    rng = np.random.default_rng(0)
    worker, year = np.divmod(np.arange(60_000), 5)
    firm = np.where(rng.random(60_000) < 0.2, rng.integers(0, 500, 60_000), worker % 500)
    effects = rng.normal(size=12_000)[worker] + rng.normal(size=500)[firm]
    columns = {"worker": worker, "firm": firm, "year": year}
    frame = pd.DataFrame({"x": effects + rng.normal(size=60_000)})
    frame = frame.assign(**{k: np.char.add("v", v.astype(str)) for k, v in columns.items()})
    y = 2 * frame.x + effects + year + rng.normal(size=60_000)
    model = fit_arrays(frame, y.to_numpy())
    assert model.summary["converged"] and model.summary["rounds"] <= 50
    lengths = np.sqrt(np.ravel((X := one_hot(frame)).power(2).sum(axis=0)))
    best = lsqr(X / lengths, y, atol=1e-12, btol=1e-12)[0] / lengths
    assert model.coef[0] == pytest.approx(best[0], rel=1e-7)
    assert relative_error(model.predict(frame), X @ best) < 1e-6
