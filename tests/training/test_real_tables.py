"""Messy tables through the commands and the Python interface."""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from mpi_jobs import TRAIN, read_theta, run_job
from support import ROOT, relative_error, theta_of
from wgc_mpi import InputError, Settings, fit, fit_arrays, load_model, prepare_arrays
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.dataset.shuffle import Shuffle

ROWS, EXACT = 120, Settings(l2=0.01, tol=1e-11)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))


def make_table():
    """A frame, its targets, and its features as pandas encodes them."""
    rng = np.random.default_rng(0)
    day = rng.integers(0, 9, ROWS)
    frame = pd.DataFrame({"size": rng.normal(size=ROWS), "day": day.astype("M8[D]")})
    frame["shade"] = rng.choice(["blue", "red"], ROWS)
    frame["zone"] = pd.Categorical(rng.choice(["1", "2", "3"], ROWS))
    X = pd.get_dummies(frame.assign(day=day)).to_numpy(float)
    return frame, X @ np.cos(np.arange(7)) + rng.normal(size=ROWS), X


def ridge(X, y, weights=None):
    peer = Ridge(0.01 * (len(y) if weights is None else weights.sum())).fit(X, y, weights)
    return np.append(peer.coef_, peer.intercept_)


def messy_table():
    frame, y, _ = make_table()
    frame["size"] = frame["size"].mask(frame.index == 100)
    frame["shade"] = frame["shade"].mask(frame.index % 9 == 0)
    frame["day"] = frame["day"].dt.strftime("%d/%m/%Y")
    ids = {name: [f"Guest {i}" for i in range(ROWS)] for name in ("-it's", "guest, $(touch x)")}
    return frame.assign(**ids, notes=None, kids=["0", "1", "2", "3+"] * (ROWS // 4), y=y)


@pytest.mark.parametrize(("command", "form"), [("train", "parquet"), ("prepare", "csv")])
def test_one_message_lists_all_problems_and_ends_with_a_command_that_works(wgc, command, form):
    getattr(messy_table(), f"to_{form}")("my stays", index=False)
    job = wgc(command, "my stays", "--out", "out")
    assert job.status == 2 and job.output.count("error: ") == 1
    message = job.output[job.output.index("error: ") :]
    for name in (
        "'size' 1",
        "'shade' 14",
        "'day'",
        "guest, $(touch x)",
        "-it's",
        "'kids'",
        "'notes'",
    ):
        assert name in message
    subprocess.run(message.splitlines()[-1], shell=True, check=True, timeout=60)
    assert not Path("x").exists()
    schema = Manifest.load(Path("out" if command == "prepare" else "out/dataset")).schema
    assert [column.name for column in schema.columns] == ["size", "day", "shade", "zone", "kids"]


def test_no_command_is_offered_that_would_fail(wgc):
    text = messy_table().to_csv(index=False)
    Path("t.csv").write_text(text + "1,2\n")
    output = wgc("train", "t.csv", "--out", "out").output
    assert "--dates" in output and "2 cells" in output and "This command" not in output


def test_info_shows_how_a_raw_file_would_be_read(wgc):
    messy_table().assign(price="$1,200.50", term="\x1b[2J").to_csv("t.csv", index=False)
    job = wgc("info", "t.csv", "--dates", "day-first")
    lines = {line.split()[1]: " ".join(line.split()[2:]) for line in job.output.splitlines()}
    assert job.status == 0 and "\x1b" not in job.output
    assert lines["day"].startswith("date (day-first) 0 0")
    assert lines["shade"] in ("category 14 blue", "category 14 red")
    assert lines["price"] == "number ($) 0 $1,200.50"
    assert lines["y"].startswith("number, target 0")
    arguments = shlex.split(job.output.splitlines()[-1])
    assert wgc("train", *arguments[3:], "--out", "out").status == 0
    np.save("X.npy", np.eye(3))
    assert "a dense array of 3 features, 3 rows" in wgc("info", "X.npy").output


@pytest.mark.parametrize(
    ("known", "new", "named"),
    [
        (["no", "yes"], ["No", "yes."], "'yes.'"),
        ([0, 1], [-1, 1], "'-1'"),
        ([0, 1], ["a", "b"], "'a'"),
    ],
)
def test_predict_names_unknown_labels_and_prints_no_metric(wgc, known, new, named):
    for name, labels in (("old.csv", known), ("new.csv", new)):
        pd.DataFrame({"x": [0, 1, 1, 0.5], "y": labels * 2}).to_csv(name, index=False)
    wgc("train", "old.csv", "--l2", 1, "--out", "run")
    assert "accuracy" in wgc("predict", "run", "old.csv", "--out", "old").output
    job = wgc("predict", "run", "new.csv", "--out", "new")
    assert job.status == 0 and f"never saw: {named}" in job.output and "accuracy" not in job.output
    assert Path("new").read_text() == Path("old").read_text()


@pytest.mark.parametrize("form", ["csv", "parquet", "npz"])
@pytest.mark.parametrize("shuffle", [True, False])
def test_a_mean_is_of_the_training_rows(wgc, form, shuffle):
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(ROWS, 2)), rng.normal(size=ROWS)
    is_test = Shuffle(ROWS, Layout(30, shuffle=shuffle)).places_of(np.arange(ROWS)) >= ROWS - 30
    X[is_test] += 1e9
    X[::7, 0] = np.nan
    if form == "npz":
        np.savez("t.npz", X=X, y=y)
    else:
        getattr(pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y}), f"to_{form}")(f"t.{form}")
    flags = "--missing", "mean", "--test-rows", 30, *["--no-shuffle"] * (not shuffle)
    assert not wgc(
        "train", f"t.{form}", *flags, "--l2", 0.01, "--tol", 1e-11, "--out", "run"
    ).status
    filled = np.nan_to_num(X[~is_test], nan=np.nanmean(X[~is_test, 0]))
    model = load_model("run")
    assert relative_error(theta_of(model), ridge(filled, y[~is_test])) < 1e-8
    assert_allclose(model.predict(X[~is_test]), filled @ model.coef + model.intercept)


TABLES = {"pandas": lambda frame: frame, "polars": pl.from_pandas, "arrow": pa.table}


@pytest.mark.parametrize("library", TABLES)
def test_frames_are_read_as_files_are(wgc, library):
    (frame, y, X), weights, convert = make_table(), np.arange(ROWS) % 3.0, TABLES[library]
    expected = ridge(X, y, weights)
    models = [
        fit_arrays(convert(frame), y, EXACT, weights),
        fit_arrays(convert(frame.assign(goal=y, w=weights)), "goal", EXACT, "w"),
        fit(prepare_arrays(convert(frame), y, "set", weights=weights), EXACT, out="run"),
    ]
    turned = convert(frame[frame.columns[::-1]].assign(more=[[1]] * ROWS))
    for model in models:
        assert relative_error(theta_of(model), expected) < 1e-8
        assert_allclose(model.predict(turned), X @ model.coef + model.intercept)
        assert_allclose(model.predict(X), model.predict(turned))
    encoded = convert(pd.DataFrame(X, columns=model.feature_names))
    assert_allclose(model.predict(encoded), model.predict(X))
    assert model.predict(convert(frame[:0])).shape == (0,)
    frame.to_csv("new.csv", index=False)
    wgc("predict", "run", "new.csv", "--out", "out.csv")
    assert_allclose(pd.read_csv("out.csv")["prediction"], model.predict(X))


def test_a_sampled_fit_of_a_frame_with_dropped_rows():
    frame, y, _ = make_table()
    frame["size"] = frame["size"].astype("Float64").mask(frame.index % 5 == 0)
    settings, kept = Settings(l2=0.01, rho=2, tol=1e-11), frame.index % 5 > 0
    found = fit_arrays(frame, y, settings, missing="drop")
    assert_allclose(theta_of(found), theta_of(fit_arrays(frame[kept], y[kept], settings)))


def test_integer_labels_of_columns_are_names(capsys):
    frame = pd.DataFrame({0: ["1%", "2%", "5%"], 1: [1, 5, 2], 2: [7, 8, 3]})
    model = fit_arrays(frame, [1, 2, 4], EXACT, drop=[2])
    assert model.feature_names == ["0", "1"]
    model.predict(pd.DataFrame({"0": [0.01], "1": [1]}))
    assert "12% counts as 0.12" in capsys.readouterr().err


def test_the_python_interface_offers_keywords():
    with pytest.raises(InputError) as refusal:
        fit_arrays(messy_table(), "y")
    assert " --" not in str(refusal.value)
    keywords = eval(f"dict({str(refusal.value).rpartition('added: ')[2]})")
    assert keywords["missing"] == "mean" and keywords["categorical"] == ["kids"]
    assert fit_arrays(messy_table(), "y", **keywords).feature_names[:2] == ["size", "day"]


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: Settings(intercept="no"), "`intercept` must be True or False"),
        (lambda: Settings(max_iter=True), "`max_iter` must be a whole number"),
        (lambda: Settings(delay=3), "`delay` must be text"),
        (lambda: Settings(loss=["squared"]), "`loss` must be one of"),
        (lambda: Settings(resample=True), "resample=True needs a `rho` above 1"),
        (lambda: fit_arrays([[np.nan]], [1]), "missing='mean'"),
        (lambda: fit_arrays([[1]], [1], missing="median"), "`missing` must be one of"),
        (lambda: fit_arrays([[1]], [1], drop=["a"]), "`drop` does not apply"),
        (lambda: fit_arrays([[1]], [1], comm="world"), "`comm` must be"),
        (lambda: fit_arrays([[1]], [1], custom_loss="huber"), "`custom_loss` must be"),
        (lambda: fit_arrays([[1]], [1], Settings(stragglers=4)), "stragglers"),
        (lambda: fit_arrays(pd.DataFrame({"a": []}), []), "X is empty"),
        (lambda: fit_arrays(pd.DataFrame({"--a": ["p", None]}), [1, 2]), "column '--a'"),
        (lambda: prepare_arrays([[1]], [1], "set", shuffle="no"), "`shuffle` must be"),
        (lambda: prepare_arrays([[1]], [1], None), "`out` must be a path"),
        (lambda: load_model(None), "`run` must be a path"),
    ],
)
def test_a_mistake_in_python_names_a_keyword(mistake, words):
    with pytest.raises(InputError) as refusal:
        mistake()
    assert words in str(refusal.value) and " --" not in f" {refusal.value}"


def test_commands_still_name_flags(wgc):
    assert "--max-iter must be" in wgc("train", "--max-iter", 0).output


def test_standard_input_is_not_taken_on_trust_at_a_resume():
    frame, y, X = make_table()
    command = [sys.executable, "-m", "wgc_mpi.train", "-", "--l2=0.01", "--tol=1e-11", "--out=run"]
    command += ["--categorical=zone", "--resume"]

    def train(rows, *flags):
        text = frame.assign(y=y)[:rows].to_csv(index=False)
        return subprocess.run([*command, *flags], input=text, text=True, timeout=60).returncode

    assert (train(ROWS, "--max-iter=1", "--tol=0"), train(ROWS - 1), train(ROWS)) == (0, 2, 0)
    assert relative_error(read_theta(Path("run")), ridge(X, y)) < 1e-8


@pytest.mark.slow
@pytest.mark.mpi
def test_a_partitioned_folder_is_read_in_place_by_many_ranks():
    frame, y, X = make_table()
    frame.assign(y=y, size=frame["size"].mask(frame.index == 7)).to_parquet(
        "t", partition_cols="shade"
    )
    refused = run_job(3, *TRAIN, "t", "--out", "run")
    assert refused.status == 2 and refused.output.count("--missing mean\n") == 1
    flags = "--missing", "zero", "--l2", 0.01, "--tol", 1e-11, "--stragglers", 1
    run_job(3, *TRAIN, "t", *flags, "--out", "run", check=True)
    X[7, 0] = 0
    assert relative_error(read_theta(Path("run")), ridge(X[:, [0, 1, 4, 5, 6, 2, 3]], y)) < 1e-8
    assert Manifest.load(Path("run/dataset")).is_in_place


_ON_RANKS = """
import numpy as np, pandas as pd, wgc_mpi
from mpi4py import MPI
settings = wgc_mpi.Settings(l2=0.01, tol=1e-11, stragglers=1)
model = wgc_mpi.fit_arrays(pd.read_parquet("t"), "y", settings, comm=MPI.COMM_WORLD)
np.save(f"{MPI.COMM_WORLD.rank}.npy", np.append(model.coef, model.intercept))
"""


@pytest.mark.mpi
def test_a_frame_on_a_communicator():
    frame, y, X = make_table()
    frame.assign(y=y).to_parquet("t")
    run_job(3, "-c", _ON_RANKS, check=True)
    assert relative_error(np.load("2.npy"), ridge(X, y)) < 1e-8
