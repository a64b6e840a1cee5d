"""From a file to a model, as whole processes, beside the fastest peer on the same cores.

Files are in the page cache. A peer is scikit-learn or glum in a process that loads the file, at the
loosest tolerance that reaches a relative gap of 1e-6. `train` runs at its default tolerance, with
--stragglers 0. The contenders take turns, and each figure is the median of three.
`prepare` has 2 ranks; the plain copy writes the same bytes to the disk and does nothing else.
"""

import os
import shutil
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse
from sklearn.linear_model import LogisticRegression, Ridge

from benchmarks.harness import in_turns, run_benchmark
from benchmarks.ladder import GAP, TOLERANCES, Contest
from benchmarks.peer_process import load
from benchmarks.problems import (
    category_table,
    lasso_problem,
    logistic_problem,
    softmax_problem,
    wide_problem,
)
from tests.mpi_jobs import PREPARE, TRAIN, Job, read_summary, run_job
from tests.reference import table_of
from wgc_mpi import Settings, fit_arrays, load_model

L2, GROUP_ROWS = 1e-6, 250_000
PEER = Path(__file__).with_name("peer_process.py")
LEAST_EIGENVALUE = 0.03  # of the lasso's features; 0.053 without sampling noise


class Race(NamedTuple):
    make: Callable  # X and y from a size, or the columns of a table
    size: tuple
    quick_size: tuple
    loss: str
    penalty: dict
    solvers: list  # those that have a chance


def as_table(rows, width):
    X, y = logistic_problem(rows, width)
    return {f"x{i}": column for i, column in enumerate(X.T)} | {"y": y}


FAINT, BOTH = {"l2": L2}, ["lbfgs", "newton-cholesky"]
RACES = {
    "ill": Race(logistic_problem, (400_000, 600, 0.01), (), "logistic", FAINT, BOTH[1:]),
    "tall": Race(logistic_problem, (5_000_000, 40), (4000, 5), "logistic", FAINT, BOTH),
    "tall Parquet": Race(as_table, (5_000_000, 40), (), "logistic", FAINT, BOTH),
    "lasso": Race(lasso_problem, (100_000, 1000), (2000, 60), "squared", {"l1": 0.01}, ["Lasso"]),
    "softmax": Race(softmax_problem, (200_000, 200), (), "softmax", {"l2": 1e-5}, ["newton-cg"]),
    "wide": Race(
        wide_problem, (30_000, 4000), (), "logistic", {"l2": 1e-4}, ["newton-cg", "newton-cholesky"]
    ),
    "categories": Race(
        category_table, (1_000_000,), (5000, (5, 30)), "poisson", {"l2": 1e-5}, ["glum"]
    ),
}


def write_files(folder, made):
    """The files, the flags that name their target, and X and y as the peers see them."""
    if isinstance(made, dict):
        pq.write_table(pa.table(made), table := folder / "table.parquet", GROUP_ROWS)
        return [table], ("--target", "y"), *load([table], "scikit-learn")
    files = [folder / "X.npy", folder / "y.npy"]
    if scipy.sparse.issparse(made[0]):
        files[0] = folder / "X.npz"
        scipy.sparse.save_npz(files[0], made[0], compressed=False)
    else:
        np.save(files[0], made[0])
    np.save(files[1], made[1])
    return files, ("--labels", files[1]), *made


def run_race(folder, race, contest, files, flags, turns, tolerances, baseline):
    ((kind, strength),), run = race.penalty.items(), folder / "run"
    flags = (*flags, "--loss", race.loss, f"--{kind}", strength, "--stragglers", 0, "--overwrite")

    def peer(solver, tol):
        arguments = (race.loss, solver, strength, tol, saved := folder / "peer.npy", *files)
        return run_job(None, PEER, *arguments, timeout=3600, check=True).seconds, np.load(saved)

    def ours(ranks, *more, python=None):
        arguments = (*TRAIN, files[0], *flags, *more, "--out", run)
        job = run_job(ranks, *arguments, python=python, cwd=folder, check=True)
        assert more or contest.gap(table_of(load_model(run))) <= GAP
        return job.seconds

    ours(None, "--tol", 1e-10)
    contest.certify_least(table_of(load_model(run)), contest.l2 or LEAST_EIGENVALUE)
    found = {}
    for solver in race.solvers:
        for tol in tolerances:
            seconds, theta = peer(solver, tol)
            if contest.gap(theta) <= GAP:
                found[solver] = seconds, tol
                break
    fastest = min(found, key=found.get)
    contenders = {"peer": lambda: peer(fastest, found[fastest][1])[0]}
    contenders |= {"baseline": partial(ours, None, python=baseline)} if baseline else {}
    seconds = in_turns(contenders | {"one": partial(ours, None), "mpi": partial(ours, 3)}, turns)
    return {
        "fastest peer": fastest,
        "peer s": seconds["peer"],
        "one process s": seconds["one"],
        "mpirun -n 3 s": seconds["mpi"],
        "rounds": read_summary(run)["rounds"],
        "times faster": seconds["peer"] / min(seconds["one"], seconds["mpi"]),
    } | ({"baseline s": seconds["baseline"]} if baseline else {})


def from_shards(folder, source, flags, turns):
    def train(ranks, *data):
        fit = ("--l2", L2, "--stragglers", 0, "--overwrite", "--out", folder / "run")
        return run_job(ranks, *TRAIN, *data, *fit, check=True).seconds

    run_job(
        None, *PREPARE, source, *flags, "--out", out := folder / "set", timeout=3600, check=True
    )
    rows = []
    for ranks in (None, 3):
        places = {"in place s": (source, *flags), "shards s": (out,)}
        seconds = in_turns({k: partial(train, ranks, *data) for k, data in places.items()}, turns)
        ratio = seconds["shards s"] / seconds["in place s"]
        rows.append({"ranks": ranks or 1} | seconds | {"ratio": ratio})
    shutil.rmtree(out)
    return rows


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
    folder, turns = args.scratch, 1 if args.quick else 3
    tolerances = [1e-8] if args.quick else TOLERANCES[1:]
    tables = {
        "file to model": [],
        "fit_arrays on 1000 x 20": small_arrays(5 if args.quick else 210),
    }
    for name in args.only or RACES:
        race = RACES[name]
        if not (size := race.quick_size if args.quick else race.size):
            continue
        race = race._replace(solvers=race.solvers[:1]) if args.quick else race
        files, flags, X, y = write_files(folder, race.make(*size))
        os.sync()  # or the first contender would wait for the writing of its input
        contest = Contest(X, y, **{"l2": 0.0} | race.penalty, loss=race.loss)
        row = run_race(folder, race, contest, files, flags, turns, tolerances, args.baseline)
        tables["file to model"].append({"race": name} | row)
        del X, y, contest
        if name in ("ill", "tall"):
            row = preparing(folder, files[0], flags, args.baseline, turns)
            tables.setdefault("prepare", []).append({"set": name} | row)
            rows = from_shards(folder, files[0], flags, turns)
            tables.setdefault("from shards", []).extend({"set": name} | row for row in rows)
        if name == "tall":
            tables["tall, s = 1"] = [sleeping(folder, files[0], flags, turns)]
    return tables


def add_arguments(parser):
    help = "the Python of an environment with another release, which is timed too"
    parser.add_argument("--baseline", metavar="PYTHON", type=Path, help=help)
    parser.add_argument("--only", nargs="+", choices=RACES, metavar="RACE", help="default: all")


if __name__ == "__main__":
    run_benchmark("races", __doc__, measure, add_arguments=add_arguments)
