"""Whatever a release offered is still there. Each JSON file here describes one release."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from surface import describe

from mpi_jobs import read_rounds, read_theta
from support import relative_error
from wgc_mpi import fit, fit_arrays, load_model, prepare_arrays

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def now(tmp_path_factory):
    return describe(tmp_path_factory.mktemp("surface"))


@pytest.fixture(params=sorted(HERE.glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_every_flag_means_what_it_did(released, now):
    for command, flags in released["flags"].items():
        for flag, was in flags.items():
            found = now["flags"][command][flag]
            may_widen = {"choices": None, "required": None}
            assert found | may_widen == was | may_widen, flag
            assert set(was["choices"] or ()) <= set(found["choices"] or was["choices"] or ()), flag
        required = {flag for flag, found in now["flags"][command].items() if found["required"]}
        assert required <= {flag for flag, was in flags.items() if was["required"]}


def test_every_call_still_binds(released, now):
    for name, was in released["parameters"].items():
        required = [parameter[:2] for parameter in was if parameter[2] == "required"]
        found = [  # a parameter may gain a default, since every earlier call gives it
            [*parameter[:2], "required"] if parameter[:2] in required else parameter
            for parameter in now["parameters"][name]
        ]
        positional = [parameter for parameter in was if parameter[1] != "KEYWORD_ONLY"]
        assert found[: len(positional)] == positional, name
        assert all(parameter in found for parameter in was), name
        assert all(parameter in was for parameter in found if parameter[2] == "required"), name
    assert released["errors"].items() <= now["errors"].items()


@pytest.mark.parametrize("part", ["model attributes", "run files", "summary keys"])
def test_no_name_is_gone(released, now, part):
    assert set(released[part]) <= set(now[part])


@pytest.mark.parametrize("part", ["members", "keywords"])
def test_no_member_or_keyword_is_gone(now, part):
    pinned = [json.loads(path.read_text()).get(part, {}) for path in HERE.glob("*.json")]
    assert any(pinned)
    for release in pinned:
        for owner, names in release.items():
            assert set(names) <= set(now[part][owner]), owner


def test_the_keywords_for_reading_are_taken(tmp_path):
    keywords = {
        "drop": ["note"],
        "categorical": ["zone"],
        "numeric": ["size"],
        "missing": "mean",
        "dates": "day-first",
        "decimal": ".",
        "classes": ["no", "yes"],
        "exact_labels": True,
        "dtype": "float32",
    }
    pinned = json.loads((HERE / "5ce90ac.json").read_text())["keywords"]
    assert list(keywords) == pinned["fit_arrays"] == pinned["prepare_arrays"]
    table = pd.read_csv(HERE / "5ce90ac" / "rows.csv")[["size", "zone", "grade"]].assign(note=1)
    table["grade"] = table["grade"].replace({"low": "no", "high": "yes"})
    dataset = prepare_arrays(table, "grade", tmp_path / "set", **keywords)
    for model in fit_arrays(table, "grade", **keywords), fit(dataset):
        assert model.feature_names == ["size", "zone=10", "zone=20", "zone=30"]
        assert list(model.classes) == ["no", "yes"]


def test_the_columns_of_the_round_log_keep_their_places(released, now):
    assert now["round columns"][: len(released["round columns"])] == released["round columns"]


@pytest.mark.parametrize(
    ("run", "flags"),
    [
        ("lbfgs", "--l1 0.02"),
        ("gd", "--optimizer gd"),
        ("nesterov", "--optimizer nesterov --rho 2 --partitions 4 --leverage sketch"),
    ],
)
def test_a_run_on_a_raw_file_resumes_where_its_release_would_have_gone(
    wgc, tmp_path, monkeypatch, run, flags
):
    """Each run was stopped after two iterations; `RUN-end.npy` is its release's model after 200."""
    monkeypatch.chdir(shutil.copytree(HERE / "066d0a7", tmp_path / "copy"))
    before = read_rounds(Path(run))
    common = "X.npy --labels y.npy --test-rows 10 --l2 0.01 --tol 0 --max-iter 200 --resume"
    job = wgc("train", *common.split(), *flags.split(), "--out", run)
    assert job.status == 0 and "resuming after iteration 2" in job.output, job.output
    assert read_rounds(Path(run))[: len(before)] == before
    assert read_rounds(Path(run))[-1].keys() == before[0].keys()
    assert relative_error(read_theta(Path(run)), np.load(f"{run}-end.npy")) < 1e-9


@pytest.mark.parametrize("table", ["odd.csv", "odd.parquet"])
def test_a_table_is_read_by_the_rules_of_its_runs_release(wgc, tmp_path, monkeypatch, table):
    """Today its dates, codes, quotes, spellings, durations and index would be read otherwise."""
    monkeypatch.chdir(shutil.copytree(HERE / "066d0a7" / "tables", tmp_path / "copy"))
    run, common = f"{table}-run", "--target 5 --missing mean --test-rows 9 --l2 0.1 --tol 0"
    flags = common.split()
    assert wgc("predict", f"{table}-model.h5", table, "--out", "now.csv").status == 0
    now, then = pd.read_csv("now.csv"), pd.read_csv(f"{table}-predictions.csv")
    pd.testing.assert_frame_equal(now, then, rtol=1e-12)
    job = wgc("train", table, *flags, "--max-iter", 200, "--resume", "--out", run)
    assert job.status == 0 and "resuming after iteration 2" in job.output, job.output
    wgc("predict", run, table, "--out", "resumed.csv")
    pd.testing.assert_frame_equal(pd.read_csv("resumed.csv"), then, rtol=1e-5)
    wgc("train", table, *flags, "--max-iter", 1, "--out", "fresh")
    assert load_model("fresh").feature_names != load_model(run).feature_names
