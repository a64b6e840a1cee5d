"""A dataset that points at its files, and a run on it, as first written. Both have moved since."""

import shutil
from pathlib import Path

import numpy as np
from sklearn.linear_model import Ridge

from mpi_jobs import read_theta
from support import relative_error


def test_it_is_accepted_and_its_checkpoint_resumes(wgc, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "in-place-v2", tmp_path / "copy"))
    assert "every checksum matches" in wgc("info", "run/dataset", "--verify").output
    job = wgc("train", "run/dataset", "--l2", 0.1, "--tol", 1e-11, "--out", "run", "--resume")
    assert "resuming after iteration 1" in job.output
    peer = Ridge(0.1 * 30).fit(np.load("X.npy")[:30].astype(float), np.load("y.npy")[:30])
    assert relative_error(read_theta(Path("run")), np.append(peer.coef_, peer.intercept_)) < 1e-9
