"""A faulty formula gets an error that points at its fault, and none is ever run as code."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from formulas.formula_helpers import fit_terms, make_table
from wgc_mpi import InputError, Settings, fit, fit_arrays, prepare_arrays

TABLE = make_table(60).drop(columns="town")
FAULTS = {
    "y ~ x + log(yaers)": "in log(yaers): there is no column 'yaers'; did you mean 'years'?",
    "y ~ . - cdoe": "did you mean 'code'?",
    "y ~ lgo(u)": "in lgo(u): there is no function lgo; did you mean log?",
    "y ~ np.log(u)": "did you mean log?",
    "y ~ log(g)": "in log(g): 'g' holds text",
    "y ~ log(bs(x, df=4))": "bs cannot stand within another function",
    "y ~ bs(x)": "write it as bs(x, df=N)",
    "y ~ bs(x, df=2)": "write it as bs(x, df=N)",
    "y ~ bs(x, df=4, degree=2)": "write it as bs(x, df=N)",
    "y ~ bs(u, knots=[9])": "the knot 9 lies outside",
    "y ~ bs(0 * u, df=4)": "the training rows go from 0 to 0",
    "y ~ cut(x, [2, 1])": "rising numbers",
    "y ~ cut(x, 5)": "rising numbers",
    "y ~ clip(x, 2, 1)": "lo at most hi",
    "y ~ hash(g, 0)": "N from 1",
    "y ~ C(g, ref='d')": "no training row has the level 'd'; they have 'a', 'b', 'c'",
    "y ~ C(g, ref='a') + C(g, ref='b'):x": "has chosen another reference",
    "y ~ I(x > 1)": "cut makes bins",
    "y ~ I(x^2)": "as in I(x**2) or I(x / y)\n  y ~ I(x^2)\n         ^",
    "y ~ x**2": "as in I(x**2)",
    "y ~ x / u": "as in I(x**2)",
    "y ~ x | g": "'|' is out of place",
    "y ~ x +": "\n  y ~ x +\n        ^",
    "y ~ log(u": "y ~ log(u\n      ^",
    "y ~ `x": "is out of place",
    "y ~ x u": "Missing operator",
    "y ~ 2:x": "it uses no column",
    "log(y) ~ x": "the left of ~ must be one column",
    "y + x ~ u": "the left of ~ must be one column",
    "y ~ x + log1p(y)": "the target 'y' cannot also be a feature",
    "y ~ 1": "a feature",
    "y ~ log(x)": "the term log(x) is not a number",
}


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return prepare_arrays(TABLE, "y", tmp_path_factory.mktemp("formula") / "set")


@pytest.mark.parametrize("formula", FAULTS)
def test_a_table_and_its_dataset_say_the_same(dataset, formula):
    for attempt in (lambda s: fit_arrays(TABLE, None, s), lambda s: fit(dataset, s)):
        with pytest.raises(InputError) as refusal:
            attempt(Settings(formula=formula))
        assert FAULTS[formula] in str(refusal.value)


@pytest.mark.parametrize(
    "code",
    [
        "I(open('{}', 'w'))",
        "I(x + __import__('pathlib').Path('{}').touch())",
        "C(g, ref=open('{}', 'w'))",
        "{{open('{}', 'w')}}",
        "bs(x, df=[open('{}', 'w') for _ in 'a'])",
        "log((lambda: open('{}', 'w'))())",
    ],
)
def test_nothing_is_run(tmp_path, code):
    with pytest.raises(InputError):
        fit_terms(code.format(tmp_path / "made"), TABLE)
    assert not list(tmp_path.iterdir())


PIECES = [*"xug.+-:*()~,1[]=`'0 ", "log(", "C(", "bs(", "I(", "df=4", "hash(", "y", "ref=", "1e999"]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(PIECES), min_size=1, max_size=8))
def test_any_text_is_refused_or_fitted(pieces):
    with contextlib.suppress(InputError):
        assert fit_terms("".join(pieces), TABLE, l2=1, tol=1e-4).summary["converged"]


@pytest.mark.parametrize("flags", [(), ("--test-rows", 58), ("--missing", "drop")])
def test_a_term_that_is_not_finite_names_its_line(tmp_path, wgc, flags):
    table, run = TABLE.assign(u=TABLE.u.where(TABLE.index != 40, 0)), ("--out", tmp_path / "run")
    table.loc[3, "x"] = None if "drop" in flags else 1
    table.to_csv(path := tmp_path / "rows.csv", index=False)
    result = wgc("train", path, "--formula", "y ~ x + log(u)", *flags, *run)
    assert result.status == 2 and "rows.csv, line 42: the term log(u) is -inf" in result.output
    assert wgc("train", path, "--formula", "y ~ log1p(-u / 9) + sqrt(u)", *run).status == 0
    table.assign(u=-table.u).to_csv(path, index=False)
    result = wgc("predict", run[1], path, "--out", tmp_path / "out.csv")
    assert result.status == 2 and "line 2: the term sqrt(u) is not a number" in result.output


def test_a_dataset_names_the_row_even_among_its_test_rows(tmp_path):
    table = TABLE.assign(u=TABLE.u.where(TABLE.index != 40, 0))
    dataset = prepare_arrays(table, "y", tmp_path, test_rows=30, shuffle=False)
    with pytest.raises(InputError, match=r"row 41 .*the term log\(u\) is -inf"):
        fit(dataset, Settings(formula="y ~ log(u)"))


def test_what_a_formula_does_not_go_with(dataset, tmp_path):
    formula = Settings(formula="y ~ x")
    with pytest.raises(InputError, match="not a table"):
        fit_arrays(TABLE[["x"]].to_numpy(), TABLE.y, formula)
    with pytest.raises(InputError, match="needs named columns"):
        fit(prepare_arrays(TABLE[["x"]].to_numpy(), TABLE.y, tmp_path / "a"), formula)
    with pytest.raises(InputError, match="divide_by"):
        fit(prepare_arrays(TABLE, "y", tmp_path / "b", divide_by=2), formula)
    with pytest.raises(InputError, match="the target 'y', and not 'u'"):
        fit_arrays(TABLE, "u", formula)
    with pytest.raises(InputError, match="its target is 'u', and not 'y'"):
        fit(dataset, Settings(formula="u ~ x"))
    with pytest.raises(InputError, match="X must be a table"):
        fit(dataset, formula).predict([[1.0]])
    pooled = prepare_arrays(make_table(300), "y", tmp_path / "c", min_count=2)
    with pytest.raises(InputError, match="has pooled the values of 'town'"):
        fit(pooled, Settings(formula="y ~ hash(town, 8)"))


@pytest.mark.parametrize("name", ["rows.npy", "rows.svm"])
def test_a_file_without_names_refuses_the_formula_and_not_its_target(tmp_path, wgc, name):
    np.save(tmp_path / "rows.npy", np.eye(3))
    (tmp_path / "rows.svm").write_text("1 1:2 2:3\n0 1:1\n")
    result = wgc("train", tmp_path / name, "--formula", "y ~ x", "--out", tmp_path / "run")
    assert result.status == 2 and "--formula does not apply to" in result.output


def test_a_bad_cell_is_not_cured_by_dropping_a_column_of_the_formula(tmp_path, wgc):
    path = tmp_path / "rows.csv"
    TABLE.assign(u=["about 2", *TABLE.u[1:]]).to_csv(path, index=False)
    result = wgc("train", path, "--formula", "y ~ log(u) + x", "--out", tmp_path / "run")
    assert result.status == 2 and "line 2, column 'u': 'about 2' is not a number" in result.output
    assert "is in --drop" not in result.output and "would read it" not in result.output
