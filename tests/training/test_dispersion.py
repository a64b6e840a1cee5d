"""An estimated dispersion together with separation, a resume and a search."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm

from wgc_mpi import Settings, StoppedEarly, fit, fit_arrays, prepare_arrays
from wgc_mpi.fitting.recorder import Recorder

ESTIMATED = Settings(loss="negative-binomial")


def draw_counts(rng, mean, dispersion):
    return 1.0 * rng.negative_binomial(1 / dispersion, 1 / (1 + dispersion * mean))


def likeliest(X, y, near):
    """Return the coefficients, the intercept and the dispersion that statsmodels finds."""
    peer = sm.NegativeBinomial(y, np.c_[X, np.ones(len(y))])
    return peer.fit(near * 1.001, "newton", disp=False, tol=1e-13).params


def wide_counts(rows, width):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(rows + 2000, width))
    mean = np.exp(2 + X[:, :2] @ [0.8, -0.6])
    return X, draw_counts(rng, mean, 0.4), mean


@pytest.mark.parametrize("dispersion", [None, 3.0])
@pytest.mark.parametrize("form", ["text", "sparse", "difference"])
def test_separation_is_found_however_far_the_first_steps_go(form, dispersion):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x, level = rng.normal(size=200), rng.integers(3, size=200)
        y = draw_counts(rng, np.exp(4 + x), 3) * (level < 2)
        X = {
            "text": pd.DataFrame({"x": x, "g": np.array(list("uvw"))[level]}),
            "sparse": scipy.sparse.csr_array(np.c_[x, level == 2]),
            "difference": np.c_[x, x + (level == 2)],
        }[form]
        model = fit_arrays(X, y, replace(ESTIMATED, dispersion=dispersion))
        assert model.summary["stop_reason"] == "separation"


def test_under_separation_the_dispersion_is_that_of_the_other_rows():
    rng = np.random.default_rng(0)
    x, is_open = rng.normal(size=400), np.arange(400) % 5 > 0
    y = draw_counts(rng, np.exp(1 + x), 0.5) * is_open
    found = fit_arrays(np.c_[x, ~is_open], y, ESTIMATED).summary["dispersion"]
    assert found == pytest.approx(likeliest(x[is_open], y[is_open], np.r_[1, 1, 0.5])[-1], 1e-4)


def test_a_resume_with_a_tighter_tolerance_estimates_it_again(tmp_path):
    X, y, _ = wide_counts(0, 12)
    dataset, run = prepare_arrays(X[:40], y[:40], tmp_path / "set"), tmp_path / "run"
    loose = fit(dataset, replace(ESTIMATED, tol=0.1), out=run)
    tight = fit(dataset, replace(ESTIMATED, tol=1e-10), out=run, resume=True)
    found = np.r_[tight.coef, tight.intercept, tight.summary["dispersion"]]
    np.testing.assert_allclose(found, best := likeliest(X[:40], y[:40], found), rtol=2e-7)
    assert loose.summary["dispersion"] != pytest.approx(best[-1], rel=2e-6)


@pytest.mark.parametrize(("rows", "width"), [(60, 200), (100, 90)])
def test_a_search_on_wide_counts_does_not_take_them_for_poissons(rows, width):
    X, y, mean = wide_counts(rows, width)
    model = fit_arrays(X[:rows], y[:rows], replace(ESTIMATED, l1="auto"))
    family = sm.families.NegativeBinomial(alpha=0.4)
    truth, found, constant = (
        family.deviance(y[rows:], mu)
        for mu in (mean[rows:], model.predict(X[rows:]), np.full(2000, y[:rows].mean()))
    )
    assert found - truth < 0.5 * (constant - truth)
    assert 0.15 < model.summary["dispersion"] < 1
    # Under a dispersion that suits the rows, the mean deviance is about 1.
    assert 0.35 < min(row["validation_loss"] for row in model.summary["path"]) < 0.85


def test_a_run_that_was_stopped_in_the_first_guess_still_checks_its_search(tmp_path, monkeypatch):
    X, y, _ = wide_counts(60, 200)
    dataset, given = prepare_arrays(X[:60], y[:60], tmp_path / "set"), replace(ESTIMATED, l1="auto")

    def stop(_):
        raise StoppedEarly("stopped")

    with monkeypatch.context() as patch, pytest.raises(StoppedEarly, match="resume"):
        patch.setattr(Recorder, "save_if_due", stop)
        fit(dataset, given, out=tmp_path / "run")
    resumed, whole = fit(dataset, given, out=tmp_path / "run", resume=True), fit(dataset, given)
    found, expected = (pd.DataFrame(m.summary["path"]).validation_loss for m in (resumed, whole))
    np.testing.assert_allclose(found, expected, rtol=1e-6)
