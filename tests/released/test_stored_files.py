"""The datasets and runs that `store.py` wrote at each release still open, predict and resume.

These tests use only the commands and the public interface, and compare ends, never the way there.
"""

import json
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from surface import keys_of

from wgc_mpi import load_model

HERE = Path(__file__).parent
RELEASES = {path.parent: json.loads(path.read_text()) for path in sorted(HERE.glob("*/cases.json"))}


def each(*kinds):
    """Run a test on every pinned case of these kinds."""
    cases = [
        pytest.param((folder, name, details), id=f"{folder.name}-{name}")
        for folder, release in RELEASES.items()
        for kind in kinds
        for name, details in release[kind].items()
    ]
    assert cases
    return pytest.mark.parametrize("case", cases, indirect=True)


@pytest.fixture
def case(request, tmp_path, monkeypatch):
    """Give a case, and work in a copy of its release's folder."""
    folder, name, details = request.param
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "copy"))
    return SimpleNamespace(name=name, **details)


@pytest.fixture
def succeed(wgc):
    """Run a command line that must succeed, and return its output."""

    def run(line):
        job = wgc(*line.split())
        assert job.status == 0, job.output
        return job.output

    return run


@pytest.fixture
def predict(succeed, case):
    """Return what a run predicts for the case's new rows."""

    def run(folder):
        succeed(f"predict {folder} {case.new_rows} --out now.csv")
        return pd.read_csv("now.csv")

    return run


def released_predictions(case):
    return pd.read_csv(f"{case.name}-predictions.csv")


def read_summary(run):
    return json.loads(Path(run, "summary.json").read_text())


def assert_close(found, expected, tolerance):
    """Columns may be added, but only after those that are expected."""
    found = found.iloc[:, : expected.shape[1]]
    pd.testing.assert_frame_equal(found, expected, rtol=tolerance, atol=tolerance)


def resume(succeed, case):
    """Finish a stopped run, which must go on from its checkpoint and keep its log."""
    log = Path(case.name, "rounds.csv")
    before = pd.read_csv(log, dtype=str)
    output = succeed(f"train {case.arguments} --tol 1e-9 --resume --out {case.name}")
    assert f"resuming {case.position}" in output
    after = pd.read_csv(log, dtype=str)
    assert len(after) > len(before)
    assert_close(after[: len(before)], before, 0)
    summary = load_model(case.name).summary
    assert summary["converged"]
    return summary


def test_no_pinned_file_names_a_folder_of_the_machine_that_wrote_it():
    files = [path for folder in RELEASES for path in folder.rglob("*") if path.is_file()]
    assert files
    assert not [f for f in files if re.search(rb"/(tmp|work|home|root|Users)/", f.read_bytes())]


@each("datasets")
def test_a_dataset_is_whole_and_gives_the_model_that_it_gave(succeed, case):
    rows = json.loads(Path(case.name, "manifest.json").read_text())["rows"]
    assert str(rows) in succeed(f"info {case.name} --verify")
    succeed(f"train {case.arguments} --tol 1e-9 --out run")
    then = pd.read_csv(f"{case.name}-coefficients.csv")
    assert_close(pd.read_csv("run/coefficients.csv"), then, 1e-6)


@each("stopped", "searching", "finished")
def test_a_run_is_shown_by_info_and_report(succeed, case):
    output = succeed(f"info {case.name}")
    assert getattr(case, "position", "converged") in output
    if Path(case.name, "dataset").exists():
        succeed(f"info {case.name}/dataset --verify")
    succeed(f"report {case.name} --out page.html")
    page = Path("page.html").read_text()
    assert case.name in page and "<svg" in page
    if Path(case.name, "model.h5").exists():
        assert all(name in page for name in load_model(case.name).feature_names)


@each("finished")
def test_a_model_predicts_as_it_did(predict, case):
    """The first three new rows have levels that training never saw."""
    then = released_predictions(case)
    assert_close(predict(case.name), then, 1e-12)
    alone = shutil.copy(Path(case.name, "model.h5"), "alone.h5")
    assert_close(predict(alone), then, 1e-12)
    model, rows = load_model(alone), pd.read_parquet("new.parquet")
    assert_close(pd.DataFrame({"prediction": model.predict(rows)}), then[["prediction"]], 1e-12)
    if model.classes is not None:
        np.testing.assert_allclose(model.predict_proba(rows), then.iloc[:, 1:], rtol=1e-12)


@each("finished")
def test_a_model_keeps_its_coefficients_errors_and_summary(case):
    model = load_model(case.name)
    # P values are not stored, but worked out from the errors.
    then = pd.read_csv(f"{case.name}/coefficients.csv").drop(columns="p_value", errors="ignore")
    assert_close(pd.DataFrame(model.coefficient_table()), then, 1e-12)
    for key, value in read_summary(case.name).items():
        assert key in ("format", "format_version") or model.summary[key] == value, key


@each("finished")
def test_a_finished_run_stays_as_it_is_unless_more_is_asked(succeed, predict, case):
    train = f"train {case.arguments} --resume --out {case.name}"
    succeed(train)
    assert_close(predict(case.name), released_predictions(case), 1e-12)
    assert "resuming" in succeed(f"{train} --tol 1e-10")
    assert load_model(case.name).summary["objective"] == pytest.approx(case.objective, rel=1e-7)


@each("finished")
def test_the_same_command_still_writes_every_file_key_and_column(succeed, predict, case):
    succeed(f"train {case.arguments} --out fresh")
    then, now = Path(case.name), Path("fresh")
    assert {path.name for path in then.iterdir()} <= {path.name for path in now.iterdir()}
    old_keys, keys = (set(keys_of(read_summary(run))) for run in (then, now))
    assert old_keys <= keys
    tables = [(pd.read_csv(path), pd.read_csv(now / path.name)) for path in then.glob("*.csv")]
    for old, new in (*tables, (released_predictions(case), predict(now))):
        assert list(new)[: old.shape[1]] == list(old)


@each("stopped")
def test_a_stopped_run_resumes_to_the_optimum_of_its_release(succeed, predict, case):
    assert resume(succeed, case)["objective"] == pytest.approx(case.objective, rel=1e-10)
    assert_close(predict(case.name), released_predictions(case), 1e-6)


@each("searching")
def test_a_stopped_search_keeps_its_rows_and_ends_as_well_as_its_release(succeed, predict, case):
    summary = resume(succeed, case)
    then, now = pd.DataFrame(case.path), pd.read_csv(f"{case.name}/path.csv")
    saved = int(re.search(r"\d+", case.position)[0])
    assert then["validation_loss"].idxmin() >= saved, "the rest of the search must matter"
    assert_close(now[:saved], then[:saved], 1e-13)
    chosen = now[np.isclose(now[["l1", "l2"]], [summary["l1"], summary["l2"]], atol=0).all(axis=1)]
    assert chosen["validation_loss"].item() <= then["validation_loss"].min() * (1 + 1e-3)

    fixed = re.sub(r"--l[12] auto", "", case.arguments)
    succeed(f"train {fixed} --l1 {summary['l1']} --l2 {summary['l2']} --tol 1e-9 --out direct")
    assert_close(predict(case.name), predict("direct"), 1e-6)
