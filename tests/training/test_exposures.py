"""The loss that an exposure implies, and rows whose exposure is 0."""

import h5py
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from mpi_jobs import TRAIN, read_summary, read_theta, run_job
from support import assert_one_message, each_pair, theta_of
from wgc_mpi import InputError, Settings, fit_arrays, load_model

ROWS = 300
FLAGS = ("--exposure", "years", "--tol", 1e-10)

rng = np.random.default_rng(0)
X, YEARS = rng.standard_normal((ROWS, 2)), rng.uniform(0.2, 4, ROWS) * (rng.random(ROWS) > 0.2)
YEARS[:60] = YEARS[-5:] = 0  # whole row groups and partitions, and the end
Y = rng.poisson(YEARS * np.exp(X @ [0.3, -0.2]))
TABLE = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "years": YEARS, "y": Y})
EXPOSED = np.flatnonzero(YEARS)
NOTICE = f"left out {ROWS - len(EXPOSED)} rows that have no exposure and no events"


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(form, table=TABLE, name="in"):
    path = f"{name}.{form}"
    if form == "csv":
        table.to_csv(path, index=False)
    elif form == "parquet":
        table.to_parquet(path, row_group_size=25, index=False)
    else:
        with h5py.File(path, "w") as file:
            file.update({"X": table[["a", "b"]].to_numpy(), "y": table.y, "years": table.years})
    return path


def reference(rows=EXPOSED, weights=None):
    design, family = sm.add_constant(X[rows], prepend=False), sm.families.Poisson()
    return sm.GLM(Y[rows], design, family, exposure=YEARS[rows], var_weights=weights).fit(tol=1e-13)


def means(theta):
    return YEARS * np.exp(X @ theta[:-1] + theta[-1])


@pytest.mark.parametrize(
    ("y", "loss"), [(Y, "poisson"), (Y + 0.5, "squared"), (Y - 1, "squared"), (Y > 0, "logistic")]
)
def test_only_counts_get_the_poisson_loss_and_others_a_warning(wgc, y, loss):
    job = wgc("train", save("csv", TABLE.assign(y=y, years=YEARS + 1)), *FLAGS, "--out", "run")
    assert load_model("run").loss == loss
    assert ("choose --loss poisson" in job.output) == (loss != "poisson")


@each_pair(form=["csv", "parquet", "h5"], way=["files", "shards"], test_rows=[0, 30])
def test_unexposed_rows_are_left_out_and_predicted_as_zero(wgc, tmp_path, form, way, test_rows):
    path, split = save(form), ("--test-rows", test_rows, "--no-shuffle")
    if way == "shards":
        assert NOTICE in wgc("prepare", path, *FLAGS[:2], *split, "--out", "set").output
        wgc("train", "set", *FLAGS[2:], "--out", "run")
    else:
        assert NOTICE in wgc("train", path, *FLAGS, *split, "--out", "run").output
    trained, tested = np.split(EXPOSED, [len(EXPOSED) - test_rows])
    theta = reference(trained).params
    assert_allclose(read_theta(tmp_path / "run"), theta, rtol=1e-6)
    if test_rows:
        error = np.sqrt(np.mean((means(theta) - Y)[tested] ** 2))
        assert read_summary(tmp_path / "run")["test_error"] == pytest.approx(error)
    job = wgc("predict", "run", path, "--out", "out.csv")
    assert f"on {len(EXPOSED)} labelled rows" in job.output
    assert_allclose(pd.read_csv("out.csv")["prediction"], means(theta), rtol=1e-6)


def test_arrays_and_their_standard_errors():
    model = fit_arrays(X, Y, Settings(tol=1e-10, standard_errors="robust"), exposure=YEARS)
    design = sm.add_constant(X[EXPOSED], prepend=False)
    peer = sm.GLM(Y[EXPOSED], design, sm.families.Poisson(), exposure=YEARS[EXPOSED])
    known = peer.fit(cov_type="HC0")
    assert_allclose(model.coefficient_table()["std_error"], known.bse, rtol=1e-6)
    assert_allclose(model.predict(X, exposure=YEARS), means(known.params), rtol=1e-6)


@pytest.mark.parametrize("source", ["csv", "parquet", "arrays"])
def test_a_sample_is_that_of_the_input_without_them(wgc, tmp_path, source):
    thetas = []
    for name, table in ("all", TABLE), ("exposed", TABLE.iloc[EXPOSED]):
        if source == "arrays":
            rows, settings = table[["a", "b"]].to_numpy(), Settings(rho=2, partitions=4, tol=1e-10)
            thetas.append(theta_of(fit_arrays(rows, table.y, settings, exposure=table.years)))
        else:
            flags = *FLAGS, "--rho", 2, "--partitions", 4, "--no-shuffle", "--out", name
            wgc("train", save(source, table, name), *flags)
            thetas.append(read_theta(tmp_path / name))
    assert_allclose(*thetas, rtol=1e-6)


@pytest.mark.parametrize("source", ["csv", "parquet", "h5", "arrays"])
def test_partition_weights_refer_to_the_rows_that_remain(wgc, tmp_path, source):
    table = TABLE[: EXPOSED[159] + 1]
    (tmp_path / "weights").write_text("1 5 2 9")
    if source == "arrays":
        settings = Settings(partition_weights="weights", tol=1e-10)
        theta = theta_of(fit_arrays(X[: len(table)], table.y, settings, exposure=table.years))
    else:
        flags = *FLAGS, "--partition-weights", "weights", "--no-shuffle", "--out", "run"
        wgc("train", save(source, table), *flags)
        theta = read_theta(tmp_path / "run")
    assert_allclose(theta, reference(EXPOSED[:160], np.repeat([1, 5, 2, 9], 40)).params, rtol=1e-6)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (TABLE.assign(y=Y + (TABLE.index == 7)), "row 8: the exposure is 0; it must be positive"),
        (TABLE[:60], "no row has any exposure"),
    ],
    ids=["events", "nothing left"],
)
def test_training_that_is_refused(wgc, table, words):
    assert_one_message(wgc("train", save("parquet", table), *FLAGS, "--out", "run"), 2, words)


def test_least_squares_predicts_no_infinity():
    model = fit_arrays(X, Y, Settings(loss="squared"), exposure=YEARS)
    with pytest.raises(InputError, match="an exposure of 0 has no logarithm"):
        model.predict(X, exposure=YEARS)


@pytest.mark.mpi
@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_under_mpirun(tmp_path, form):
    flags = *FLAGS, "--stragglers", 1, "--partitions", 8, "--out", tmp_path / "run"
    assert NOTICE in run_job(3, *TRAIN, tmp_path / save(form), *flags, check=True).output
    assert_allclose(read_theta(tmp_path / "run"), reference().params, rtol=1e-6)
