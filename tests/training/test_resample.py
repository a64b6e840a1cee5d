"""`--resample`: a fresh sample in each round leads to the optimum of all rows."""

import numpy as np
import pytest

from mpi_jobs import read_rounds
from support import make_problem, relative_error, theta_of
from transports import train_on
from wgc_mpi import InputError, Settings, fit, fit_arrays
from wgc_mpi.engine.transports.simulated import SimulatedCosts, SimulatedTransport
from wgc_mpi.sketch.sampling import sample_strata

FRESH = {"rho": 5, "resample": True, "tol": 0}


def test_the_factors_have_a_mean_of_one_and_follow_the_mass():
    mass, rng = np.array([1, 2, 0, 3, 1, 0, 4.0]), np.random.default_rng(0)
    draws = np.array([sample_strata(mass, 3, rng) for _ in range(20_000)])
    assert draws.mean(axis=0) == pytest.approx(1.0 * (mass > 0), abs=0.06)
    assert (draws > 0).mean(axis=0) == pytest.approx(mass / np.resize([8, 3, 1], 7), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "loss", "penalty"),
    [
        ("gd", "squared", {"l1": 0.02}),
        ("nesterov", "squared", {"l1": 0.02}),
        ("nesterov", "logistic", {"l2": 0.01}),
        ("gd", "poisson", {}),
        ("nesterov", "softmax", {"l2": 0.01}),
    ],
)
def test_it_tends_to_the_optimum_of_all_rows(optimizer, loss, penalty):
    X, y = make_problem(loss, rows=1000)
    weights = 1 + np.arange(1000) % 3

    def fitted(**more):
        return fit_arrays(X, y, Settings(loss=loss, partitions=8, **penalty, **more), weights)

    best, fresh = fitted(), fitted(optimizer=optimizer, max_iter=1000, **FRESH)
    assert relative_error(fresh.coef, best.coef) < 0.2 * relative_error(
        fitted(rho=5).coef, best.coef
    )
    assert 0 < fresh.summary["objective"] - best.summary["objective"] < 5e-4
    assert fresh.summary["rows_processed"] / fresh.summary["rounds"] == pytest.approx(200, 0.02)


@pytest.mark.parametrize("code", ["reed-solomon", "binary", "staggered", "uncoded"])
def test_every_code_takes_the_same_steps_and_shares_them_evenly(regression, tmp_path, code):
    steps = FRESH | {"partitions": 6, "max_iter": 20}
    transport = SimulatedTransport(6, SimulatedCosts(1e-3))
    model = train_on(transport, regression, tmp_path, code=code, stragglers=1, **steps)
    assert relative_error(theta_of(model), theta_of(fit(regression, Settings(**steps)))) < 1e-10
    copies = 2 if code in ("reed-solomon", "binary") else 1
    assert all(float(row["round_seconds"]) < 0.021 * copies for row in read_rounds(tmp_path)[1:-1])


def test_only_a_round_on_all_rows_can_meet_the_tolerance(regression):
    model = fit(regression, Settings(**FRESH | {"tol": 0.03}))
    X, y = make_problem()
    slopes = X @ model.coef + model.intercept - y
    true = np.linalg.norm(np.append(slopes @ X, slopes.sum())) / len(y)
    assert model.summary["converged"] and model.summary["gradient_norm"] == pytest.approx(true)


def test_a_resume_goes_on_with_the_same_samples_and_only_with_the_flag(regression, tmp_path):
    settings = FRESH | {"optimizer": "nesterov", "tol": 1e-9}
    fit(regression, Settings(max_iter=47, **settings), out=tmp_path)
    with pytest.raises(InputError, match="was nesterov with resample=True"):
        fit(regression, Settings(**settings | {"resample": False}), out=tmp_path, resume=True)
    resumed = fit(regression, Settings(max_iter=70, **settings), out=tmp_path, resume=True)
    whole = fit(regression, Settings(max_iter=70, **settings))
    assert theta_of(resumed).tolist() == theta_of(whole).tolist()


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"rho": 1}, "above 1"),
        ({"optimizer": "lbfgs"}, "gd or nesterov"),
        ({"unweighted": True}, "bias"),
    ],
)
def test_what_it_excludes(more, words):
    with pytest.raises(InputError, match=words):
        Settings(**FRESH | more)
