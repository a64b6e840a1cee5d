"""50 to 5000 workers on the simulated transport, after a check against a real 50-worker run.

The server and workers are the real code. A worker has a core, and a full gradient takes 10
core-seconds; p = 784, k = n, s = 2. Rank 0 pays its code's real time, and a modelled network.
The check injects delays that dwarf the computing, so that the real run is not short of cores.
"""

from dataclasses import replace

import numpy as np

from benchmarks.harness import run_benchmark
from benchmarks.plots import SCHEME_COLOURS, column, distinct
from benchmarks.problems import logistic_problem
from benchmarks.runs import iteration_seconds
from tests.mpi_jobs import TRAIN, run_job
from tests.transports import train_on
from wgc_mpi import prepare_arrays
from wgc_mpi.engine.transports.simulated import FAST_NETWORK, SimulatedTransport

CODES = ("uncoded", "reed-solomon", "binary", "staggered")
GRADIENT_SECONDS = 10
DELAY = "exponential:0.02,0.02"


class Metered(SimulatedTransport):
    """Notes the server's own time so far at the start of each round."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.readings = {}

    def send(self, workers, order, attachment=None):
        super().send(workers, order, attachment)
        if order[1] > 0:
            self.readings.setdefault(order[1], self.server_seconds)


def median_ms(run):
    return 1e3 * float(np.median(iteration_seconds(run)))


def check_row(dataset, run, n, code, s, rounds):
    flags = ("--code", code, "--stragglers", s, "--step", 1e-3, "--tol", 0, "--max-iter", rounds)
    flags += ("--delay", DELAY, "--out", run, "--overwrite")
    run_job(n + 1, *TRAIN, dataset, *flags, timeout=600, check=True)
    real = median_ms(run)
    settings = {"code": code, "stragglers": s, "step": 1e-3, "tol": 0, "max_iter": rounds}
    train_on(SimulatedTransport(n, FAST_NETWORK), dataset, run, delay=DELAY, **settings)
    ours = median_ms(run)
    return {"code": code, "s": s, "real ms": real, "simulated ms": ours, "ratio": ours / real}


def scaling_row(dataset, rows, run, n, code):
    transport = Metered(n, replace(FAST_NETWORK, row_seconds=GRADIENT_SECONDS / rows))
    settings = {"code": code, "partitions": n, "stragglers": 2, "step": 1e-3, "tol": 0}
    train_on(transport, dataset, run, max_iter=9, **settings)
    ideal = 1e3 * GRADIENT_SECONDS / n * (3 if code in ("reed-solomon", "binary") else 1)
    own = np.median(np.diff(list(transport.readings.values())))
    return {
        "code": code,
        "workers": n,
        "iteration ms": median_ms(run),
        "a worker's compute ms": ideal,
        "rank 0, µs a worker": 1e6 * own / n,
    }


def measure(args):
    rows, n, rounds = (100, 4, 3) if args.quick else (10_000, 50, 100)
    sizes = (10, 50) if args.quick else (50, 100, 200, 500, 1000, 2000, 5000)
    small = prepare_arrays(*logistic_problem(100, 784), args.scratch / "small")
    large = prepare_arrays(*logistic_problem(rows, 784), args.scratch / "large")
    run = args.scratch / "run"
    checks = [("reed-solomon", 1)] if args.quick else zip(CODES, (0, 5, 5, 5), strict=True)
    return {
        "check": [check_row(small, run, n, code, s, rounds) for code, s in checks],
        "scaling": [scaling_row(large, rows, run, size, code) for code in CODES for size in sizes],
    }


def plot(figure, tables):
    figure.set_size_inches(6.5, 3.8)
    axes, rows = figure.subplots(), tables["scaling"]
    workers = distinct(rows, "workers")
    for code in CODES:
        colour = SCHEME_COLOURS[code]
        axes.loglog(workers, column(rows, "iteration ms", code=code), "o-", c=colour, label=code)
        axes.loglog(workers, column(rows, "a worker's compute ms", code=code), ":", c=colour)
    axes.set_xticks(workers, map(str, workers))
    axes.set(xlabel="workers (simulated)", ylabel="iteration, ms")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.legend(title="dotted: a worker's computing")


if __name__ == "__main__":
    run_benchmark("scaling", __doc__, measure, plot)
