"""The time of an iteration against rho, at n = 50, k = 20, s = 29, on 600000 x 784 uint8.

Once under a real mpirun, and once on the simulated transport, where each worker has a core as
fast as this machine's and rank 0's code runs in real time. The 30 copies take 14 GB.
"""

from dataclasses import replace

import numpy as np

from benchmarks.harness import run_benchmark
from benchmarks.plots import column, distinct
from benchmarks.runs import iteration_seconds, logged
from tests.mpi_jobs import TRAIN, read_summary, run_job
from tests.transports import train_on
from wgc_mpi import Settings, fit, prepare_arrays
from wgc_mpi.engine.transports.simulated import FAST_NETWORK, SimulatedTransport
from wgc_mpi.reporting.canvas import BLUE, GREY, INK, VERMILION

PARTS = {"compute": BLUE, "wait": GREY, "decode": VERMILION}


def timings(run, rho):
    """Of the second half of the rounds, by when every worker has read its data."""

    def median_ms(seconds):
        return 1e3 * float(np.median(seconds[len(seconds) // 2 :]))

    summary = read_summary(run)
    return (
        {"rho": rho, "iteration ms": median_ms(iteration_seconds(run))}
        | {f"{part} ms": median_ms(logged(run, f"{part}_seconds")) for part in PARTS}
        | {"rows a round": round(summary["rows_processed"] / summary["rounds"])}
    )


def with_speed_ups(rows):
    first = rows[0]["iteration ms"]
    return [row | {"speed-up / rho": first / row["iteration ms"] / row["rho"]} for row in rows]


def measure(args):
    rows, n, s, rhos = (2000, 3, 1, (1, 4)) if args.quick else (600_000, 50, 29, (1, 2, 4, 10, 20))
    rng = np.random.default_rng(0)
    X = rng.integers(256, size=(rows, 784), dtype=np.uint8)
    dataset = prepare_arrays(X, X[:, 0] > X[:, 1], args.scratch / "set", divide_by=255)
    one_core = Settings(step=1e-3, tol=0, max_iter=20, threads=1)
    alone = fit(dataset, one_core).summary["median_round_seconds"]
    costs = replace(FAST_NETWORK, row_seconds=alone / rows)
    real, simulated = [], []
    for rho in rhos:
        run = args.scratch / f"rho-{rho}"
        flags = ("--rho", rho, "--partitions", 20, "--stragglers", s, "--step", 1e-3, "--tol", 0)
        flags += ("--max-iter", 12 + 8 * rho, "--out", run)
        run_job(n + 1, *TRAIN, dataset, *flags, timeout=900, check=True)
        real.append(timings(run, rho))
        settings = {"rho": rho, "partitions": 20, "stragglers": s, "step": 1e-3, "max_iter": 9}
        train_on(SimulatedTransport(n, costs), dataset, run, tol=0, **settings)
        simulated.append(timings(run, rho))
    return {
        f"mpirun -n {n + 1}": with_speed_ups(real),
        "simulated, a core for each worker": with_speed_ups(simulated),
    }


def plot(figure, tables):
    for axes, (title, rows) in zip(figure.subplots(1, 2), tables.items(), strict=True):
        rhos, bottom = distinct(rows, "rho"), 0
        labels = [str(rho) for rho in rhos]
        for part, colour in PARTS.items():
            heights = np.array(column(rows, f"{part} ms"))
            axes.bar(labels, heights, 0.6, bottom, color=colour, label=part)
            bottom = bottom + heights
        totals = np.array(column(rows, "iteration ms"))
        ideal = totals[0] / np.array(rhos)
        axes.plot(labels, ideal, "_", color=INK, markersize=42, label="ideal 1/rho")
        for label, total, top in zip(labels, totals, np.maximum(bottom, ideal), strict=True):
            text = f"{total:.0f}" if total >= 100 else f"{total:.3g}"
            axes.annotate(text, (label, top), (0, 4), textcoords="offset points", ha="center")
        axes.set(title=title, xlabel="rho", ylabel="median iteration, ms")
        axes.margins(y=0.1)
        axes.legend(markerscale=0.45)


if __name__ == "__main__":
    run_benchmark("rho", __doc__, measure, plot)
