"""From a Parquet panel to coefficients with clustered errors, as whole processes, beside pyfixest.

The panel has 5 numbers, and effects of workers, firms and 15 years. Workers and firms follow Zipf's
law, and a fifth of the rows are away from the worker's own firm. The numbers depend on the effects,
and errors are clustered by firm. Both contenders have their default tolerances, and take turns.
Each time is the median of three. Growth is measured in one process, by single runs.
"""

import os
import resource
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.harness import in_turns, run_benchmark
from benchmarks.text_races import peak_megabytes, seconds_of
from tests.mpi_jobs import TRAIN, read_summary, run_job
from wgc_mpi import load_model

PEER = Path(__file__).with_name("panel_peer.py")
ROWS, WORKERS, FIRMS, YEARS = 2_000_000, 200_000, 10_000, 15
PANEL = ("--target", "y", "--absorb", "worker,firm,year", "--cluster", "firm")
GRAVITY = ("--target", "trade", "--loss", "poisson", "--absorb", "exp_year,imp_year,pair")


def write_panel(path, rows, workers, firms):
    rng = np.random.default_rng(0)

    def zipf(levels, size):
        chances = 1 / np.arange(1, levels + 1)
        return rng.permutation(levels)[rng.choice(levels, size, p=chances / chances.sum())]

    worker, year = zipf(workers, rows), rng.integers(YEARS, size=rows)
    firm = np.where(rng.random(rows) < 0.2, zipf(firms, rows), zipf(firms, workers)[worker])
    effects = rng.normal(size=workers)[worker] + rng.normal(size=firms)[firm] + 0.1 * year
    X = rng.normal(size=(5, rows)) + 0.5 * effects
    # Each firm has a slope of its own, which is what makes its rows a cluster.
    noise = rng.normal(size=rows) + 0.3 * rng.normal(size=firms)[firm] * X[0]
    columns = {"y": np.linspace(1, -1, 5) @ X + effects + noise}
    columns |= {f"x{j}": x for j, x in enumerate(X)}
    pq.write_table(pa.table(columns | {"worker": worker, "firm": firm, "year": 2000 + year}), path)
    os.sync()  # or the first contender would wait for the writing of its input


def training(path, run, flags=PANEL):
    errors = "--standard-errors", "cluster", "--stragglers", 0
    return *TRAIN, path, *flags, *errors, "--overwrite", "--out", run


def race(path, scratch, turns, flags=PANEL, peer=()):
    run, saved = scratch / "run", scratch / "peer.npy"
    contenders = {
        "pyfixest s": partial(seconds_of, None, PEER, *peer, path, saved),
        "one process s": partial(seconds_of, None, *training(path, run, flags)),
        "mpirun -n 3 s": partial(seconds_of, 3, *training(path, run, flags)),
    }
    seconds = in_turns(contenders, turns)
    table, (coef, errors) = load_model(run).coefficient_table(), np.load(saved)
    return seconds | {
        "rounds": read_summary(run)["rounds"],
        "times faster": seconds["pyfixest s"] / min(list(seconds.values())[1:]),
        "coefficients differ by": float(np.abs(table["coef"][:-1] - coef).max()),
        "errors differ by a share of": float(np.abs(table["std_error"][:-1] / errors - 1).max()),
    }


def growth(path, rows, workers, firms):
    def cpu_seconds():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    write_panel(path, rows, workers, firms)
    run, before = path.with_name("run"), cpu_seconds()
    seconds = run_job(None, *training(path, run), timeout=3600, check=True).seconds
    spent, summary = cpu_seconds() - before, read_summary(run)
    return {
        "rows": rows,
        "levels": sum(summary["absorbed"]["levels"].values()),
        "rounds": summary["rounds"],
        "s": seconds,
        "CPU s": spent,
        "peak MB": peak_megabytes(*training(path, run)),
    }


def measure(args):
    turns, scale = (1, 200) if args.quick else (3, 1)
    path, (rows, *levels) = (
        args.scratch / "panel.parquet",
        np.array([ROWS, WORKERS, FIRMS]) // scale,
    )
    write_panel(path, rows, *levels)
    tables = {"race": [{"race": "panel"} | race(path, args.scratch, turns)]}
    if args.gravity:
        flags = *GRAVITY, "--cluster", "pair"
        found = race(args.gravity.resolve(), args.scratch, turns, flags, ["gravity"])
        tables["race"].append({"race": "gravity"} | found)
    if not args.only_race:
        sizes = [(1, 1), (10, 1), (10, 10)]
        tables["growth"] = [
            growth(path, int(rows * times), *(int(count * more) for count in levels))
            for times, more in sizes
        ]
    return tables


def add_arguments(parser):
    parser.add_argument("--gravity", type=Path, metavar="CSV", help="trade flows to race on too")
    parser.add_argument("--only-race", action="store_true", help="leave out the larger panels")


if __name__ == "__main__":
    run_benchmark("panel", __doc__, measure, add_arguments=add_arguments)
