"""`predict` on data files: its cuts, its formats and the columns that it keeps."""

import csv
import datetime
import decimal
import gzip
import os
import subprocess
import sys
import time

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from mpi_jobs import run_job, startup_hook
from wgc_mpi import load_model
from wgc_mpi.prediction import ordered_pass
from wgc_mpi.readers import limits
from wgc_mpi.runs.csv_columns import column_text
from wgc_mpi.runs.csv_text import text_cell
from wgc_mpi.train import main as train

PREDICT = ("-m", "wgc_mpi.predict")
HEADER = ["zip", "a", "c", "note", "y"]
NOTES = ["plain", "two\nlines", 'say "hi", then', "=1+1", "", "NA"]
SMALL_CUTS = """
from wgc_mpi.readers import limits
limits.TEXT_CHUNK_BYTES, limits.PIECE_BYTES = 300, 1000
"""


def make_rows(count=300, notes=NOTES):
    rng = np.random.default_rng(0)
    a, c, note = rng.normal(size=count), rng.integers(3, size=count), rng.choice(notes, count)
    y = np.where(a + c + rng.logistic(size=count) > 1, "yes", "no")
    return [[f"{n:05}", f"{a[n]:.3f}", "rgb"[c[n]], str(note[n]), str(y[n])] for n in range(count)]


def write(path, rows, header=HEADER):
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
    return path


def read(path):
    with path.open(newline="") as file:
        return list(csv.reader(file))


def chances(run, rows):
    """The probability of "yes", straight from the coefficients."""
    model = load_model(run)
    coef = dict(zip(model.feature_names, model.coef, strict=True))
    z = [model.intercept + coef["a"] * float(row[1]) + coef.get(f"c={row[2]}", 0) for row in rows]
    return 1 / (1 + np.exp(-np.array(z)))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("predict")
    flags = "--drop", "zip,note", "--l2", "0.01", "--out", str(folder / "run")
    assert not train([str(write(folder / "rows.csv", make_rows())), *flags])
    return folder / "run"


@pytest.fixture
def cut(monkeypatch):
    def into(chunk, piece, threads=2):
        monkeypatch.setattr(limits, "TEXT_CHUNK_BYTES", chunk)
        monkeypatch.setattr(limits, "PIECE_BYTES", piece)
        monkeypatch.setattr("wgc_mpi.job.own_cores", lambda: threads)

    return into


def messages(result):
    return [line for line in result.output.splitlines() if not line.startswith("predicting")]


@pytest.mark.parametrize("seed", range(4))
def test_rows_and_messages_do_not_depend_on_the_cuts(wgc, run, cut, tmp_path, seed):
    rng, rows = np.random.default_rng(seed), make_rows()
    for number in rng.choice(len(rows), 12, replace=False):
        rows[number][2], rows[number - 1][4] = f"new{number}", f"odd{number % 11}"
    files = write(tmp_path / "a.csv", rows[:200]), tmp_path / "b.csv.gz"
    files[1].write_bytes(gzip.compress(write(tmp_path / "b.csv", rows[200:]).read_bytes()))
    command = "predict", run, *files, "--keep", "zip,note", "--out", (out := tmp_path / "p.csv")
    whole = wgc(*command)
    cut(int(rng.integers(50, 400)), int(rng.integers(200, 2000)))
    assert messages(wgc(*command)) == messages(whole)
    assert whole.output.count("values that training never saw") == 2
    header, *found = read(out)
    assert header == ["prediction", "probability_no", "probability_yes", "zip", "note"]
    assert [row[3:] for row in found] == [[r[0], r[3].replace("=", "'=")] for r in rows]
    assert_allclose([float(row[2]) for row in found], chances(run, rows), rtol=1e-12)


@pytest.mark.parametrize("name", ["p.csv", "p.parquet"])
def test_the_bytes_do_not_depend_on_the_threads(wgc, run, cut, tmp_path, name):
    new, outputs = write(tmp_path / "new.csv", make_rows()), set()
    for threads in (1, 3):
        cut(300, 1000, threads)
        assert not wgc("predict", run, new, "--keep", "zip", "--out", tmp_path / name).status
        outputs.add((tmp_path / name).read_bytes())
    assert len(outputs) == 1


def test_few_results_wait_for_a_slow_split(wgc, run, cut, tmp_path, monkeypatch):
    started, at_release, do_split = [], [], ordered_pass._do_split

    def first_is_slow(encoder, apply, split):
        started.append(split)
        if split.span.start == split.reader.extent.whole.start:
            time.sleep(0.5)
            at_release.append(len(started))
        return do_split(encoder, apply, split)

    monkeypatch.setattr(ordered_pass, "_do_split", first_is_slow)
    cut(200, 800)
    new = write(tmp_path / "new.csv", make_rows(notes=["plain"]))
    assert not wgc("predict", run, new, "--out", tmp_path / "p.csv").status
    assert at_release[0] <= 16 < len(started) / 4


@pytest.mark.parametrize("bad", [None, 3, 57])
def test_a_cut_within_quotes_is_mended(wgc, run, cut, tmp_path, monkeypatch, bad):
    rows, spans, counted = make_rows(60, ["plain"]), [], ordered_pass.counted
    rows[20][3] = "9,1.5,r,looks like a row,no\n" * 400
    if bad:
        rows[bad][1] = ""
    monkeypatch.setattr(ordered_pass, "counted", lambda *a: spans.append(a) or counted(*a))
    cut(200, 400)
    new, out = write(tmp_path / "new.csv", rows), tmp_path / "p.csv"
    result = wgc("predict", run, new, new, "--keep", "zip", "--out", out)
    assert len(spans) == {None: 2, 3: 0, 57: 1}[bad]
    if bad:
        assert f"line {bad + 2 + 400 * (bad > 20)}, column 'a'" in result.output
        assert "--missing zero" in result.output
        assert list(tmp_path.iterdir()) == [new]
    else:
        assert result.output.count("line 23 starts no row") == 2
        assert [row[3] for row in read(out)[1:]] == [row[0] for row in rows] * 2


def test_an_empty_row_is_found_wherever_it_lies(wgc, run, cut, tmp_path):
    cut(50, 400)
    for gap in range(1, 9):
        rows = make_rows(10, ["plain"])
        new = write(tmp_path / "new.csv", [*rows[:gap], [], *rows[gap:]])
        result = wgc("predict", run, new, "--out", tmp_path / "p.csv")
        assert f"line {gap + 2} starts no row" in result.output


def test_numbers_and_words_are_written_as_python_writes_them():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=4000) * 10.0 ** rng.integers(-25, 25, 4000)
    edges = [0.0, -0.0, 1.0, 5e-324, np.inf, -np.inf, np.nan, *10.0 ** np.arange(-12, 20)]
    numbers = [*numbers.tolist(), *map(float, edges), *np.nextafter(edges, 0).tolist()]
    assert column_text(pa.array(numbers)).to_pylist() == list(map(repr, numbers))
    words = ["".join(rng.choice(list('+-=@1.e,"\n\t a'), rng.integers(1, 5))) for _ in range(4000)]
    assert column_text(pa.array(words)).to_pylist() == list(map(text_cell, words))


@pytest.mark.parametrize(
    ("labels", "kind"),
    [(["a", "b"], "string"), ([3, 7], "int64"), ([False, True], "bool"), (None, "double")],
)
def test_parquet_has_the_types_of_the_model(wgc, tmp_path, labels, kind):
    X = np.random.default_rng(0).normal(size=(40, 2))
    y = X[:, 0] if labels is None else np.array(labels)[(X[:, 0] > 0) * 1]
    np.savez(tmp_path / "rows.npz", X=X, y=y)
    flags = "--loss", "logistic" if labels else "squared", "--l2", 0.1
    wgc("train", tmp_path / "rows.npz", *flags, "--out", tmp_path / "run")
    model = load_model(tmp_path / "run")
    np.savez(tmp_path / "new.npz", X=X, id=np.arange(40, dtype=">i4"), tag=["01", "x"] * 20)
    out = tmp_path / "p.ParQuet"
    wgc("predict", tmp_path / "run", tmp_path / "new.npz", "--keep", "id,t*", "--out", out)
    table = pq.read_table(out)
    types = [kind, *["double"] * len(labels or ()), "int32", "large_string"]
    assert list(map(str, table.schema.types)) == types
    assert table["prediction"].to_pylist() == pytest.approx(model.predict(X).tolist())
    assert table["id"].to_pylist() == list(range(40))
    assert table["tag"].to_pylist() == ["01", "x"] * 20


def test_kept_columns_have_their_types_and_follow_their_rows(wgc, run, tmp_path):
    table = pa.table(
        {
            "a": pa.array([1, 2, 3], pa.int8()),
            "c": pa.array(["r", "g", "b"]).dictionary_encode(),
            "price": [decimal.Decimal("1.50"), None, decimal.Decimal("-2.00")],
            "day": [datetime.date(2020, 1, n) for n in (1, 2, 3)],
            "tags": [["x"], [], None],
            "y": ["yes", "other", "no"],
        }
    )
    pq.write_table(table, new := tmp_path / "new.parquet")
    command = "predict", run, new, "--keep", "*", "--classes", "yes,no", "--out"
    wgc(*command, tmp_path / "p.parquet")
    found = pq.read_table(tmp_path / "p.parquet").select(table.column_names)
    assert found.schema.types == pq.read_schema(new).types
    assert found.to_pylist() == table.to_pylist()[::2]
    wgc(*command, tmp_path / "p.txt")
    assert [row[3:] for row in read(tmp_path / "p.txt")[1:]] == [
        ["1", "r", "1.50", "2020-01-01", '["x"]', "yes"],
        ["3", "b", "-2.00", "2020-01-03", "", "no"],
    ]


def test_keep_takes_numbers_ranges_and_clashing_names(wgc, run, tmp_path):
    header = ["Prediction", "a", "c", "input_Prediction", "y"]
    new = write(tmp_path / "new.csv", [["02108", "+1.50", "r", "x", "no"]], header)
    result = wgc("predict", run, new, "--keep", "5,1-4,a", "--out", tmp_path / "p.csv")
    assert "'Prediction' is written as 'input_input_Prediction'" in result.output
    assert [row[3:] for row in read(tmp_path / "p.csv")] == [
        ["y", "input_input_Prediction", "a", "c", "input_Prediction"],
        ["no", "02108", "+1.50", "r", "x"],
    ]


def test_what_cannot_be_kept_is_refused(wgc, run, tmp_path):
    def error(*arguments):
        result = wgc("predict", run, *arguments, "--out", tmp_path / "p.parquet")
        assert result.status == 2
        assert not [*tmp_path.glob("p.*"), *tmp_path.glob(".*")]
        return result.output

    new = write(tmp_path / "new.csv", make_rows(5))
    pq.write_table(pa.table({"a": [1], "c": ["r"], "zip": [7]}), other := tmp_path / "o.parquet")
    np.save(tmp_path / "X.npy", np.eye(4))
    assert "no column 'nope' for --keep" in error(new, "--keep", "nope")
    assert "--keep selects 'a' in" in error(new, other, "--keep", "1")
    assert "'zip' has the type string in the first" in error(new, other, "--keep", "zip")
    assert "has no named columns" in error(tmp_path / "X.npy", "--keep", "1")


def test_standard_output_holds_the_rows_alone_and_may_be_closed(wgc, run, tmp_path):
    new = write(tmp_path / "new.csv", make_rows())
    wgc("predict", run, new, "--out", tmp_path / "p.csv")
    command = [sys.executable, *PREDICT, run, "-", "--out", "-"]
    done = subprocess.run(command, input=new.read_bytes(), capture_output=True, timeout=120)
    assert done.stdout == (tmp_path / "p.csv").read_bytes()
    assert b"wrote 300 predictions to standard output" in done.stderr
    reading, writing = os.pipe()
    os.close(reading)
    pipes = {"stdout": writing, "stderr": subprocess.PIPE}
    done = subprocess.run(command, input=new.read_bytes(), timeout=120, **pipes)
    os.close(writing)
    assert b"rror" not in done.stderr
    assert done.returncode == 1


@pytest.mark.parametrize(
    "launch",
    [
        {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"},
        {"PMI_RANK": "0", "PMI_SIZE": "4"},
    ],
)
def test_rank_0_works_alone_where_mpi_cannot_start(wgc, run, tmp_path, monkeypatch, launch):
    new = write(tmp_path / "new.csv", make_rows(5))
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.setattr("wgc_mpi.engine.launcher.command_of", lambda _: ["slurmstepd"])
    for rank in ("1", "0"):
        for name, value in launch.items():
            monkeypatch.setenv(name, rank if value == "0" else value)
        result = wgc("predict", run, new, "--out", tmp_path / "p.csv")
        assert not result.status
        assert (tmp_path / "p.csv").exists() == ("works alone" in result.output) == (rank == "0")


HANG_ON_RANK_2 = """
import os, time
from wgc_mpi.readers.splits import Split
def blocks(split, read=Split.blocks):
    rank = os.environ.get("OMPI_COMM_WORLD_RANK") or os.environ["PMI_RANK"]
    open(f"read-by-{rank}", "w").close()
    while rank == "0" and not (os.path.exists("read-by-1") and os.path.exists("read-by-2")):
        time.sleep(0.02)
    time.sleep(HANG * (rank == "2"))
    return read(split)
Split.blocks = blocks
"""


@pytest.mark.mpi
@pytest.mark.parametrize(("name", "hang"), [("-", 0), ("p.parquet", 1000)])
def test_ranks_share_the_work_and_write_the_same_bytes(wgc, run, cut, tmp_path, name, hang):
    new = tmp_path / "new.csv.gz"
    new.write_bytes(gzip.compress(write(tmp_path / "new.csv", make_rows()).read_bytes()))
    cut(300, 1000)
    alone, flags = tmp_path / f"alone-{name}", (run, new, "--keep", "zip,note")
    wgc("predict", *flags, "--out", alone)
    env = startup_hook(tmp_path, SMALL_CUTS + HANG_ON_RANK_2.replace("HANG", str(hang)))
    flags += ("--progress", "none", "--out", name)
    job = run_job(3, *PREDICT, *flags, env=env, cwd=tmp_path, check=True)
    if name == "-":
        lines = [line for line in job.output.splitlines() if not line.startswith("warning: ")]
        assert lines == alone.read_text().splitlines()
    else:
        assert (tmp_path / name).read_bytes() == alone.read_bytes()
    assert (tmp_path / "read-by-1").exists()
    assert not list(tmp_path.glob(".*"))


@pytest.mark.mpi
def test_a_script_may_predict_on_its_first_rank_only(run, tmp_path):
    new, out = write(tmp_path / "new.csv", make_rows(5)), tmp_path / "p.csv"
    script = 'if [ "$OMPI_COMM_WORLD_RANK$PMI_RANK" = 0 ]; then "$@"; fi; true'
    command = sys.executable, *PREDICT, run, new, "--out", out
    run_job(2, "-c", script, "sh", *command, python="sh", check=True)
    assert len(read(out)) == 6


@pytest.mark.parametrize("remark", ["", "# which Arrow cannot read\n"])
def test_kept_text_is_trimmed_whichever_parser_reads_it(wgc, tmp_path, remark):
    (data := tmp_path / "a.csv").write_text(f"x,id,y\n1, k1 ,2\n2, k2,3\n{remark}4,k3 ,4.5\n")
    assert not wgc("train", data, "--target", "y", "--drop", "id", "--out", tmp_path / "r").status
    wgc("predict", tmp_path / "r", data, "--keep", "id", "--out", out := tmp_path / "p.csv")
    assert [line.split(",")[1] for line in out.read_text().splitlines()] == ["id", "k1", "k2", "k3"]
