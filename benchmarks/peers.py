"""Logistic fits to a relative gap of 1e-6, beside scikit-learn and glum, on the same cores.

The peers start with the data in memory and may use every core. `train` has 2 workers and is timed
from its launch, reading included. Fits of under 10 s are the median of three.
"""

import os
from functools import partial

import numpy as np
from glum import GeneralizedLinearRegressor

from benchmarks.harness import run_benchmark
from benchmarks.ladder import Contest
from benchmarks.problems import load_images, logistic_problem
from tests.mpi_jobs import PREPARE, run_job
from wgc_mpi import Settings, fit


def compare(args, stored, y, l2, divide_by=1):
    folder, dataset = args.scratch, args.scratch / "set"
    np.save(folder / "X.npy", stored)
    np.save(folder / "y.npy", y)
    os.sync()  # or `prepare` would wait for the writing of its input
    flags = ("--labels", folder / "y.npy", "--divide-by", divide_by)
    flags += ("--out", dataset, "--overwrite")
    prepare = run_job(2, *PREPARE, folder / "X.npy", *flags, timeout=3600, check=True).seconds
    (folder / "X.npy").unlink()

    contest = Contest(stored if divide_by == 1 else stored / divide_by, y, l2)
    contest.find_least(fit(dataset, Settings(l2=l2, tol=1e-7)))

    def glum(tol):
        return GeneralizedLinearRegressor(family="binomial", alpha=l2, l1_ratio=0, gradient_tol=tol)

    peers = {
        "scikit-learn lbfgs": partial(contest.scikit_learn, "lbfgs"),
        "scikit-learn newton-cholesky": partial(contest.scikit_learn, "newton-cholesky"),
        "glum": glum,
    }
    climb = partial(contest.climb, tolerances=[1e-6], repeats=1) if args.quick else contest.climb
    rows = [
        climb(name, lambda tol, peer=peer: contest.time_peer(peer(tol)))
        for name, peer in peers.items()
    ]
    fastest = min(row["seconds"] for row in rows)
    for s in (0, 1):
        solve = lambda tol, s=s: contest.time_train(3, dataset, tol, "--stragglers", s)  # noqa: E731
        row = climb(f"train, s = {s}", solve)
        both = {"solver": f"prepare + train, s = {s}", "seconds": prepare + row["seconds"]}
        rows += [row, row | both]
    return [row | {"fastest peer / this": fastest / row["seconds"]} for row in rows]


def measure(args):
    name, pixels, classes = load_images(args.mnist)
    tables = {f"{name}, l2 = 1e-4": compare(args, pixels, classes, 1e-4, divide_by=255)}
    if not args.quick:
        tables["2000000 x 50, well conditioned, l2 = 1e-6"] = compare(
            args, *logistic_problem(2_000_000, 50), 1e-6
        )
        tables["500000 x 500, rotated scales from 1 to 0.01, l2 = 1e-6"] = compare(
            args, *logistic_problem(500_000, 500, 0.01), 1e-6
        )
    return tables


if __name__ == "__main__":
    run_benchmark("peers", __doc__, measure, uses_mnist=True)
