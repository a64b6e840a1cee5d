"""A dataset gets the predictions that its rows would get as a file."""

import csv
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpi_jobs import run_job
from support import ROOT
from wgc_mpi.readers import limits


def write(path, order="id a c y", levels="rgb", count=400, gap=None):
    rng = np.random.default_rng(len(levels))
    columns = {
        "id": [f"{n:04}" for n in range(count)],
        "a": ["" if n == gap else f"{x:.3f}" for n, x in enumerate(rng.normal(size=count))],
        "b": rng.uniform(1, 2, count),
        "c": rng.choice(list(levels), count),
        "y": rng.choice(["u", "v", "w"], count),
        "n": rng.poisson(2, count),
    }
    with path.open("w", newline="") as file:
        names = order.split()
        csv.writer(file).writerows([names, *zip(*map(columns.get, names), strict=True)])
    return path


def assert_same(found, expected):
    found, expected = (np.loadtxt(p, str, delimiter=",", ndmin=2) for p in (found, expected))
    first = int(found.shape[1] > 1)  # A classifier's first column has labels.
    assert found[0].tolist() == expected[0].tolist()
    assert found[:, :first].tolist() == expected[:, :first].tolist()
    assert_allclose(found[1:, first:].astype(float), expected[1:, first:].astype(float), 1e-9)


@pytest.fixture
def run(wgc, tmp_path):
    flags = "--drop", "id", "--l2", 0.01, "--divide-by", 2, "--test-rows", 20
    assert not wgc("train", write(tmp_path / "rows.csv"), *flags, "--out", tmp_path / "run").status
    return tmp_path / "run"


@pytest.fixture
def compare(wgc, tmp_path):
    def both(run, dataset, file):
        results = [
            wgc("predict", run, source, "--out", tmp_path / f"{number}.csv")
            for number, source in enumerate((dataset, file))
        ]
        assert not results[0].status, results[0].output
        assert_same(tmp_path / "0.csv", tmp_path / "1.csv")
        [metrics], [expected] = (re.findall("labelled rows.*", r.output) for r in results)
        assert metrics == expected
        return results[0].output

    return both


@pytest.mark.parametrize("flags", [(), ("--no-shuffle",), ("--in-place",)])
def test_another_design_is_mapped_by_name(
    wgc, run, compare, tmp_path, small_shards, monkeypatch, flags
):
    new = write(tmp_path / "new.csv", "c b y a", levels="agrz")
    wgc("prepare", new, "--test-rows", 70, "--seed", 5, *flags, "--out", tmp_path / "data")
    monkeypatch.setattr(limits, "PIECE_BYTES", 3000)
    assert "set none of its features: 'a', 'z'" in compare(run, tmp_path / "data", new)


def test_a_run_predicts_for_its_own_dataset(wgc, run, compare, tmp_path):
    compare(run, run / "dataset", tmp_path / "rows.csv")
    result = wgc("predict", run, run / "dataset", "--out", tmp_path / "rows.csv")
    assert "would overwrite an input" in result.output
    write(tmp_path / "rows.csv", count=399)
    result = wgc("predict", run, run / "dataset", "--out", tmp_path / "p.csv")
    assert "has changed since" in result.output


def test_rows_that_a_dataset_left_out_get_no_prediction(wgc, run, tmp_path):
    new, data = write(tmp_path / "new.csv", count=30, gap=4), tmp_path / "data"
    wgc("prepare", new, "--drop", "id", "--missing", "drop", "--in-place", "--out", data)
    wgc("predict", run, data, "--keep", "id", "--out", tmp_path / "p.csv")
    kept = np.loadtxt(tmp_path / "p.csv", str, delimiter=",")[1:, -1]
    assert kept.tolist() == [f"{n:04}" for n in range(30) if n != 4]


@pytest.mark.parametrize("flags", [(), ("--in-place",)])
def test_exposures_and_sparse_rows(wgc, compare, tmp_path, flags):
    rows, reading = write(tmp_path / "rows.csv", "a b c n"), ("--target", "n", "--exposure", "b")
    wgc("prepare", rows, *reading, *flags, "--out", tmp_path / "data")
    wgc("train", tmp_path / "data", "--loss", "poisson", "--l2", 0.1, "--out", tmp_path / "run")
    compare(tmp_path / "run", tmp_path / "data", rows)
    (tmp_path / "a.svm").write_text("1.5 1:2 3:1\n2.5 2:1\n0.5 1:1 2:3\n")
    (tmp_path / "b.svm").write_text("1.5 1:2 5:1\n2.5 3:1\n0.5 2:3\n")
    wgc("train", tmp_path / "a.svm", "--l2", 0.1, "--out", tmp_path / "sparse")
    wgc("prepare", tmp_path / "b.svm", *flags, "--out", tmp_path / "wider")
    assert "has 5 features" in compare(tmp_path / "sparse", tmp_path / "wider", tmp_path / "b.svm")


@pytest.mark.parametrize(
    ("order", "preparing", "predicting", "words"),
    [
        ("a y", (), (), "no feature column 'c'"),
        ("a c y", ("--categorical", "a"), (), "'a' holds categories, and not numbers"),
        ("a c y", ("--divide-by", 3), (), "divided by 3, and those of training by 2"),
        ("a b c y", ("--offset", "b"), (), "made with --offset, and the model was trained with no"),
        ("a c y", (), ("--keep", "a"), "shards hold only features"),
        ("a c y", (), ("--drop", "a"), "--drop does not apply"),
    ],
)
def test_what_does_not_fit_is_refused(wgc, run, tmp_path, order, preparing, predicting, words):
    new = write(tmp_path / "new.csv", order, count=40)
    wgc("prepare", new, *preparing, "--out", tmp_path / "data")
    result = wgc("predict", run, tmp_path / "data", *predicting, "--out", tmp_path / "p.csv")
    assert result.status == 2
    assert words in result.output


@pytest.mark.parametrize(
    ("release", "model", "dataset", "file"),
    [
        ("066d0a7", "gd/model.h5", "gd/dataset", "X.npy"),
        ("066d0a7", "tables/odd.csv-model.h5", "tables/odd.csv-run/dataset", "tables/odd.csv"),
        ("5ce90ac", "errors-ridge/model.h5", "from-csv/dataset", "rows.csv"),
    ],
)
def test_released_shards_give_the_order_of_their_input(
    wgc, tmp_path, release, model, dataset, file
):
    home = ROOT / "tests" / "released" / release
    for number, source in enumerate((dataset, file)):
        result = wgc("predict", home / model, home / source, "--out", tmp_path / f"{number}.csv")
        assert not result.status, result.output
    assert_same(tmp_path / "0.csv", tmp_path / "1.csv")


@pytest.mark.mpi
def test_ranks_share_the_shards(wgc, run, tmp_path, small_shards):
    data = tmp_path / "data"
    wgc("prepare", tmp_path / "rows.csv", "--drop", "id", "--test-rows", 50, "--out", data)
    wgc("predict", run, data, "--out", tmp_path / "alone.csv")
    run_job(2, "-m", "wgc_mpi.predict", run, data, "--out", tmp_path / "p.csv", check=True)
    assert (tmp_path / "p.csv").read_bytes() == (tmp_path / "alone.csv").read_bytes()
