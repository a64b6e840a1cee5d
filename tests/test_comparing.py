"""Saved models, runs side by side, and the page's account of a model term by term."""

import re

import numpy as np
import pandas as pd
import patsy
import pytest

from formulas.formula_helpers import fit_terms, make_table, new_rows, reference
from wgc_mpi import InputError, Settings, fit, fit_arrays, load_model, prepare_arrays
from wgc_mpi.fitting import term_checks
from wgc_mpi.reporting import term_charts
from wgc_mpi.reporting.term_section import term_panes

TERMS = "bs(x, df=5) + C(size, ref='medium') + log(u) + x:g"


@pytest.fixture(scope="module")
def table():
    return make_table().assign(later=np.arange(3000) % 3 == 0)


@pytest.fixture(scope="module")
def model(table):
    return fit_terms(TERMS, table, {"test_column": "later"}, standard_errors="classical")


def test_a_saved_model_serves_every_command(model, table, tmp_path, wgc):
    model.save(run := tmp_path / "model")
    loaded = load_model(run)
    assert loaded.predict(new_rows()).tolist() == model.predict(new_rows()).tolist()
    assert loaded.summary == model.summary
    assert len(pd.read_csv(run / "coefficients.csv")) == len(model.coef) + 1
    assert f"formula: y ~ {TERMS}" in wgc("info", run).output
    assert wgc("report", run, "--out", tmp_path / "page.html").status == 0
    assert "Term by term" in (page := (tmp_path / "page.html").read_text())
    assert "Round times" not in page
    with pytest.raises(InputError, match="overwrite=True"):
        model.save(run)
    fit(prepare_arrays(table[["x"]], table.y, tmp_path / "set"), out=run, overwrite=True)
    model.save(run, overwrite=True)
    assert {path.name for path in run.iterdir()} == {"model.h5", "coefficients.csv", "summary.json"}


def test_runs_stand_side_by_side(model, table, tmp_path, wgc):
    model.save(tmp_path / "curved")
    dataset = prepare_arrays(table, "y", tmp_path / "set", exposure="years", test_column="later")
    flat = fit(dataset, Settings(formula="y ~ x + size"), out=tmp_path / "flat")
    runs = tmp_path / "curved", tmp_path / "flat"
    printed = wgc("info", *runs).output
    rows = {cells[0]: cells[1:] for cells in map(re.compile("  +").split, printed.splitlines())}
    assert "flat: y ~ x + size" in printed and "warning" not in printed
    assert rows["AIC"] == [f"{each.summary['aic']:.2f}" for each in (model, flat)]
    assert rows["test Gini"] == [f"{m.summary['test_metrics']['gini']:.6g}" for m in (model, flat)]
    large = [float(rows["size=large"][j]) for j in (0, 2)]
    assert large == pytest.approx([model.coef[7], flat.coef[3]], rel=1e-4)
    assert wgc("report", *runs, "--out", tmp_path / "page.html").status == 0
    page = (tmp_path / "page.html").read_text()
    assert "The models side by side" in page and "y ~ x + size" in page and "Take care" not in page


def test_other_test_rows_are_pointed_out(table, tmp_path, wgc):
    table.assign(y=1).drop(columns="town").to_csv(path := tmp_path / "rows.csv", index=False)
    for seed in (0, 1):
        flags = ("--loss", "poisson", "--test-rows", 500, "--seed", seed)
        wgc("train", path, *flags, "--out", tmp_path / str(seed))
    runs = tmp_path / "0", tmp_path / "1"
    assert "warning: the test rows of 0 and 1 differ" in wgc("info", *runs).output
    wgc("report", *runs, "--out", tmp_path / "page.html")
    assert "the test rows of 0 and 1 differ" in (tmp_path / "page.html").read_text()
    assert "is not a run" in wgc("info", runs[0], tmp_path).output


def test_observed_and_expected_by_level_and_along_a_spline(model, table):
    test = table[table.later].assign(mean=lambda rows: model.predict(rows))
    checks = {check["term"]: check for check in model.summary["term_checks"]["terms"]}
    sums = test.groupby("size", observed=True)[["y", "mean", "years"]].sum()
    for group, size in zip(checks["size"]["groups"], ["medium", "small", "large"], strict=True):
        expected = sums.loc[size, ["y", "mean"]] / sums.years[size]
        assert [group["observed"], group["expected"]] == pytest.approx(expected.tolist())
    groups, ends = checks["bs(x)"]["groups"], table.x[~table.later].agg(["min", "max"])
    parts = np.split(test.x.argsort().to_numpy(), np.cumsum([g["rows"] for g in groups])[:-1])
    assert len(groups) == 12
    for group, rows in zip(groups, (test.iloc[part] for part in parts), strict=True):
        assert group["place"] == pytest.approx(np.average(rows.x.clip(*ends), weights=rows.years))
        assert group["observed"] == pytest.approx(rows.y.sum() / rows.years.sum())


def test_many_rows_are_thinned_and_many_levels_cut_short(table, monkeypatch):
    monkeypatch.setattr(term_checks, "_MOST_VALUES", 1500)
    model = fit_terms("town + x", table)
    checked = model.summary["term_checks"]
    assert (checked["rows"], checked["step"]) == ("training", 4)
    assert sum(group["rows"] for group in checked["terms"][1]["groups"]) == pytest.approx(
        750, abs=9
    )
    page = "".join(term_panes(model))
    assert "169 rarer ones" in page  # than the 40 commonest and the reference
    assert "one in 4 of the training rows" in page


def test_levels_are_relativities_in_their_order(model):
    row = r'title="(\w+)">\w+</th><td>([\d.]+)<small class="cramped">([^<]+)'
    found = re.findall(row, term_panes(model)[1])
    assert [name for name, *_ in found] == ["small", "medium", "large"]
    assert [float(v) for _, v, _ in found] == pytest.approx(np.exp(model.coef[5:8]), abs=1e-3)
    assert found[1][2] == "reference"


def test_a_splines_band_is_that_of_statsmodels(table, monkeypatch):
    drawn = []
    monkeypatch.setattr(term_charts, "curve", lambda *arguments: drawn.extend(arguments) or "")
    term_panes(fit_terms("bs(x, df=5)", table, standard_errors="classical"))
    (x, effects, reach, is_ratio), best = drawn, reference("bs(x, df=5)", table)
    spline = patsy.dmatrix("bs(x, df=5)", table)
    basis = patsy.dmatrix(spline.design_info, {"x": x}) - spline.mean(axis=0)
    expected = best.t_test(np.asarray(basis))
    assert is_ratio
    np.testing.assert_allclose(effects, expected.effect, atol=1e-6)
    np.testing.assert_allclose(reach, 1.959964 * expected.sd, rtol=1e-5)


@pytest.mark.parametrize("target", ["y", "g"])
def test_names_stay_text(table, tmp_path, wgc, target):
    evil = "<script>\x1b[2J"
    rows = table.assign(**{"<b>": table["size"].astype(str) + evil})
    for name in "ab":
        formula = f"{target} ~ `<b>` * x + bs(u, df=4)"
        fit_arrays(rows, None, Settings(formula=formula)).save(tmp_path / name)
    runs = tmp_path / "a", tmp_path / "b"
    assert "\x1b" not in wgc("info", *runs).output
    assert wgc("report", *runs, "--out", tmp_path / "page.html").status == 0
    page = (tmp_path / "page.html").read_text()
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page
