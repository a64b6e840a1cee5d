"""Each kind of term against statsmodels, and the rules for levels, references and ranges."""

import pickle
import zlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from formulas.formula_helpers import (
    SIZES,
    TERMS,
    assert_predicts_as,
    coefficients,
    fit_terms,
    make_table,
    new_rows,
    reference,
)
from wgc_mpi import InputError, Settings, fit_arrays, load_model
from wgc_mpi.design.formula import quantiles
from wgc_mpi.design.formula.numerics import Spline


@pytest.fixture(scope="module")
def table():
    return make_table()


@pytest.mark.parametrize("terms", TERMS)
def test_new_rows_and_the_aic_are_those_of_statsmodels(table, terms, tmp_path):
    fit_terms(terms, table).save(tmp_path)
    model, best = pickle.loads(pickle.dumps(load_model(tmp_path))), reference(TERMS[terms], table)
    assert_predicts_as(model, best)
    assert model.summary["aic"] == pytest.approx(best.aic, rel=1e-9)


def test_coefficients_and_errors_are_measured_against_the_references(table):
    model = fit_terms("C(g, ref='b') * size + x", table, standard_errors="classical")
    best = reference("C(g, Treatment('b')) * size + x", table)
    names = ["intercept", "g=a", "g=c", "size=medium", "size=large"]
    names += ["g:size=a:medium", "g:size=c:medium", "g:size=a:large", "g:size=c:large", "x"]
    for column, expected in (("coef", best.params), ("std_error", best.bse)):
        found = coefficients(model, column)
        np.testing.assert_allclose([found[name] for name in names], expected, rtol=1e-6)
    named = model.summary["standard_errors"]
    assert set(named["reference_levels"]) == coefficients(model).keys() - set(names)
    assert named["aliased_features"] == []


def test_a_penalty_treats_all_levels_alike_unless_a_reference_is_named(table):
    plain = fit_arrays(
        table[["x", "g", "years", "y"]], "y", Settings(l2=0.1, tol=1e-11), exposure="years"
    )
    assert coefficients(fit_terms("x + g", table, l2=0.1)) == pytest.approx(coefficients(plain))
    named = coefficients(fit_terms("x + C(g, ref=c)", table, l2=0.1))
    assert named["g=c"] == 0 and named["g=a"] != 0


def test_levels_come_in_the_declared_order_and_numbers_by_their_values(table):
    model = fit_terms("size + C(code) + word", table.assign(word=table.code.astype(str)), l2=1)
    codes = [f"{name}={code}" for name in ("code", "word") for code in (2, 7, 10)]
    assert model.feature_names == [f"size={size}" for size in SIZES] + codes


@pytest.mark.parametrize("kind", ["parquet", "feather", "arff"])
def test_a_file_and_its_dataset_keep_the_declared_order(table, tmp_path, wgc, kind):
    path, part = tmp_path / f"rows.{kind}", table[["size", "y"]]
    if kind == "arff":
        head = "@relation r\n@attribute size {small, 'medium',large}\n@attribute y real\n@data\n"
        path.write_text(head + part.to_csv(header=False, index=False))
    else:
        getattr(part, f"to_{kind}")(path)
    assert wgc("prepare", path, "--out", tmp_path / "set").status == 0
    for source in (path, tmp_path / "set"):
        wgc("train", source, "--formula", "y ~ size", "--overwrite", "--out", tmp_path / "run")
        assert load_model(tmp_path / "run").feature_names == [f"size={size}" for size in SIZES]


def test_beyond_the_range_of_training_a_spline_and_bins_are_flat(table):
    model = fit_terms("bs(x, df=5) + cut(u, [0, 1, 2, 5, 9])", table)
    ends = pd.DataFrame({"x": [table.x.min(), table.x.max()], "u": [0.7, 2.5], "years": 1})
    beyond = ends.assign(x=[-50, 50], u=[-3, 20])
    assert model.predict(beyond).tolist() == model.predict(ends).tolist()
    assert model.feature_names[5:] == ["cut(u)=(0, 1]", "cut(u)=(1, 2]", "cut(u)=(2, 5]"]


def test_a_bin_includes_its_upper_edge(table):
    assert_predicts_as(fit_terms("cut(code, [7])", table), reference("I(code > 7)", table))


def test_knots_that_fall_on_an_end_are_left_out(table):
    table = table.assign(x=table.x.clip(0.3))
    new = new_rows().assign(x=lambda rows: rows.x.clip(0.3))
    model = fit_terms("bs(x, df=6)", table)
    assert len(model.coef) == 4
    assert_predicts_as(model, reference("bs(x, df=6)", table), new)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 9), max_size=6))
def test_the_basis_is_scipys(inner):
    knots, x = [0, *sorted(inner), 10], np.linspace(0, 10, 41)
    spline = Spline("", "", "x", knots)
    expected = BSpline.design_matrix(x, [0, 0, 0, *knots, 10, 10, 10], 3).toarray()[:, 1:]
    np.testing.assert_allclose(spline.basis(x), expected, atol=1e-14)
    slopes, origin = spline.inverse()
    np.testing.assert_allclose(expected @ slopes + origin, x, atol=1e-13)


@pytest.mark.parametrize("cells", [2, 16, 1 << 16])
@pytest.mark.parametrize("kind", ["normal", "ties", "wild"])
def test_quantiles_are_exact_however_the_rows_are_split(monkeypatch, cells, kind):
    monkeypatch.setattr(quantiles, "_CELLS", cells)
    values = np.random.default_rng(0).normal(size=1001)
    values = {"normal": values, "ties": values.round(), "wild": values * 10.0 ** (40 * values)}[
        kind
    ]
    shares = np.linspace(0, 1, 8).tolist()
    for parts in (1, 7):
        search = quantiles.QuantileSearch(shares)
        while search.is_open:
            tallies = zip(*map(search.tally, np.array_split(values, parts)), strict=True)
            search = search.narrowed([sum(rest, first) for first, *rest in tallies])
        np.testing.assert_allclose(search.quantiles(), np.quantile(values, shares), rtol=1e-12)


def test_hashing_takes_new_values_and_stores_none(table, tmp_path, capsys):
    def bucket(words):
        return [zlib.crc32(word.encode()) % 16 for word in words]

    model = fit_terms("hash(town, 16) + g", table, {"min_count": 50})
    new = new_rows().assign(town=lambda rows: "new" + rows.town)
    best = reference("C(bucket) + g", table.assign(bucket=bucket(table.town)))
    assert_predicts_as(model, best, new.assign(bucket=bucket(new.town)))
    assert "never saw" not in capsys.readouterr().err
    model.save(tmp_path)
    assert b"t209" not in (tmp_path / "model.h5").read_bytes()


def test_unseen_levels_and_cells_are_counted(table, capsys):
    model = fit_terms("g * size + C(code)", table[(table.g != "c") | (table["size"] != "large")])
    new = pd.DataFrame({"g": ["z", "z", "c", "a"], "size": "large", "code": [2, 2, 2, 3]})
    found = model.predict(new.assign(years=1))
    assert found[0] == found[3]  # Both are taken for the references.
    warnings = capsys.readouterr().err
    assert "in 2 rows, column 'g' has values that training never saw" in warnings
    assert "in 1 row, column 'g:size'" in warnings and "'c:large'" in warnings
    assert "in 1 row, column 'code'" in warnings and "'3'" in warnings


def test_gaps_in_text_are_a_level_and_gaps_in_numbers_are_filled_first(table):
    gappy = table.assign(g=table.g.where(table.code != 7), u=table.u.where(table.x > -1))
    model = fit_terms("g + log(u)", gappy, {"missing": "mean"})
    assert "g=(missing)" in model.feature_names
    filled = gappy.fillna({"g": "none", "u": gappy.u.mean()})
    expected = reference("g + np.log(u)", filled).fittedvalues
    for rows in (gappy, gappy.fillna({"g": "NA"})):
        np.testing.assert_allclose(model.predict(rows), expected, rtol=1e-6)


def test_rare_and_new_levels_share_the_pool(table):
    rare = table.assign(g=table.g.where(table.index >= 60, table.town))
    model = fit_terms("g * x", rare, {"min_count": 10})
    best = reference("g * x", rare.assign(g=rare.g.where(rare.index >= 60, "other")))
    assert_predicts_as(model, best, new_rows().assign(g="other"))


def test_columns_that_the_formula_does_not_use_are_not_read(table):
    messy = table.assign(id=[f"p{row}" for row in table.index], gaps=np.nan, odd=[[{}]] * 3000)
    for terms in ("x + g", ". - id - gaps - odd - u - size - code - town"):
        model = fit_terms(terms, messy)
        assert_predicts_as(model, reference("x + g", table), new_rows()[["x", "g", "years"]])


def test_odd_names(table):
    names = {"x": "a", "u": "a b", "g": "class", "code": "Sepal.Länge", "y": "claims: all"}
    formula = "`claims: all` ~ I(`a` * `a b`) + C(class) + log(Sepal.Länge)"
    model = fit_arrays(table.rename(columns=names), None, Settings(formula=formula))
    features = np.column_stack([table.x * table.u, table.g == "b", table.g == "c"])
    best = sm.OLS(table.y, sm.add_constant(np.c_[features, np.log(table.code)])).fit()
    np.testing.assert_allclose(model.predict(table.rename(columns=names)), best.fittedvalues)
    assert model.feature_names[0] == "I(a * `a b`)"


def test_a_side_column_may_be_a_feature_too(table):
    given = {"cluster": "code", "weights": "u"}
    model = fit_terms("log(years) + code + u", table, given, standard_errors="cluster")
    features = sm.add_constant(np.column_stack([np.log(table.years), table.code, table.u]))
    best = sm.GLM(
        table.y, features, sm.families.Poisson(), exposure=table.years, var_weights=table.u
    ).fit(tol=1e-13)
    np.testing.assert_allclose(model.predict(table), best.fittedvalues, rtol=1e-6)
    assert model.summary["standard_errors"]["clusters"] == {"code": 3}


def test_absorbed_effects_beside_terms(table):
    terms = "bs(x, df=4) + C(g, ref='c') + town"
    model = fit_terms(terms, table, absorb=["town"], standard_errors="classical")
    best = reference("bs(x, df=4) + C(g, Treatment('c')) + town", table)
    assert_predicts_as(model, best)
    error = best.bse["C(g, Treatment('c'))[T.a]"]
    assert coefficients(model, "std_error")["g=a"] == pytest.approx(error, rel=1e-5)
    assert model.summary["absorbed"]["reference_levels"] == ["g=c"]
    assert model.summary["aic"] == pytest.approx(best.aic)


def test_softmax_and_vectors(table):
    rows = pa.table({"y": table.g, "v": table[["x", "u"]].to_numpy().tolist(), "s": table["size"]})
    model = fit_arrays(rows, None, Settings(formula="y ~ v * s", tol=1e-11))
    dummies = pd.get_dummies(table["size"], dtype=float).to_numpy()
    features = np.hstack([dummies * table[[name]].to_numpy() for name in "xu"] + [dummies])
    best = sm.MNLogit(table.g, features).fit(disp=0)
    np.testing.assert_allclose(model.predict_proba(rows), best.predict(features), rtol=1e-6)
    assert model.summary["aic"] == pytest.approx(best.aic)


def test_bounds_and_factors_name_terms(table, tmp_path):
    terms = "bs(x, df=4) + C(g, ref='b') + u * size"
    bounds = {"bs(x,df=4)": (0, 0), 'C(g, ref="b")': (0.1, None), "g=c": (None, -1)}
    free = {"size:u": 0, "u": 0.0}
    found = coefficients(fit_terms(terms, table, bounds=bounds, l1=9, penalty_factors=free))
    assert [found[f"g={level}"] for level in "abc"] == [0.1, 0, -1]
    assert not any(found[f"bs(x)[{j}]"] for j in range(4))
    assert found["size=large"] == 0 and found["u:size[large]"] != 0
    (file := tmp_path / "bounds.csv").write_text('feature,lower,upper\n"bs(x, df=4)",0,0\n')
    assert_predicts_as(fit_terms("bs(x, df=4) + g", table, bounds=file), reference("g", table))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"bounds": {"xx": (0, 1)}}, "no feature 'xx'; did you mean 'x'"),
        ({"bounds": {"x": 1}}, "must have a pair"),
        ({"bounds": {"x": (2, 1)}}, "lower bound 2 is above"),
        ({"penalty_factors": {"x": "1"}}, "must have a number for 'x'"),
        ({"penalty_factors": {"x": -1}}, "at least 0"),
    ],
)
def test_bad_mappings(table, given, words):
    with pytest.raises(InputError, match=words):
        fit_terms("x", table, **given)


@pytest.mark.parametrize("is_file", [False, True])
def test_polars_declares_an_order_only_with_an_enum(tmp_path, wgc, is_file):
    pl = pytest.importorskip("polars")
    table = make_table(200).sort_values("g", ascending=False)
    frame = pl.DataFrame({name: table[name].tolist() for name in ("y", "g", "size")})
    frame = frame.cast({"g": pl.Categorical, "size": pl.Enum(SIZES)})
    if is_file:
        frame.write_parquet(path := tmp_path / "rows.parquet")
        wgc("train", path, "--formula", "y ~ g + size", "--out", tmp_path / "run")
        model = load_model(tmp_path / "run")
    else:
        model = fit_arrays(frame, None, Settings(formula="y ~ g + size"))
    assert model.feature_names == ["g=a", "g=b", "g=c", *(f"size={size}" for size in SIZES)]


@pytest.mark.parametrize("terms", ["cut(u, [1.1, 2.2])", "C(clip(u, 1, 2), ref=1.1)", "u + C(u):x"])
@pytest.mark.parametrize("is_flagged", [False, True])
def test_float32_moves_no_row_to_another_level(terms, is_flagged):
    table = make_table()[["y", "u", "x", "years"]].round(1)
    narrow = (table, {"dtype": "float32"}) if is_flagged else (table.astype("float32"),)
    model, expected = fit_terms(terms, *narrow), fit_terms(terms, table)
    assert model.feature_names == expected.feature_names
    np.testing.assert_allclose(model.predict(table), expected.predict(table), rtol=1e-5)
