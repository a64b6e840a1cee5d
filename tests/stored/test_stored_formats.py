"""Files that a release wrote stay usable. A `v*` folder holds inputs and what came of them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from mpi_jobs import read_rounds, read_theta
from support import relative_error

VERSIONS = sorted(Path(__file__).parent.glob("v*"))
# The input, and the flags of `prepare` and of `train`, which ran for two iterations.
CASES = {
    "table": ("table.csv", "--target sold --weights count --test-rows 5", "--l2 0.01"),
    "sparse": ("sparse.svm", "", "--l1 0.01 --rho 2 --partitions 4 --optimizer nesterov"),
}
pytestmark = pytest.mark.parametrize("case", CASES)


@pytest.fixture(autouse=True, params=VERSIONS, ids=lambda folder: folder.name)
def in_a_copy(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "copy"))


def test_a_model_predicts_as_it_did(wgc, case):
    assert wgc("predict", f"{case}-run", CASES[case][0], "--out", "now.csv").status == 0
    now, then = (
        np.genfromtxt(name, None, delimiter=",", names=True, encoding="utf-8")
        for name in ("now.csv", f"{case}-predictions.csv")
    )
    for name in then.dtype.names:
        if then[name].dtype.kind == "U":
            np.testing.assert_array_equal(now[name], then[name])
        else:
            np.testing.assert_allclose(now[name], then[name], rtol=1e-12)


def test_a_dataset_holds_its_input(wgc, case):
    source, layout, _ = CASES[case]
    assert wgc("info", f"{case}-set", "--verify").status == 0
    assert wgc("prepare", source, *layout.split(), "--out", "new-set").status == 0
    for name in (case, "new"):
        wgc("train", f"{name}-set", "--l2", 0.1, "--tol", 1e-11, "--out", f"from-{name}")
    assert relative_error(read_theta(Path(f"from-{case}")), read_theta(Path("from-new"))) < 1e-8


def test_a_checkpoint_resumes(wgc, case):
    command = ("train", f"{case}-set", *CASES[case][2].split(), "--tol", 1e-11, "--resume")
    run = Path(f"{case}-run")
    before = read_rounds(run)
    assert wgc(*command, "--out", run).status == 0
    # A checkpoint keeps its sample, which version 1 drew as the paper does.
    assert wgc(*command, "--sampling", "paper", "--out", "afresh").status == 0
    assert read_rounds(run)[: len(before)] == before
    assert relative_error(read_theta(run), read_theta(Path("afresh"))) < 1e-7


def test_a_run_gets_a_report(wgc, case):
    assert wgc("report", f"{case}-run", "--out", "page.html").status == 0
    assert "Convergence" in Path("page.html").read_text()
