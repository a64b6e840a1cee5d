"""Every scheme beside a plain Allreduce on the same kernel, under mpirun with injected delays.

Gradient descent on a logistic loss, 400000 x 100 float64, at n = 8, s = 2 and n = 50, s = 5.
Long sleeps: s workers sleep 20 normal reed-solomon rounds before each task. Short sleeps: 20 normal
uncoded rounds. Pareto: every task sleeps, with a scale of one uncoded round and a shape of 1.2.
The solution is a relative gap of 1e-6; its time leaves out the reading of the data.
"""

import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks.harness import run_benchmark
from benchmarks.plots import SCHEME_COLOURS, column, distinct
from benchmarks.problems import logistic_problem, objective_and_slope
from benchmarks.ranks import run_on_ranks
from benchmarks.ranks.schemes import L2, SCHEMES
from wgc_mpi import prepare_arrays

SCENARIOS = ("none", "long sleeps", "short sleeps", "pareto")


def summarize(runs, gap_of, least, rows):
    seconds = np.concatenate([run["seconds"] for run in runs])
    gap, solved = max(gap_of(run["theta"]) for run in runs), None
    if gap <= 1e-6:
        # `ignore` logs the objective of those who replied, which says nothing of the true one.
        arrivals = [np.argmax(np.abs(np.array(r["objectives"]) / least - 1) <= 1e-6) for r in runs]
        times = [sum(r["seconds"][: i or None]) for r, i in zip(runs, arrivals, strict=True)]
        solved = float(np.median(times))
    return {
        "median ms": 1e3 * np.median(seconds),
        "p99 ms": 1e3 * np.percentile(seconds, 99),
        "rounds": len(seconds),
        "rows / N": np.mean(column(runs, "rows")) / rows,
        "solution s": solved,
        "final gap": gap,
    }


def measure(args):
    rows, rounds, turns = (2000, 3, 1) if args.quick else (400_000, 35, 2)
    X, y = logistic_problem(rows, 100)
    np.save(args.scratch / "X.npy", X)
    np.save(args.scratch / "y.npy", y)
    prepare_arrays(X, y, args.scratch / "set")
    best = LogisticRegression(C=1 / (L2 * rows), solver="newton-cholesky", tol=1e-12).fit(X, y)
    least = objective_and_slope(X, y, "logistic", np.append(best.coef_, best.intercept_), L2)[0]

    def gap_of(theta):
        return objective_and_slope(X, y, "logistic", theta, L2)[0] / least - 1

    tables = {}
    for n, s in [(3, 1)] if args.quick else [(8, 2), (50, 5)]:
        runs = run_on_ranks(
            n + 1, "schemes", args.scratch, stragglers=s, rounds=rounds, turns=turns
        )
        table = tables[f"n = {n}, s = {s}"] = []
        for delays in SCENARIOS:
            for scheme in SCHEMES:
                alike = [r for r in runs if (r["scenario"], r["scheme"]) == (delays, scheme)]
                names = {"delays": delays, "scheme": scheme}
                table.append(names | summarize(alike, gap_of, least, rows))
    return tables


def plot(figure, tables):
    figure.set_size_inches(9, 5.2)
    panels = figure.subplots(len(tables), squeeze=False)[:, 0]
    for axes, (title, rows) in zip(panels, tables.items(), strict=True):
        scenarios = distinct(rows, "delays")
        for i, (scheme, colour) in enumerate(SCHEME_COLOURS.items()):
            places = np.arange(len(scenarios)) + (i - 3.5) / 9.5
            median, tail = (column(rows, name, scheme=scheme) for name in ("median ms", "p99 ms"))
            label = "ignore (inexact)" if scheme == "ignore" else scheme
            axes.bar(places, median, 0.1, color=colour, label=label, log=True)
            axes.vlines(places, median, tail, color=colour, linewidth=1)
        axes.set_xticks(range(len(scenarios)), ["no delays", *scenarios[1:-1], "Pareto delays"])
        axes.set(title=title, ylabel="round, ms")
        axes.yaxis.set_major_formatter("{x:g}")
    key = panels[0].get_legend_handles_labels()
    figure.legend(*key, loc="outside right center", title="bar: median\nline: 99th percentile")


if __name__ == "__main__":
    run_benchmark("schemes", __doc__, measure, plot)
