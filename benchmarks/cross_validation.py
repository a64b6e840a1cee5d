"""From a file to a cross-validated model, as whole processes, beside scikit-learn and adelie.

Files are in the page cache, and all contenders use 5 folds and their default tolerances. The peer
gets the penalties that `auto` tried, and is the fastest of its solvers, with a job for each
core. `LassoCV` is also timed on its own 100 penalties. `RidgeCV` leaves out one row at a
time, which is its quickest way. With --adelie, the peer of the wide search is adelie, on 30
penalties of its own. It needs NumPy 1, and so an environment of its own.
`train` runs with --stragglers 0.
The contenders take turns, and each figure is the median of three. The models are compared by their
mean loss on fresh rows.
"""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import in_turns, run_benchmark
from benchmarks.problems import (
    lasso_problem,
    logistic_problem,
    objective_and_slope,
    sparse_ridge_problem,
    wide_lasso_problem,
    wide_problem,
)
from benchmarks.races import write_files
from tests.mpi_jobs import TRAIN, read_summary, run_job
from tests.reference import table_of
from wgc_mpi import load_model

PEER = Path(__file__).with_name("peer_search.py")


class Search(NamedTuple):
    make: Callable
    size: tuple
    quick_size: tuple
    loss: str
    penalty: str
    solvers: list


BOTH = ["lbfgs", "newton-cholesky"]
SEARCHES = {
    "lasso": Search(lasso_problem, (100_000, 1000), (2000, 60), "squared", "l1", ["LassoCV"]),
    "logistic": Search(logistic_problem, (200_000, 200), (2000, 5), "logistic", "l2", BOTH),
    "correlated": Search(wide_problem, (200_000, 200), (), "logistic", "l2", BOTH),
    "wide": Search(wide_lasso_problem, (1000, 50_000), (60, 700), "squared", "l1", ["LassoCV"]),
    "sparse": Search(sparse_ridge_problem, (400, 3000), (80, 700), "squared", "l2", ["RidgeCV"]),
}


def race(folder, search, size, quick, python=None):
    X, y = search.make(size[0] + size[0] // 4, size[1])
    files, flags, *_ = write_files(folder, (X[: size[0]], y[: size[0]]))
    fresh_loss = partial(objective_and_slope, X[size[0] :].copy(), y[size[0] :], search.loss)
    del X
    os.sync()
    run, saved = folder / "run", folder / "peer.npy"
    flags = (*flags, "--loss", search.loss, f"--{search.penalty}", "auto", "--stragglers", 0)

    def ours(ranks):
        arguments = (files[0], *flags, "--overwrite", "--out", run)
        return run_job(ranks, *TRAIN, *arguments, timeout=3600, check=True).seconds

    def peer(penalties, solver):
        arguments = (solver, ",".join(map(str, penalties)), saved, *files)
        return run_job(None, PEER, *arguments, python=python, timeout=3600, check=True).seconds

    ours(None)
    grid = [row[search.penalty] for row in read_summary(run)["path"]]
    fastest, *others = search.solvers
    if others and not quick:
        fastest = min(search.solvers, key=partial(peer, grid))
    contenders = {"peer": partial(peer, grid, fastest), "one": partial(ours, None)}
    seconds = in_turns(contenders | {"mpi": partial(ours, 3)}, 1 if quick else 3)
    losses = [fresh_loss(theta)[0] for theta in (table_of(load_model(run)), np.load(saved))]
    has_own_grid = fastest == "LassoCV" and not quick
    return {
        "penalties": len(grid),
        "fastest peer": fastest,
        "peer s": seconds["peer"],
        "on its own grid s": peer([], fastest) if has_own_grid else None,
        "one process s": seconds["one"],
        "mpirun -n 3 s": seconds["mpi"],
        "rounds": read_summary(run)["rounds"],
        "times faster": seconds["peer"] / min(seconds["one"], seconds["mpi"]),
        "loss over the peer's, less 1": losses[0] / losses[1] - 1,
    }


def measure(args):
    rows = []
    for name in args.only or SEARCHES:
        search, python = SEARCHES[name], args.adelie if name == "wide" else None
        if python:
            search = search._replace(solvers=["adelie"])
        if size := search.quick_size if args.quick else search.size:
            rows.append({"search": name} | race(args.scratch, search, size, args.quick, python))
    return {"file to cross-validated model": rows}


def add_arguments(parser):
    parser.add_argument("--only", nargs="+", choices=SEARCHES, metavar="NAME", help="default: all")
    parser.add_argument("--adelie", metavar="PYTHON", help="an interpreter that has adelie")


if __name__ == "__main__":
    run_benchmark("cross_validation", __doc__, measure, add_arguments=add_arguments)
