"""What a run records of its loading and its traffic, and what `info` shows while it runs."""

import time
from dataclasses import replace

import pytest

from mpi_jobs import TRAIN, Job, read_rounds, read_summary
from support import SLOW_DESCENT
from transports import train_on
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.recorder import Recorder
from wgc_mpi.runs.folder import RunFolder
from wgc_mpi.storage import lease


@pytest.mark.parametrize("code", ["reed-solomon", "staggered", "uncoded"])
def test_loading_is_timed_apart_from_the_rounds(regression, tmp_path, code):
    transport = SimulatedTransport(4)
    for rank in range(1, 5):
        transport.freeze(rank, 7)  # as though reading took so long
    train_on(transport, regression, tmp_path, code=code)
    summary, first = read_summary(tmp_path), read_rounds(tmp_path)[0]
    assert summary["load_seconds"] == pytest.approx(7, abs=0.1)
    assert 0 < float(first["round_seconds"]) <= float(first["time"]) < 0.1
    assert summary["train_seconds"] < 1


def test_a_worker_that_is_not_waited_for_adds_no_load_time(regression, tmp_path):
    transport = SimulatedTransport(4)
    transport.freeze(2, 7)
    assert train_on(transport, regression, tmp_path, stragglers=1).summary["load_seconds"] < 0.1


def test_the_log_has_the_bytes_of_each_round(regression, tmp_path, monkeypatch):
    def counted(server, *arguments, sum=Server.sum):
        total = sum(server, *arguments)
        server.last_round = replace(server.last_round, bytes_in=5 << 32, bytes_out=17)
        return total

    monkeypatch.setattr(Server, "sum", counted)
    train_on(SimulatedTransport(3), regression, tmp_path)
    found = {(row["bytes_in"], row["bytes_out"]) for row in read_rounds(tmp_path)}
    assert found == {(str(5 << 32), "17")}


def test_info_follows_a_run_through_its_stages(wgc, classification, tmp_path, monkeypatch):
    run, seen = tmp_path / "run", []

    def look_after(owner, name):
        method = getattr(owner, name)

        def watched(*arguments):
            method(*arguments)
            output = wgc("info", run).output
            assert "running on" in output
            seen.append(output.partition("progress:")[2].strip())

        monkeypatch.setattr(owner, name, watched)

    look_after(Context, "__init__")
    look_after(Recorder, "log_round")
    look_after(Recorder, "note_end_of_training")
    assert wgc("train", classification, "--l2", "0.1,0.01", "--out", run).status == 0
    stages = list(dict.fromkeys(line.split(";")[0].split(",")[0] for line in seen))
    assert stages == ["loading", "searching for the penalty", "training", "assessing the model"]
    assert seen[-1].endswith(f"objective {read_summary(run)['objective']:.10g}")
    assert "running" not in wgc("info", run).output


def test_info_tells_a_live_job_from_a_dead_one(wgc, regression, tmp_path):
    with Job(
        None, *TRAIN, regression, *SLOW_DESCENT, "--max-iter", 10**9, "--out", tmp_path
    ) as job:
        job.wait_for_rounds(tmp_path, 5)
        live = wgc("info", tmp_path).output
    dead, last = wgc("info", tmp_path).output, read_rounds(tmp_path)
    assert "running on" in live and "training, iteration" in live and "died" not in live
    assert "has died" in dead and "running" not in dead
    assert any(f"iteration {row['iteration']}; {row['round']} rounds" in dead for row in last[-2:])


def test_a_job_on_another_host_is_known_by_its_beat(wgc, tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "_BEAT_SECONDS", 0.02)
    with RunFolder(tmp_path).claim(resume=False, overwrite=False):
        monkeypatch.setattr(lease, "process_table_id", lambda: 7)
        assert "running on" in wgc("info", tmp_path).output
        while not (left := (tmp_path / ".lease").read_text()).endswith(" "):
            time.sleep(0.01)
    (tmp_path / ".lease").write_text(left)
    monkeypatch.setattr(lease, "_WATCH_SECONDS", 0.1)
    assert "gives no sign" in wgc("info", tmp_path).output
