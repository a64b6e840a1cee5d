"""A model as its reader meets it: `coefficients.csv`, `path.csv`, `wgc info` and the report."""

import csv
import json
import re
import shutil

import numpy as np
import pytest
from scipy.stats import norm

from support import ROOT, make_problem
from test_report import Page
from wgc_mpi import Settings, fit, info, load_model, prepare_arrays
from wgc_mpi.glm.calibration import Calibration
from wgc_mpi.glm.families import FAMILIES
from wgc_mpi.runs.coefficients import write_coefficients, write_penalty_path
from wgc_mpi.runs.folder import RunFolder
from wgc_mpi.runs.model import Estimates, coefficient_columns, make_model, save_model
from wgc_mpi.schema import Column, Schema

NAN = float("nan")
AWKWARD = ["=1+1", 'a,"b"\r\nc', "<script>$\\frac{$", "\x1b[2J\u202e", "年齢", "long" * 200]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    root = tmp_path_factory.mktemp("model")
    fit(prepare_arrays(*make_problem(), root / "data", test_rows=200), Settings(), out=root / "run")
    return root / "run"


@pytest.fixture
def run_of(original, tmp_path):
    """A run whose model is the given one, so that what is to be shown is known."""

    def run_of(theta, columns=None, *, spread=None, std_error=None, labels=None, **summary):
        folder, theta = RunFolder(shutil.copytree(original, tmp_path / "run")), np.array(theta)
        schema = Schema(theta.shape[1] - 1, "float64", False, labels, None, True, columns)
        spread = None if spread is None else np.array(spread, float)
        estimates = None
        if std_error is not None:
            errors = np.array(std_error)
            estimates = Estimates(theta, errors, None, np.diag(errors[~np.isnan(errors)] ** 2))
        family = FAMILIES["softmax" if labels else "squared"]()
        model = make_model(theta, family, 1.0, schema, spread, estimates)
        save_model(model, folder.model)
        write_coefficients(coefficient_columns(model), folder.coefficients)
        folder.summary.write_text(json.dumps(json.loads(folder.summary.read_text()) | summary))
        return folder.path

    return run_of


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def printed(run, capsys):
    """The lines of the table, and those around it."""
    assert info.main([str(run)]) == 0
    return capsys.readouterr().out.split("\n\n")[1].splitlines()


def inference(**found):
    nothing = {"reference_levels": [], "aliased_features": [], "reference_class": None}
    return {"kind": "classical", "refused": None, "scale": 1.0} | nothing | found


def test_a_long_table_is_written_as_a_short_one_is(run_of, monkeypatch, tmp_path):
    theta = [[1.0, -0.0, 1e-7, 2.5e12, 1 / 3, -7e-300, 0.1]]
    errors = [[0.5, NAN, 1e-3, 1e22, 2.0, NAN, 3.0]]
    run = run_of(theta, [Column(name) for name in AWKWARD], std_error=errors)
    monkeypatch.setattr("wgc_mpi.runs.coefficients._ROWS_AT_ONCE", 3)
    write_coefficients(coefficient_columns(load_model(run)), tmp_path / "long.csv")
    assert (tmp_path / "long.csv").read_bytes() == (run / "coefficients.csv").read_bytes()


def test_a_run_writes_every_digit_and_numbers_its_features(original):
    header, *rows = read_csv(original / "coefficients.csv")
    model = load_model(original)
    assert header == ["feature", "coef"]
    assert [name for name, _ in rows] == [*"12345678", "intercept"]
    assert [float(coef) for _, coef in rows] == [*model.coef, model.intercept]
    assert not (original / "path.csv").exists()


def test_softmax_has_a_class_and_tests_in_each_row(run_of, capsys):
    run = run_of(
        [[0, 0], [1.5, -30.0]],
        std_error=[[NAN, NAN], [0.5, 1]],
        labels=["-1", "@home"],
        standard_errors=inference(reference_class="-1"),
    )
    header, *rows = read_csv(run / "coefficients.csv")
    assert header == ["feature", "coef", "class", "std_error", "z", "p_value"]
    assert rows[:2] == [["1", "0.0", "-1", "", "", ""], ["intercept", "0.0", "-1", "", "", ""]]
    assert rows[2][:5] == ["1", "1.5", "'@home", "0.5", "3.0"]
    assert [float(row[5]) for row in rows[2:]] == pytest.approx(2 * norm.sf([3, 30]), 1e-9, 0)
    assert load_model(run).coefficient_table()["class"] == ["-1", "-1", "@home", "@home"]
    lines = printed(run, capsys)
    assert lines[1].split() == ["1", "-1", "0", "reference", "class"]
    assert lines[3].split() == ["1", "@home", "1.5000", "0.500", "3.00", "0.0027"]
    assert "1 for @home" in Page(run).text


def test_names_stay_text_everywhere(run_of, capsys):
    run = run_of([[1.0] * 7], [Column(name) for name in AWKWARD])
    names = [row[0] for row in read_csv(run / "coefficients.csv")]
    assert names == ["feature", "'=1+1", *AWKWARD[1:], "intercept"]
    lines = printed(run, capsys)
    assert len(lines) == 8 and all(line.isprintable() for line in lines)
    assert {len(line.replace("年齢", "wide")) for line in lines} == {58}
    page = Page(run)
    assert "script" not in page.tags and "\u202e" not in page.source
    assert AWKWARD[2] in page.text


def test_references_aliases_and_intervals(run_of, capsys):
    run = run_of(
        [[0, 2.0, 0, 0]],
        [Column("c", ["a", "b"]), Column("twin")],
        spread=[0.5, 0.5, 1],
        std_error=[[NAN, 0.25, NAN, NAN]],
        standard_errors=inference(reference_levels=["c=a"], aliased_features=["twin"]),
    )
    marks = [line.split()[2] for line in printed(run, capsys)[1:]]
    assert marks == ["reference", "0.250", "aliased", "fixed"]
    assert "{:.2f} to {:.2f}".format(*norm.interval(0.95, 2, 0.25)) in Page(run).text


def test_a_long_table_starts_with_the_largest_effects(run_of, capsys):
    rng = np.random.default_rng(0)
    coef, spread = rng.normal(size=5000), rng.lognormal(sigma=3, size=5000)
    run = run_of([[*coef, 1]], spread=spread)
    largest = sorted(range(1, 5001), key=lambda j: -abs(coef[j - 1]) * spread[j - 1])
    _, _, *rows, rest = printed(run, capsys)
    assert [row.split()[0] for row in rows] == [*map(str, largest[:25]), "intercept"]
    assert rest == f"4975 more are in {run / 'coefficients.csv'}"
    page = Page(run)
    assert re.findall(r'scope="row" title="(\d+)"', page.source) == [*map(str, largest[:25])]
    assert len(page.source) < 300_000


def test_a_grid_of_penalties_with_a_zero_and_a_failure(run_of, tmp_path):
    grid = [(l1, l2) for l2 in (0.0, 0.5) for l1 in (1.0, 0.125, 0.0)]
    keys = ["l1", "l2", "nonzeros", "validation_loss", "validation_se"]
    path = [dict(zip(keys, (*pair, i, 1 / 3, 0.1), strict=True)) for i, pair in enumerate(grid)]
    path[2] |= {"validation_loss": None, "validation_se": None}
    write_penalty_path(path, tmp_path / "path.csv")
    header, first, _, third, *_ = read_csv(tmp_path / "path.csv")
    assert header == keys and third == ["0.0", "0.0", "2", "", ""]
    assert [float(cell) for cell in first] == [1, 0, 0, 1 / 3, 0.1]
    text = Page(run_of([[1.0, 0]], path=path, l1=0.125, l2=0.5)).text
    assert text.count("chosen: l1 = 0.125") == text.count("at l2 = 0.5") == 2


@pytest.mark.parametrize(
    ("loss", "outputs", "words"),
    [
        ("poisson", (), "Residuals"),
        ("logistic", (), "observed"),
        ("softmax", (3,), "right"),
    ],
)
def test_each_kind_of_calibration_is_drawn(run_of, loss, outputs, words):
    bins = Calibration.of(FAMILIES[loss](), np.zeros((9, *outputs)), np.ones(9)).to_json()
    assert words in Page(run_of([[1.0, 0]], calibration=bins)).text


def test_older_and_unfinished_runs_stand_side_by_side(original, tmp_path, capsys):
    older = shutil.copytree(ROOT / "tests/stored/v1/table-run", tmp_path / "older")
    unfinished = shutil.copytree(original, tmp_path / "unfinished")
    (unfinished / "summary.json").unlink()
    text, names = Page(older, unfinished).text, load_model(older).feature_names
    assert "no model yet" in text and all(name in text for name in names)
    assert {line.split()[0] for line in printed(older, capsys)[1:]} == {*names, "intercept"}


def test_a_dataset_names_its_offsets(wgc, tmp_path):
    (tmp_path / "t.csv").write_text("x,base,years,y\n1,0,2,1\n2,1,1,0\n4,0,3,5\n")
    flags = "--offset", "base", "--exposure", "years", "--out", tmp_path / "set"
    assert wgc("prepare", tmp_path / "t.csv", *flags).status == 0
    assert "base + log(years) is added" in wgc("info", tmp_path / "set").output
