"""Two jobs and one folder, and a run that replaces another."""

import json
import os
import signal

import pytest

from mpi_jobs import TRAIN, Job
from support import SLOW_DESCENT, assert_one_message
from wgc_mpi.fitting.recorder import Recorder
from wgc_mpi.storage import lease


@pytest.fixture
def other_node(monkeypatch, tmp_path):
    """A job's processes cannot be seen from here, and it writes its lease every 20 ms."""
    monkeypatch.setattr(lease, "_DYING_SECONDS", 0)
    monkeypatch.setattr(lease, "_STILL_SECONDS", 1)
    monkeypatch.setattr(lease, "_BEAT_SECONDS", 0.02)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(lease, "process_table_id", lambda: 7)
        elsewhere.setattr("platform.node", lambda: "node7")
        elsewhere.setattr(os, "environ", {"SLURM_JOB_ID": "12"})
        return lease.Lease(tmp_path)


def test_a_job_on_another_node_keeps_the_folder(wgc, regression, tmp_path, other_node):
    with other_node:
        assert_one_message(wgc("train", regression, "--out", tmp_path), 2, "from node7")
    assert wgc("train", regression, "--out", tmp_path).status == 0
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("is_requeued", [False, True])
def test_a_crash_there_does_not_block_it(
    wgc, regression, tmp_path, other_node, monkeypatch, is_requeued
):
    (tmp_path / ".lease").write_text(other_node._content(5))
    if is_requeued:
        monkeypatch.setattr(lease, "_STILL_SECONDS", 1000)
        monkeypatch.setenv("SLURM_JOB_ID", "12")
        monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert wgc("train", regression, "--out", tmp_path).status == 0


def test_a_job_that_was_taken_for_dead_writes_no_more(regression, tmp_path):
    flags = (*SLOW_DESCENT, "--max-iter", 10**9, "--checkpoint-seconds", 0.05, "--out", tmp_path)
    with Job(None, *TRAIN, regression, *flags) as job:
        job.wait_for_rounds(tmp_path, 1)
        (tmp_path / "new").write_text(theirs := json.dumps({"token": "theirs"}))
        (tmp_path / "new").replace(tmp_path / ".lease")
        job.wait(30)
    assert_one_message(job, 1, "another job has taken over")
    assert (tmp_path / ".lease").read_text() == theirs


@pytest.mark.parametrize(("rounds", "place"), [(1, "."), (5, ".earlier-run")])
def test_a_signal_soon_after_overwrite_keeps_the_earlier_run(
    wgc, regression, tmp_path, monkeypatch, rounds, place
):
    wgc("train", regression, "--out", tmp_path)
    model, log = (tmp_path / "model.h5").read_bytes(), Recorder.log_round

    def log_and_stop(self, *arguments):
        log(self, *arguments)
        if self._rounds == rounds:
            signal.raise_signal(signal.SIGTERM)

    flags = (regression, *SLOW_DESCENT, "--max-iter", 20, "--out", tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Recorder, "log_round", log_and_stop)
        for times in (1, 2):
            job = wgc("train", *flags, "--overwrite")
            assert job.status == 3 and ("is kept" if place == "." else place) in job.output
            assert tmp_path.joinpath(*[place] * times, "model.h5").read_bytes() == model
    assert wgc("train", *flags, "--overwrite" if place == "." else "--resume").status == 0
    assert not list(tmp_path.glob(".*")) and (tmp_path / "model.h5").read_bytes() != model


@pytest.mark.parametrize(
    "flags", ["--stragglers 2 --code uncoded", "--decode earliest --code staggered", "--unweighted"]
)
def test_a_flag_without_effect_gets_a_warning(wgc, regression, tmp_path, flags):
    job = wgc("train", regression, *flags.split(), "--out", tmp_path)
    assert job.status == 0 and f"warning: {flags.split()[0]} has no effect" in job.output


def test_the_model_of_a_regression_holds_no_training_targets(wgc, tmp_path):
    salaries = [51234.25, 67890.75, 88123.5] * 4
    (path := tmp_path / "in.csv").write_text(
        "age,y\n" + "".join(f"{age},{salary}\n" for age, salary in enumerate(salaries))
    )
    assert wgc("train", path, "--out", tmp_path / "run").status == 0
    stored = (tmp_path / "run" / "model.h5").read_bytes()
    assert b"age" in stored and not any(str(salary).encode() in stored for salary in salaries)
