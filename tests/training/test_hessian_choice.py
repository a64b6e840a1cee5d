"""The kind of Hessian follows from the data alone, whatever the cluster, and a fit names it."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import spsolve
from sklearn.linear_model import PoissonRegressor

from support import identity, relative_error
from transports import train_on
from wgc_mpi import load_model, prepare_arrays
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.fitting import training
from wgc_mpi.glm.families import stored_family
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.solvers.cost_model import CostModel
from wgc_mpi.solvers.curvature.base import Precision
from wgc_mpi.solvers.curvature.choice import all_columns, choose_estimator
from wgc_mpi.solvers.curvature.forecast import forecast_hessian


def nested_counts(groups, rows):
    """Return one-hot groups, as many subgroups within each and two numbers, with counts."""
    rng = np.random.default_rng(0)
    subgroup = rng.permutation(rows) % groups**2
    levels = [identity(groups)[subgroup // groups]]
    levels += [identity(groups**2)[subgroup]]
    X = scipy.sparse.hstack([*levels, scipy.sparse.csr_array(rng.normal(0, 1, (rows, 2)))], "csr")
    effects = np.concatenate([rng.normal(0, 0.5, groups), rng.normal(0, 0.3, groups**2 + 2)])
    return X, rng.poisson(np.exp(1 + X @ effects)) * 1.0


@pytest.fixture(scope="module")
def nested(tmp_path_factory):
    X, y = nested_counts(60, 40_000)
    return X, y, prepare_arrays(X, y, tmp_path_factory.mktemp("nested") / "set")


class Chosen(Exception):
    """Ends a fit once it has its problem, which is the argument."""


@pytest.mark.parametrize(
    ("workers", "scheme"),
    [
        (1, {}),
        (8, {"code": "reed-solomon", "stragglers": 2}),
        (16, {"code": "staggered", "stragglers": 3}),
        (100, {"code": "uncoded"}),
        (1000, {"code": "binary", "stragglers": 1}),
    ],
)
def test_any_cluster_gets_the_whole_hessian_and_errors(
    nested, tmp_path, monkeypatch, workers, scheme
):
    def stop(problem, *_):
        raise Chosen(problem)

    monkeypatch.setattr(training, "solve", stop)
    settings = {"loss": "poisson", "standard_errors": "robust", **scheme}
    with pytest.raises(Chosen) as stopped:
        train_on(SimulatedTransport(workers), nested[2], tmp_path / "run", **settings)
    (problem,) = stopped.value.args
    chosen = choose_estimator(problem, all_columns(problem), Precision.SINGLE)
    shape = CostModel(40_000, problem.costs.row_bytes, np.dtype(float), 3662, 1, is_sparse=True)
    assert problem.costs == shape and chosen.name == "exact"
    forecast = forecast_hessian(shape, problem.family, problem.penalty)
    assert forecast == ("exact", chosen.sum_bytes, 3662, None)


@pytest.mark.slow
def test_nested_levels_take_few_rounds_on_eight_workers(nested, tmp_path):
    X, y, dataset = nested
    model = train_on(SimulatedTransport(8), dataset, tmp_path / "run", loss="poisson", l2=1e-6)
    assert model.summary["hessian"] == "exact" and model.summary["rounds"] <= 30
    A, means = scipy.sparse.hstack([X, np.ones((len(y), 1))], "csr"), model.predict(X)
    ridge = scipy.sparse.diags_array(np.append(np.full(X.shape[1], 1e-6 * len(y)), 0))
    slope = A.T @ (means - y) + ridge @ np.append(model.coef, 0)
    step = spsolve((A.T @ A.multiply(means[:, None]) + ridge).tocsc(), slope)
    assert model.summary["converged"] and np.linalg.norm(step) < 1e-4 * np.linalg.norm(model.coef)


def test_a_simulated_worker_adds_up_many_sparse_rows(tmp_path):
    X, y = nested_counts(8, 12_000)
    dataset, settings = prepare_arrays(X, y, tmp_path / "set"), {"l2": 1e-4, "partitions": 1}
    model = train_on(SimulatedTransport(1), dataset, tmp_path / "run", loss="poisson", **settings)
    best = PoissonRegressor(alpha=1e-4, solver="newton-cholesky", tol=1e-10).fit(X, y)
    assert model.summary["rounds"] <= 20 and relative_error(model.coef, best.coef_) < 1e-4


@pytest.mark.parametrize(
    ("rows", "width", "outputs", "entries", "l1", "name", "numbers"),
    [
        (1000, 100, 1, None, 0, "exact", 101**2),
        (10**9, 5000, 1, None, 0, "sketched", 5001**2 / 2),
        (500, 20_000, 1, None, 0, "whole-rank", 500 * 20_001),
        (10**5, 200, 100, None, 0, "class-blocks", 100 * 201**2),
        (10**6, 10**6, 1, 30, 1e-4, "exact", 6000**2 / 2),
    ],
)
def test_a_forecast_needs_only_a_shape(rows, width, outputs, entries, l1, name, numbers):
    row_bytes = 12 * entries + 16 if entries else 8 * width
    costs = CostModel(rows, row_bytes, np.dtype(float), width, outputs, bool(entries))
    family = stored_family("softmax" if outputs > 1 else "logistic", {})
    forecast = forecast_hessian(costs, family, Penalty(1e-4, l1))
    assert forecast.name == name and forecast.sum_bytes == pytest.approx(8 * numbers, rel=0.06)
    assert bool(forecast.why_rough) == (name == "class-blocks")


@pytest.mark.parametrize(
    ("width", "optimizer", "reason"),
    [
        (20, "newton", None),
        (20, "gd", None),
        (11_000, "newton", "up to 10240 parameters, not 11001"),
        (4000, "lbfgs", "up to 3000 parameters, not 4001"),
    ],
)
def test_a_fit_says_once_why_its_hessian_is_rough(wgc, tmp_path, width, optimizer, reason):
    rng = np.random.default_rng(0)
    X = identity(width)[np.arange(12_000) % width]
    dataset = prepare_arrays(X, rng.standard_normal(12_000), tmp_path / "set")
    flags = "--l2", 0.01, "--optimizer", optimizer, "--max-iter", 3, "--out", tmp_path / "run"
    lines = wgc("train", dataset, *flags).output.splitlines()
    notices = [line for line in lines if line.startswith("hessian:")]
    kind = load_model(tmp_path / "run").summary["hessian"]
    if reason:
        (notice,) = notices
        assert notice.startswith(f"hessian: {kind}, which is rough") and notice.endswith(reason)
    else:
        assert not notices and kind == {"newton": "exact", "gd": None}[optimizer]
