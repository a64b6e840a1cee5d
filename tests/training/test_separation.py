"""Separation is reported where a linear program finds it, and only there."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from mpi_jobs import read_summary
from reference import Case, draw_targets


def overlapping(loss, rows=800, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.standard_normal((rows, 3)), rng.random((rows, 2)) < 0.06])
    effects = rng.normal(0, 0.5, (5, 3 if loss == "softmax" else 1))
    return Case(X, draw_targets(rng, loss, X @ effects), loss)


@pytest.mark.parametrize("loss", ["logistic", "softmax", "poisson"])
@pytest.mark.parametrize("optimizer", ["newton", "lbfgs"])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_flag_with_one_outcome_is_named(loss, optimizer, scale, capsys):
    case = overlapping(loss)
    case = case.but(X=case.X * [1, 1, 1, 1, scale], y=np.where(case.X[:, 4], 0, case.y))
    summary = case.fit(optimizer=optimizer).summary
    assert (summary["converged"], summary["stop_reason"]) == (False, "separation")
    assert summary["separating_features"] == ["feature 5"]
    assert "separable" in (said := capsys.readouterr().err) and "by feature 5." in said
    assert case.but(l2=1e-4).fit().summary["converged"] and not capsys.readouterr().err


def test_features_that_separate_only_together_are_both_named():
    case = overlapping("logistic")
    X = case.X.copy()
    X[:, 4] = X[:, 0] + X[:, 4]
    summary = case.but(X=X, y=np.where(case.X[:, 4], 1, case.y)).fit().summary
    assert sorted(summary["separating_features"]) == ["feature 1", "feature 5"]


def test_the_other_coefficients_are_those_of_the_other_rows():
    case = overlapping("logistic")
    flagged = case.X[:, 4] == 1
    model = case.but(y=np.where(flagged, 1, case.y)).fit()
    rest = Case(case.X[~flagged, :4], case.y[~flagged], "logistic")
    np.testing.assert_allclose(model.coef[:4], rest.optimum(np.zeros((1, 5)))[0, :4], 1e-4)


def test_a_level_of_a_text_column_is_named_alone(wgc, tmp_path):
    rng, case = np.random.default_rng(0), overlapping("logistic")
    town = rng.choice(["Ayr", "Bude", "Cork", "Deal"], len(case.y))
    table = pd.DataFrame(
        {"x": case.X[:, 0], "town": town, "y": np.where(town == "Cork", 1, case.y)}
    )
    table.to_csv(tmp_path / "table.csv", index=False)
    job = wgc("train", tmp_path / "table.csv", "--out", tmp_path / "run")
    assert job.status == 0 and "separable at least in part, by town=Cork." in job.output
    assert read_summary(tmp_path / "run")["separating_features"] == ["town=Cork"]
    assert "stopped for separation" in wgc("info", tmp_path / "run").output


@pytest.mark.parametrize("loss", ["logistic", "softmax", "poisson"])
def test_small_sets_are_judged_as_a_linear_program_judges_them(loss):
    verdicts = []
    for seed in range(25):
        case = overlapping(loss, 60, seed)
        summary = case.fit().summary
        verdicts.append(case.is_separable())
        assert verdicts[-1] == (summary["stop_reason"] == "separation") != summary["converged"], (
            seed
        )
    assert 0 < sum(verdicts) < len(verdicts)


@pytest.mark.parametrize("optimizer", ["newton", "lbfgs", "gd"])
def test_rare_events_that_overlap_get_no_warning(optimizer, capsys):
    X = np.random.default_rng(0).standard_normal((30_000, 3))
    X[:6, 0] += 1.5
    model = Case(X, (np.arange(len(X)) < 6) * 1.0, "logistic").fit(optimizer=optimizer, max_iter=50)
    assert model.summary["separating_features"] is None and "separa" not in capsys.readouterr().err


def test_one_pair_out_of_order_is_enough_for_an_optimum():
    x = np.linspace(-1, 1, 2000)
    y = (x > 0) * 1.0
    y[999], y[1000] = 1, 0
    assert Case(x[:, None], y, "logistic").fit().summary["converged"]


def test_rare_words_in_data_too_wide_for_a_hessian():
    rng = np.random.default_rng(0)
    words = (30_000 * rng.random(40_000) ** 3).astype(int)
    X = scipy.sparse.csr_array((np.ones(40_000), (np.arange(40_000) // 2, words)), (20_000, 30_000))
    y = (rng.random(20_000) < 0.5) * 1.0
    summary = Case(X, y, "logistic").fit().summary
    assert summary["stop_reason"] == "separation"
    for name in summary["separating_features"][:20]:
        assert len(set(y[X[:, [int(name.split()[1]) - 1]].nonzero()[0]])) == 1


def test_counts_that_are_all_zero_have_no_intercept_even_with_a_penalty(capsys):
    case = overlapping("poisson")
    assert case.but(y=0 * case.y, l2=0.1).fit().summary["stop_reason"] == "separation"
    assert "every target is 0" in capsys.readouterr().err
