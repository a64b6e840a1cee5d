"""Test errors, calibration and the metrics of `predict` count each row with its weight."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from mpi_jobs import read_summary
from support import ROOT, assert_one_message, make_problem
from wgc_mpi import load_model

ROWS = 200
WEIGHTS = np.arange(ROWS) % 5 * 1.0
X, Y = make_problem("squared", ROWS, 2)
TABLE = pd.DataFrame({"a": X[:, 0], "w": WEIGHTS, "b": X[:, 1], "y": Y})
ARRAYS = {"X": X, "y": Y, "w": WEIGHTS}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def csv(table=TABLE, header=True):
    table.to_csv("in.csv", index=False, header=header)
    return "in.csv"


def npz(**arrays):
    np.savez("in.npz", **(arrays or ARRAYS))
    return "in.npz"


def arff(is_weighted=True):
    lines = ["@relation r", *(f"@attribute {name} numeric" for name in "aby"), "@data"]
    lines += [f"{a},{b},{y}" + f",{{{w}}}" * is_weighted for a, w, b, y in TABLE.to_numpy()]
    Path("in.arff").write_text("\n".join(lines))
    return "in.arff"


def rmse(weights):
    error = metrics.root_mean_squared_error(Y, load_model("run").predict(X), sample_weight=weights)
    return f"RMSE {error:.6g}"


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "softmax", "tweedie"])
def test_metrics_are_scikit_learns(wgc, tmp_path, loss, form):
    rows, y = make_problem(loss.replace("tweedie", "poisson"), ROWS, 3)
    table = pd.DataFrame(rows, columns=["a", "b", "c"]).assign(w=WEIGHTS, y=y)
    getattr(table, f"to_{form}")("all", index=False)
    flags = "--loss", loss, "--weights", "w", "--test-rows", 80, "--no-shuffle"
    assert wgc("train", "all", *flags, "--out", "run").status == 0
    model, summary = load_model("run"), read_summary(tmp_path / "run")
    rows, y, weighted = rows[120:], y[120:], {"sample_weight": WEIGHTS[120:]}
    observed, predicted = y, model.predict(rows)
    if loss == "squared":
        error = metrics.root_mean_squared_error(y, predicted, **weighted)
        second = f"mean absolute error {metrics.mean_absolute_error(y, predicted, **weighted):.6g}"
    elif loss == "tweedie":
        error = metrics.mean_tweedie_deviance(y, predicted, power=1.5, **weighted)
        second = f"RMSE {metrics.root_mean_squared_error(y, predicted, **weighted):.6g}"
    else:
        error, chances = metrics.zero_one_loss(y, predicted, **weighted), model.predict_proba(rows)
        second = f"log loss {metrics.log_loss(y, chances, **weighted):.6g}"
        observed = y if loss == "logistic" else y == predicted
        predicted = chances[:, 1] if loss == "logistic" else chances.max(axis=1)
    assert summary["test_error"] == pytest.approx(error)
    bins = pd.DataFrame(summary["calibration"]["bins"])
    assert bins.weight @ bins.observed == pytest.approx(WEIGHTS[120:] @ observed)
    assert bins.weight @ bins.predicted == pytest.approx(WEIGHTS[120:] @ predicted)
    said = wgc("predict", "run", csv(table[120:]), "--out", "out.csv").output
    assert "on 64 labelled rows, with their weights" in said and second in said


TRAININGS = {
    "named": lambda: (csv(), "--weights", "w"),
    "headerless": lambda: (csv(header=False), "--weights", 2, "--target", 4),
    "arrays": lambda: (npz(), "--weights", "w"),
    "arff": lambda: (arff(),),
    "unweighted": lambda: (csv(TABLE.drop(columns="w")),),
    "unweighted arrays": lambda: (npz(),),
}
INPUTS = {
    "named": lambda: (csv(),),
    "reordered": lambda: (csv(TABLE.iloc[:, ::-1]),),
    "renamed": lambda: (csv(TABLE.rename(columns={"w": "size"})), "--weights", "size"),
    "headerless": lambda: (csv(header=False),),
    "appended": lambda: (csv(TABLE[["a", "b", "y", "w"]], header=False), "--weights", 4),
    "arrays": lambda: (npz(),),
    "arff": lambda: (arff(),),
    "dropped": lambda: (csv(), "--drop", "w"),
    "lacking": lambda: (csv(TABLE.drop(columns="w")),),
    "lacking arrays": lambda: (npz(X=X, y=Y),),
    "lacking arff": lambda: (arff(is_weighted=False),),
}
WITH, WITHOUT = "160 labelled rows, with their weights", "200 labelled rows, without the weights"


@pytest.mark.parametrize(
    ("training", "inputs", "words"),
    [
        ("named", "named,reordered,renamed,headerless,arrays,arff", WITH),
        ("named", "dropped,lacking,lacking arrays,lacking arff", WITHOUT),
        ("headerless", "headerless,named", WITH),
        ("arrays", "arrays,named,renamed,arff", WITH),
        ("arrays", "dropped,lacking,lacking arrays", WITHOUT),
        ("arff", "arff,renamed", WITH),
        ("unweighted", "renamed,appended,arff", WITH),
        ("unweighted", "named,arrays,lacking arff", "200 labelled rows:"),
        ("unweighted arrays", "renamed,arff", WITH),
    ],
)
def test_predict_finds_the_weights(wgc, training, inputs, words):
    assert wgc("train", *TRAININGS[training](), "--out", "run").status == 0
    for name in inputs.split(","):
        said = wgc("predict", "run", *INPUTS[name](), "--out", "out.csv").output
        assert words in said and rmse(WEIGHTS if words == WITH else None) in said, name


def test_a_feature_may_have_the_name_of_an_array_of_weights(wgc):
    wgc("train", *TRAININGS["arrays"](), "--out", "run")
    table = pd.DataFrame({"w": X[:, 0], "b": X[:, 1], "y": Y})
    assert rmse(None) in wgc("predict", "run", csv(table), "--out", "out.csv").output


def test_weights_matter_only_beside_labels(wgc):
    def predict(path, *flags):
        return wgc("predict", "run", path, *flags, "--out", "out.csv")

    wgc("train", *TRAININGS["named"](), "--out", "run")
    assert predict(csv(TABLE.assign(w="unknown").drop(columns="y"))).status == 0
    assert predict(npz(X=X, w=-WEIGHTS[:5])).status == 0
    assert_one_message(predict(csv(TABLE.assign(w=-1))), 2, "line 2: the weight is -1")
    assert_one_message(predict(csv(), "--weights", "a"), 2, "--weights names 'a', which is in use")
    assert "no labelled row has a weight above 0" in predict(csv(TABLE.assign(w=0))).output
    said = predict(csv(TABLE.assign(w=np.where(WEIGHTS, WEIGHTS, np.nan)))).output
    assert WITH in said and rmse(WEIGHTS) in said and len(pd.read_csv("out.csv")) == ROWS


def test_a_model_that_does_not_name_its_weights_takes_them_from_the_flag(wgc):
    stored = ROOT / "tests" / "released" / "5ce90ac"
    run, table = stored / "errors-squared", pd.read_csv(stored / "rows.csv")
    for flags, weights in ((), None), (("--weights", "weight"), table.weight):
        said = wgc("predict", run, stored / "rows.csv", *flags, "--out", "out.csv").output
        predicted = pd.read_csv("out.csv")["prediction"]
        error = metrics.root_mean_squared_error(table.cost, predicted, sample_weight=weights)
        assert f"RMSE {error:.6g}" in said


@pytest.mark.parametrize("flags", [(), ("--exposure", "years")])
def test_one_column_can_be_both_the_weights_and_the_exposure(wgc, tmp_path, flags):
    table = pd.DataFrame({"x": [1.5, 2, 3, 4], "years": [1.0, 2, 1, 3], "y": [1, 2, 2, 5]})
    path, run, out = tmp_path / "claims.csv", tmp_path / "run", tmp_path / "predictions.csv"
    table.to_csv(path, index=False)
    assert wgc("train", path, "--weights", "years", "--exposure", "years", "--out", run).status == 0
    job = wgc("predict", run, path, *flags, "--out", out)
    assert job.status == 0 and "with their weights" in job.output, job.output
    model = load_model(run)
    expected = table["years"] * np.exp(model.coef[0] * table["x"] + model.intercept)
    np.testing.assert_allclose(pd.read_csv(out)["prediction"], expected, rtol=1e-6)
