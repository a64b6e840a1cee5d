"""`--delay trace:FILE`, and a run's own timings as such a file."""

import gzip

import numpy as np
import pytest

from mpi_jobs import TRAIN, read_rounds, read_theta, run_job
from support import SLOW_DESCENT, theta_of
from traces import generated_trace
from transports import train_on
from wgc_mpi import InputError, Settings
from wgc_mpi.engine.delays import Delays
from wgc_mpi.engine.transports.simulated import SimulatedCosts, SimulatedTransport
from wgc_mpi.reporting.hint import faster_flags

STEPS = {"step": 0.01, "tol": 0, "max_iter": 9}


def play(dataset, folder, trace, workers=None, scale="", **settings):
    np.savetxt(path := folder / "a, b.csv", trace, delimiter=",")
    transport = SimulatedTransport(workers or np.shape(trace)[1], SimulatedCosts(0, 1e-7))
    train_on(transport, dataset, folder / "run", delay=f"trace:{path}{scale}", **STEPS | settings)
    return np.array([float(row["round_seconds"]) for row in read_rounds(folder / "run")])


def test_rows_and_columns_repeat_and_the_scale_multiplies(regression, tmp_path):
    seconds = play(regression, tmp_path, [[1, 2], [5, 3], [1, 1]], 5, ",0.5", code="uncoded")
    assert seconds == pytest.approx(np.resize([1, 2.5, 0.5], 10), abs=1e-4)


@pytest.mark.parametrize(("code", "s", "shares"), [("reed-solomon", 2, 3), ("binary", 1, 2)])
def test_a_sleep_grows_with_the_work(regression, tmp_path, code, s, shares):
    seconds = play(regression, tmp_path, [[0.3] * 4], code=code, stragglers=s)
    assert seconds == pytest.approx(0.3 * shares, abs=1e-4)


@pytest.mark.parametrize(("code", "within"), [("uncoded", 1e-4), ("staggered", 1e-3)])
def test_a_run_gives_back_its_trace(regression, tmp_path, wgc, code, within):
    play(regression, tmp_path, trace := generated_trace("mild", 10, 8), code=code)
    assert wgc("report", tmp_path / "run", "--trace", tmp_path / "own.csv").status == 0
    assert np.loadtxt(tmp_path / "own.csv", delimiter=",") == pytest.approx(trace, within)


def test_a_worker_that_never_answered_is_slow_in_the_saved_trace(regression, tmp_path, wgc):
    play(regression, tmp_path, [[1] * 4], stragglers=1, slow_workers=1, slow_seconds=50.0)
    assert wgc("report", tmp_path / "run", "--trace", tmp_path / "own.csv").status == 0
    saved = np.sort(np.loadtxt(tmp_path / "own.csv", delimiter=","))
    assert saved == pytest.approx(np.tile([1, 1, 1, 20], (10, 1)), 1e-3)
    for flags in ([], ["--trace", tmp_path / "run" / "rounds.csv"]):
        assert wgc("report", tmp_path / "run", *flags).status == 2


@pytest.mark.parametrize(
    "content",
    [
        "1\t2\n3\t4".encode("utf-16"),
        b"1,0;2;\n3;4,0;\n;;\n",
        b"1,2\n3,4",
        b"\xef\xbb\xbf1, 2\r\n\r\n3,4e0\r\n",
        b'a,b\n"1","2"\r3,4\n\n',
    ],
)
def test_the_usual_spellings_are_read(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content)
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(content))
    for name in ("t.csv", "t.csv.gz"):
        trace = Delays.choose(2, 0, 0, f"trace:{tmp_path / name}", 0).trace
        assert [list(column) for column in trace.columns] == [[1, 3], [2, 4]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "No such file"),
        (b"", "no row of numbers"),
        (b"1,2\n3\n", "line 2 has 1 columns, not 2"),
        (b"1,2\n,3\n", "line 2 has ''"),
        (b"1 2\n", "'1 2'"),
        (b"1,-2\n", "'-2'"),
        (b"1,nan\n", "'nan'"),
        (b"nan,inf\n1,2\n", "'nan'"),
        (b"1,inf\n", "'inf'"),
        (b"\xff1", "UTF-8"),
    ],
)
def test_a_bad_trace_is_refused_by_name(regression, tmp_path, wgc, content, words):
    if content is not None:
        (tmp_path / "t.csv").write_bytes(content)
    job = wgc("train", regression, "--delay", f"trace:{tmp_path}/t.csv", "--out", tmp_path / "run")
    assert job.status == 2 and "t.csv" in job.output and words in job.output


@pytest.mark.parametrize("delay", ["trace:", "trace:a.csv,-1", "trace:a.csv,inf", "trace:,2", 3])
def test_a_bad_delay_is_refused(delay):
    with pytest.raises(InputError, match="trace:FILE"):
        Settings(delay=delay)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "settings", "flags"),
    [
        ("mild", {}, "--code staggered --stragglers"),
        ("mild", {"step": None, "tol": 1e-9}, "--code staggered --stragglers"),
        ("tail", {"code": "uncoded"}, "--code staggered --stragglers"),
        ("slow", {"code": "staggered", "stragglers": 2}, None),
        ("even", {"code": "uncoded"}, None),
        ("even", {"code": "staggered"}, None),
    ],
)
def test_other_flags_are_named_only_if_they_are_faster(
    classification, tmp_path, kind, settings, flags
):
    trace = np.ones((1, 16)) if kind == "even" else generated_trace(kind, 10, 16)
    before, hint = (
        play(classification, tmp_path, trace, **settings).mean(),
        faster_flags(tmp_path / "run"),
    )
    if flags is None:
        assert hint is None
        return
    assert flags in hint
    better = settings | {"code": "staggered", "stragglers": int(hint.split()[-1])}
    promised = float(hint.partition("about ")[2].split()[0])
    assert before / play(classification, tmp_path, trace, **better).mean() == pytest.approx(
        promised, 0.25
    )


@pytest.mark.slow
@pytest.mark.mpi
def test_on_real_ranks_the_last_line_leads_to_a_balanced_run(regression, tmp_path):
    (tmp_path / "trace.csv").write_text("1,1,1,16\n")
    flags = (*SLOW_DESCENT, "--max-iter", 6, "--delay", f"trace:{tmp_path}/trace.csv,0.03")
    first = run_job(5, *TRAIN, regression, *flags, "--code", "uncoded", "--out", tmp_path / "a")
    advice = first.output.splitlines()[-1].partition(" fast with ")[2].split()
    assert advice[:2] == ["--code", "staggered"], first.output
    run_job(5, *TRAIN, regression, *flags, *advice, "--out", tmp_path / "b", check=True)
    shares = [
        dict(zip(row["replied"].split(), row["reply_shares"].split(), strict=True)).get("4", 0)
        for row in read_rounds(tmp_path / "b")
    ]
    assert np.median(np.array(shares, float)) < 0.5
    calm = {"optimizer": "nesterov", "step": 1e-5, "tol": 0, "max_iter": 6, "code": "staggered"}
    model = train_on(SimulatedTransport(4), regression, tmp_path / "c", **calm)
    assert read_theta(tmp_path / "b").tolist() == theta_of(model).tolist()
