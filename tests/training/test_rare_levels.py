"""--min-count against tables that were pooled beforehand, and columns of very many values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import wgc_mpi
from mpi_jobs import TRAIN, run_job
from wgc_mpi import Settings
from wgc_mpi.errors import InputError
from wgc_mpi.readers import limits

ROWS, LEAST, L2 = 600, 5, 0.01
FIT = "--l2", L2, "--min-count", LEAST


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(seed=0):
    rng = np.random.default_rng(seed)
    site = rng.zipf(1.4, ROWS) % 150
    frame = pd.DataFrame({"x": rng.normal(size=ROWS), "site": [f"s{n}" for n in site]})
    frame["day"] = rng.choice(["mon", "tue"], ROWS)
    return frame.assign(y=frame.x + np.sin(site) + rng.normal(size=ROWS))


def expected_predictions(training, new):
    counts = training.site.value_counts()
    common = sorted(counts.index[counts >= LEAST])

    def features(frame):
        levels = [frame.site == level for level in common] + [~frame.site.isin(common)]
        return np.column_stack([frame.x, *levels, frame.day == "mon", frame.day == "tue"])

    ridge = Ridge(alpha=L2 * len(training)).fit(features(training), training.y)
    return common, ridge.predict(features(new))


def predicted(wgc, source):
    job = wgc("predict", "run", source, "--out", "out.csv")
    assert job.status == 0, job.output
    return pd.read_csv("out.csv").iloc[:, 0], job.output


@pytest.mark.parametrize("test_rows", [0, 250])
@pytest.mark.parametrize(
    "way", ["in place", "prepared", pytest.param("mpi", marks=pytest.mark.mpi)]
)
def test_rare_and_unseen_levels_share_a_feature(wgc, way, test_rows):
    (old := table()).to_csv("old.csv", index=False)
    (new := table(1)).to_csv("new.csv", index=False)
    split = "--test-rows", test_rows, "--no-shuffle"
    if way == "prepared":
        wgc("prepare", "old.csv", "--min-count", LEAST, *split, "--out", "data")
        output = wgc("train", "data", "--l2", L2, "--out", "run").output
    elif way == "mpi":
        output = run_job(3, *TRAIN, "old.csv", *FIT, *split, "--out", "run").output
    else:
        output = wgc("train", "old.csv", *FIT, *split, "--out", "run").output
    common, expected = expected_predictions(old[: ROWS - test_rows], new)
    names = ["x", *(f"site={level}" for level in [*common, "(rare)"]), "day=mon", "day=tue"]
    assert wgc_mpi.load_model("run").feature_names == names, output
    found, output = predicted(wgc, "new.csv")
    assert_allclose(found, expected, atol=1e-7)
    assert f"in {(~new.site.isin(common)).sum()} rows, column 'site'" in output
    assert "warning" not in output


def test_python_takes_it_as_a_setting_or_as_a_keyword():
    old, new = table(), table(1)
    expected = expected_predictions(old, new)[1]
    models = [
        wgc_mpi.fit_arrays(old, "y", Settings(l2=L2, min_count=LEAST)),
        wgc_mpi.fit_arrays(old, "y", Settings(l2=L2), min_count=LEAST),
        wgc_mpi.fit(wgc_mpi.prepare_arrays(old, "y", "data", min_count=LEAST), Settings(l2=L2)),
    ]
    for model in models:
        assert_allclose(model.predict(new), expected, atol=1e-7)
    with pytest.raises(InputError, match="min_count=2 is not what the rows were read with"):
        wgc_mpi.fit("data", Settings(min_count=2))
    for wrong in (0, 2.5, True, "3"):
        with pytest.raises(InputError, match="a whole number of at least 1"):
            wgc_mpi.fit_arrays(old, "y", min_count=wrong)
    with pytest.raises(InputError, match="does not apply to X"):
        wgc_mpi.fit_arrays(np.eye(3), np.arange(3.0), Settings(min_count=2))


def test_spellings_count_together_and_neither_gaps_nor_a_namesake_join_the_pool():
    cells = ["1", "1", "1.0", "(rare)", "(rare)", "(rare)", "a", "b", None, None]
    frame = pd.DataFrame({"c": cells, "y": [1, 1, 1, 2, 2, 2, 3.5, 3.5, 7, 7]})
    model = wgc_mpi.fit_arrays(frame, "y", min_count=3, missing="zero", categorical=["c"])
    assert model.feature_names == ["c=(rare)", "c=1", "c=((rare))"]
    assert_allclose(model.predict(frame), frame.y, atol=1e-7)


@pytest.mark.parametrize("pools", [False, True])
@pytest.mark.parametrize("source", ["new.csv", "shards", "other/dataset"])
def test_the_rows_of_unseen_levels_are_counted(wgc, source, pools):
    (old := table()).to_csv("old.csv", index=False)
    (new := table(1)).to_csv("new.csv", index=False)
    wgc("train", "old.csv", *FIT[: 4 if pools else 2], "--out", "run")
    wgc("prepare", "new.csv", "--test-rows", 100, "--out", "shards")
    wgc("train", "new.csv", "--l2", L2, "--out", "other")
    known = expected_predictions(old, new)[0] if pools else old.site
    found, output = predicted(wgc, source)
    assert f"in {(~new.site.isin(known)).sum()} rows, column 'site'" in output
    assert ("warning" in output) != pools and "'day'" not in output
    assert_allclose(found, wgc_mpi.load_model("run").predict(new), atol=1e-9)


def test_a_pooled_dataset_is_predicted_only_if_the_model_pools_those_levels_too(wgc):
    (old := table()).to_csv("old.csv", index=False)
    wgc("train", "old.csv", *FIT, "--out", "run")
    for least in (2, LEAST, 20):
        wgc("prepare", "old.csv", "--min-count", least, "--out", f"data{least}")
    for source in ("data2", f"data{LEAST}"):
        assert_allclose(predicted(wgc, source)[0], expected_predictions(old, old)[1], atol=1e-7)
    job = wgc("predict", "run", "data20", "--out", "out.csv")
    assert job.status and "pools levels of 'site' that the model may tell apart" in job.output


def test_a_column_whose_values_repeat_is_no_id(wgc, monkeypatch):
    """The units of a panel that is sorted by year do not repeat within a block."""
    monkeypatch.setattr(limits, "TEXT_CHUNK_BYTES", 1 << 17)
    units = [f"u{n}" for n in [*range(30_000), *range(20_000)]]
    pd.DataFrame({"unit": units, "y": np.arange(50_000) % 7 / 2}).to_csv("a.csv", index=False)
    assert wgc("prepare", "a.csv", "--out", "data").status == 0
    pd.read_csv("a.csv")[:30_100].to_csv("b.csv", index=False)
    assert "'unit' looks like an ID" in wgc("prepare", "b.csv", "--out", "ids").output
    assert "pooled 29900 of 30000" in wgc("prepare", "b.csv", "--min-count", 2, "--out", "p").output


@pytest.mark.slow
def test_a_column_may_have_more_than_a_million_values():
    import pyarrow as pa
    import pyarrow.compute as pc

    numbers = np.append(np.arange(1_200_000), np.arange(200_000))
    users = pc.binary_join_element_wise("u", pa.array(numbers).cast(pa.string()), "")
    frame = pa.table({"user": users, "y": numbers % 3 / 2})
    assert len(wgc_mpi.fit_arrays(frame, "y", Settings(l2=1.0)).coef) == 1_200_000
