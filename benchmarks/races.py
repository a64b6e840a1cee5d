"""From a file to a model, as whole processes, beside the fastest peer on the same cores.

Logistic loss, l2 = 1e-6, files in the page cache. A peer is scikit-learn in a process that loads
the file, at the loosest tolerance that reaches a relative gap of 1e-6. `train` runs at its default
tolerance, with --stragglers 0. The contenders take turns, and each figure is the median of five.
`prepare` has 2 ranks; the plain copy writes the same bytes to the disk and does nothing else.
"""

import os
import shutil
import time
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.linear_model import LogisticRegression, Ridge

from benchmarks.harness import run_benchmark
from benchmarks.ladder import GAP, TOLERANCES, Contest
from benchmarks.problems import logistic_problem
from tests.mpi_jobs import PREPARE, TRAIN, Job, read_summary, read_theta, run_job
from wgc_mpi import Settings, fit_arrays

L2, GROUP_ROWS = 1e-6, 250_000
PEER = Path(__file__).with_name("peer_process.py")
# Rows, features, the smallest scale, and the solvers that have a chance.
SETS = {
    "ill": (400_000, 600, 0.01, ["newton-cholesky"]),
    "tall": (5_000_000, 40, 1.0, ["lbfgs", "newton-cholesky"]),
}


def in_turns(contenders, turns):
    """The median seconds of each, after a turn that only warms the caches."""
    seconds = [[run() for run in contenders.values()] for _ in range(turns + 1)]
    return dict(zip(contenders, np.median(seconds[1:], axis=0).tolist(), strict=True))


def race(folder, contest, files, flags, solvers, turns):
    def peer(solver, tol):
        saved = folder / "peer.npy"
        job = run_job(None, PEER, solver, L2, tol, saved, *files, timeout=3600, check=True)
        return job.seconds, np.load(saved)

    def ours(ranks):
        arguments = (files[0], *flags, "--l2", L2, "--stragglers", 0, "--overwrite")
        job = run_job(ranks, *TRAIN, *arguments, "--out", folder / "run", check=True)
        assert contest.gap(read_theta(folder / "run")) <= GAP
        return job.seconds

    contenders = {}
    for solver in solvers:
        tol = next(tol for tol in TOLERANCES if contest.gap(peer(solver, tol)[1]) <= GAP)
        contenders[solver] = lambda solver=solver, tol=tol: peer(solver, tol)[0]
    seconds = in_turns(contenders | {"one": partial(ours, None), "mpi": partial(ours, 3)}, turns)
    fastest = min(solvers, key=seconds.get)
    return {
        "fastest peer": fastest,
        "peer s": seconds[fastest],
        "one process s": seconds["one"],
        "mpirun -n 3 s": seconds["mpi"],
        "rounds": read_summary(folder / "run")["rounds"],
        "times faster": seconds[fastest] / min(seconds["one"], seconds["mpi"]),
    }


def preparing(folder, source, flags, baseline, turns):
    out, peaks = folder / "set", []

    def prepare(python=None):
        shutil.rmtree(out, ignore_errors=True)
        arguments = (*PREPARE, source, *flags, "--out", out)
        return run_job(2, *arguments, python=python, cwd=folder, timeout=3600, check=True).seconds

    def copy():
        shutil.rmtree(out, ignore_errors=True)
        out.mkdir()
        started = time.perf_counter()
        with source.open("rb") as original, (out / "copy").open("wb") as file:
            shutil.copyfileobj(original, file, 1 << 17)
            file.flush()
            os.fsync(file.fileno())
        return time.perf_counter() - started

    with Job(2, *PREPARE, source, *flags, "--out", out, "--overwrite") as job:
        peaks += job.wait_and_weigh(3600).values()
    contenders = {"prepare s": prepare, "plain copy s": copy}
    if baseline:
        contenders["baseline s"] = partial(prepare, baseline)
    seconds = in_turns(contenders, turns)
    shutil.rmtree(out)
    faster = {"times faster": seconds["baseline s"] / seconds["prepare s"]} if baseline else {}
    return seconds | faster | {"MB a rank": max(peaks, default=0) / 1e6}


def sleeping(folder, source, flags, turns):
    def run(*sleep):
        arguments = (source, *flags, "--l2", L2, "--stragglers", 1, "--overwrite", *sleep)
        return run_job(5, *TRAIN, *arguments, "--out", folder / "run", check=True).seconds

    asleep = partial(run, "--slow-workers", 1, "--slow-seconds", 600)
    return in_turns({"nobody asleep s": run, "1 of 4 asleep s": asleep}, turns)


def small_arrays(turns):
    def timed(call):
        started = time.perf_counter()
        call()
        return 1e3 * (time.perf_counter() - started)

    X, classes = logistic_problem(1000, 20)
    numbers, rows = X.sum(axis=1) + classes, []
    for name, y, peer in (("logistic", classes, LogisticRegression()), ("ridge", numbers, Ridge())):
        calls = {
            "fit_arrays ms": partial(fit_arrays, X, y, Settings(l2=1e-3)),
            "scikit-learn ms": partial(peer.fit, X, y),
        }
        ms = in_turns({key: partial(timed, call) for key, call in calls.items()}, turns)
        rows.append({"model": name} | ms | {"ratio": ms["fit_arrays ms"] / ms["scikit-learn ms"]})
    return rows


def measure(args):
    folder, turns = args.scratch, 1 if args.quick else 5
    tables = {
        "file to model": [],
        "prepare": [],
        "fit_arrays on 1000 x 20": small_arrays(40 * turns),
    }
    for name, (rows, width, scale, solvers) in SETS.items():
        if args.quick and name != "tall":
            continue
        X, y = logistic_problem(*((4000, 5) if args.quick else (rows, width)), scale)
        solvers = solvers[:1] if args.quick else solvers
        files, table = [folder / "X.npy", folder / "y.npy"], folder / "table.parquet"
        np.save(files[0], X)
        np.save(files[1], y)
        if name == "tall":
            columns = {f"x{i}": column for i, column in enumerate(X.T)}
            pq.write_table(pa.table(columns | {"y": y}), table, GROUP_ROWS)
        os.sync()  # or the first contender would wait for the writing of its input
        contest, flags = Contest(X, y, L2), ("--labels", files[1])
        contest.find_least(fit_arrays(X, y, Settings(l2=L2)))
        races = [(name, files, flags)] + [(f"{name} Parquet", [table], ())] * (name == "tall")
        for title, *inputs in races:
            row = race(folder, contest, *inputs, solvers, turns)
            tables["file to model"].append({"race": title} | row)
        row = preparing(folder, files[0], flags, args.baseline, min(turns, 3))
        tables["prepare"].append({"set": name} | row)
    return tables | {"tall, s = 1": [sleeping(folder, files[0], flags, min(turns, 3))]}


def add_arguments(parser):
    help = "the Python of an environment with another release, whose prepare is timed too"
    parser.add_argument("--baseline", metavar="PYTHON", type=Path, help=help)


if __name__ == "__main__":
    run_benchmark("races", __doc__, measure, add_arguments=add_arguments)
