"""From a large text file to a model and to predictions, as whole processes, beside the peers.

Files are in the page cache. A fitting peer has the loosest tolerance that reaches a relative gap of
1e-6, and `train` has its default one and --stragglers 0. The contenders take turns, and each figure
is the median of three. Bytes read are those of all ranks' system calls, less those of the same job
on the file's first lines. Memory is the peak resident size of one process.

Snap ML penalises the intercept and cannot reach that gap, so it has to reach 2e-5. `lasso` counts
the rounds for about 20000 non-zeros. `growth` has ten times the rows, or levels, of a small log.
"""

import itertools
import os
import shutil
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from sklearn.datasets import load_svmlight_file

from benchmarks.harness import in_turns, run_benchmark
from benchmarks.ladder import GAP, Contest
from benchmarks.peer_process import one_hot
from benchmarks.text_peer import load_table, one_hot_rows
from benchmarks.text_problems import write_clicks, write_csv, write_words
from tests.mpi_jobs import TRAIN, Job, read_summary, read_theta, run_job

PEER = Path(__file__).with_name("text_peer.py")
PREDICT = ("-m", "wgc_mpi.predict")
L2, CLICKS_L2 = 1e-6, 1e-5
RACES = ("csv", "words", "clicks", "lasso", "growth")
# The peer of each race, its loosest tolerance as a power of ten, and the gap that it must reach.
PEERS = {"csv": ("glum", 3, GAP), "words": ("liblinear", 0, GAP), "clicks": ("snapml", 1, 2e-5)}
FORMULA = "y ~ . - x0 + bs(x0, df=5) + c0:c2"
WORDS_L1, CLICKS_L1 = 1.15e-6, 2.8e-6
_WEIGH = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def seconds_of(ranks, *arguments):
    return run_job(ranks, *arguments, timeout=3600, check=True).seconds


def peak_megabytes(*arguments):
    job = run_job(None, "-c", _WEIGH, sys.executable, *arguments, timeout=3600, check=True)
    return int(job.output.split()[-1]) * 1024 / 1e6


def training(path, l2=L2):
    return (
        *TRAIN,
        path,
        "--l2",
        l2,
        "--stragglers",
        0,
        "--overwrite",
        "--out",
        path.with_name("run"),
    )


def first_lines(path, count):
    with path.open("rb") as whole, (head := path.with_stem("head")).open("wb") as file:
        file.writelines(itertools.islice(whole, count))
    return head


def contest_of(path):
    if path.suffix == ".tsv":
        X, y = one_hot_rows(path)
        X = X.astype(np.float64)
        X.data = X.data.round(3)  # as in the file
        return Contest(X, y * 1.0, CLICKS_L2)
    if path.suffix == ".csv":
        frame, y = load_table(path)
        texts = [name for name in frame.columns if name.startswith("c")]
        return Contest(one_hot(frame, texts), y * 1.0, L2)
    X, y = load_svmlight_file(path, zero_based=False)
    return Contest(X, (y > 0) * 1.0, L2)


def fitting(path, peer, tolerances, peers_gap, turns):
    run, saved, contest = path.with_name("run"), path.with_name("peer.npy"), contest_of(path)
    command = training(path, contest.l2)
    seconds_of(None, *command, "--tol", 1e-10)
    contest.certify_least(read_theta(run), contest.l2)
    for tol in tolerances:
        theirs = partial(seconds_of, None, PEER, peer, path, contest.l2, tol, saved)
        theirs()
        if (gap := contest.gap(np.load(saved))) <= peers_gap:
            break
    assert gap <= peers_gap or len(tolerances) == 1, "the peer ran longer than it needs to"
    ours = {"one process s": None, "mpirun -n 3 s": 3}
    contenders = {name: partial(seconds_of, ranks, *command) for name, ranks in ours.items()}
    seconds = in_turns({"peer s": theirs} | contenders, turns)
    assert contest.gap(read_theta(run)) <= GAP
    row = {"MB": path.stat().st_size / 1e6, "peer": peer, "peer's gap": gap} | seconds
    faster = seconds["peer s"] / min(seconds[name] for name in ours)
    row |= {"rounds": read_summary(run)["rounds"], "times faster": faster}
    return row | {"peak MB": peak_megabytes(*command)}


def one_fit(path, *command):
    """Time one fit. Writing lasts from the log's last round to the summary, the last file."""
    started, run = time.perf_counter(), path.with_name("run")
    peak = peak_megabytes(*command)
    seconds, summary = time.perf_counter() - started, read_summary(run)
    assert summary["converged"]
    logged, ended = ((run / name).stat().st_mtime for name in ("rounds.csv", "summary.json"))
    return {
        "MB": path.stat().st_size / 1e6,
        "features": summary["dataset"]["features"],
        "non-zeros": int(np.count_nonzero(read_theta(run))) - 1,
        "rounds": summary["rounds"],
        "whole s": seconds,
        "fit s": summary["train_seconds"],
        "writing s": ended - logged,
        "peak MB": peak,
    }


def lasso(scratch, scale):
    write_words(words := scratch / "a.svm", 500_000 // scale, 500_000 // scale)
    write_clicks(clicks := scratch / "a.tsv", 2_000_000 // scale, 500_000 // scale)
    for name, path, l1 in (("words", words, WORDS_L1), ("clicks", clicks, CLICKS_L1)):
        command = *training(path, 0), "--l1", l1 * scale
        yield {"data": name, "l1": l1 * scale} | one_fit(path, *command)
        path.unlink()


def growth(scratch, scale):
    path, first = scratch / "a.tsv", None
    for rows, levels in ((200_000, 50_000), (2_000_000, 50_000), (200_000, 500_000)):
        write_clicks(path, rows // scale, levels // scale)
        os.sync()
        row = one_fit(path, *training(path, CLICKS_L2 * 10 * scale))
        first = first or row
        ratios = {f"times the {name}": row[name] / first[name] for name in ("whole s", "peak MB")}
        yield {"rows": rows // scale, "most levels": levels // scale} | row | ratios
    path.unlink()


def predicting(path, turns, rows):
    def command(source, out="out.parquet"):
        return *PREDICT, path.with_name("run"), source, "--out", path.with_name(out)

    contenders = {
        "Polars' parse s": partial(seconds_of, None, PEER, "parse", path),
        "to Parquet s": partial(seconds_of, None, *command(path)),
        "to CSV s": partial(seconds_of, None, *command(path, "out.csv")),
    }
    seconds = in_turns(contenders, turns)
    return seconds | {
        "Parquet over parse": seconds["to Parquet s"] / seconds["Polars' parse s"],
        "peak MB": peak_megabytes(*command(path)),
        "peak MB on a third": peak_megabytes(*command(first_lines(path, rows // 3))),
    }


def with_terms(path, turns):
    plain = partial(seconds_of, None, *training(path))
    contenders = {"plain s": plain, "formula s": partial(plain, "--formula", FORMULA)}
    seconds = in_turns(contenders, turns)
    summary = read_summary(path.with_name("run"))
    row = {"formula": FORMULA, "features": summary["dataset"]["features"]} | seconds
    return row | {"rounds": summary["rounds"], "ratio": seconds["formula s"] / seconds["plain s"]}


def reading(path, ranks):
    def bytes_read(source):
        before = psutil.Process().io_counters().read_chars  # which takes in ended children
        seconds_of(ranks, *training(source))
        return psutil.Process().io_counters().read_chars - before

    extra = bytes_read(path) - bytes_read(head := first_lines(path, 300))
    return {"ranks": ranks, "times read": extra / (path.stat().st_size - head.stat().st_size)}


def loading(path, turns):
    def until_first_round():
        shutil.rmtree(run := path.with_name("run"), ignore_errors=True)
        started = time.perf_counter()
        with Job(None, *training(path, CLICKS_L2), "--max-iter", 2) as job:
            job.wait_for_rounds(run, 1, 3600)
            seconds = time.perf_counter() - started
            assert job.wait(3600) == 0, job.read_output()
        return seconds

    parse = partial(seconds_of, None, PEER, "parse", path)
    seconds = in_turns({"Polars' parse s": parse, "end of round 1 s": until_first_round}, turns)
    features = read_summary(path.with_name("run"))["dataset"]["features"]
    ratio = seconds["end of round 1 s"] / seconds["Polars' parse s"]
    return {"MB": path.stat().st_size / 1e6, "features": features} | seconds | {"ratio": ratio}


def measure(args):
    turns, scale, tables = (1, 1000, {}) if args.quick else (3, 1, {})
    for name in args.only or RACES:
        if name in ("lasso", "growth"):
            tables[name] = list({"lasso": lasso, "growth": growth}[name](args.scratch, scale))
            continue
        path = args.scratch / {"csv": "a.csv", "words": "a.svm", "clicks": "a.tsv"}[name]
        if name == "csv":
            write_csv(path, rows := 3_000_000 // scale)
        elif name == "words":
            write_words(path, 500_000 // scale, 500_000 // scale)
        else:
            write_clicks(path, 2_000_000 // scale, 500_000 // scale)
        os.sync()  # or the first contender would wait for the writing of its input
        peer, loosest, gap = PEERS[name]
        tolerances = [1e-6] if args.quick else 10.0 ** -np.arange(loosest, 7)
        row = fitting(path, peer, tolerances, gap, turns)
        tables.setdefault("file to model", []).append({"race": name} | row)
        if name == "clicks":
            tables["clicks"] = [loading(path, turns)]
        if name == "csv":
            tables["predict"] = [predicting(path, turns, rows)]
            tables["formula"] = [with_terms(path, turns)]
            tables["bytes read"] = [reading(path, n) for n in ((3,) if args.quick else (3, 9, 33))]
        path.unlink()
    return tables


def add_arguments(parser):
    parser.add_argument("--only", nargs="+", choices=RACES, metavar="RACE", help="default: all")


if __name__ == "__main__":
    run_benchmark("text_races", __doc__, measure, add_arguments=add_arguments)
