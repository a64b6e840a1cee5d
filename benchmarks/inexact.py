"""Seconds until the objective of all rows is within a relative gap, for the inexact methods.

A simulated cluster of 32 workers, with rank 0's real time and a modelled network. Least squares on
64000 x 50 Student-t rows, of which a worker's share takes a second. `expander` and its rivals run
Nesterov's method under generated traces, and `--resample` and its rivals run without stragglers.
A gap counts once a run stays within it. Sampled runs give the median of three seeds.
"""

from dataclasses import replace
from unittest import mock

import numpy as np

from benchmarks.harness import run_benchmark
from tests.traces import generated_trace
from tests.transports import train_on
from wgc_mpi import prepare_arrays
from wgc_mpi.engine.transports.simulated import FAST_NETWORK, SimulatedTransport
from wgc_mpi.solvers.stopping import StoppingRule

GAPS = (1e-2, 1e-3, 1e-4, 1e-6)
CODES = (("uncoded", 0), ("staggered", 2), ("reed-solomon", 4), ("ignore", 4), ("expander", 4))
HARSH_CODES = (
    ("uncoded", 0),
    ("staggered", 4),
    ("reed-solomon", 12),
    ("ignore", 12),
    ("expander", 12),
)
SAMPLERS = {
    "all rows, newton": {"optimizer": "newton", "tol": 1e-8},
    "all rows, gd": {"optimizer": "gd"},
    "all rows, nesterov": {"optimizer": "nesterov"},
    "one sample, nesterov": {"optimizer": "nesterov", "rho": 10},
    "resample, gd": {"optimizer": "gd", "rho": 10, "resample": True},
    "resample, nesterov": {"optimizer": "nesterov", "rho": 10, "resample": True},
    "resample, nesterov, uniform": {
        "optimizer": "nesterov",
        "rho": 10,
        "resample": True,
        "sampling": "uniform",
    },
}


def trajectory(problem, run, transport, **settings):
    """After each step: the time, and the coefficients that the run would end with."""
    seen, verdict = [], StoppingRule.verdict

    def look(stopping_rule):
        solver = stopping_rule._solver
        seen.append((transport.now(), getattr(solver, "mean", solver.point.theta).ravel()))
        return verdict(stopping_rule)

    with mock.patch.object(StoppingRule, "verdict", look):
        train_on(transport, problem.folder, run, **settings)
    return zip(*seen, strict=True)


class Regression:
    def __init__(self, folder, rows, width, smallest_scale):
        rng = np.random.default_rng(0)
        X = rng.standard_normal((rows, width)) / np.sqrt(rng.chisquare(3, (rows, 1)) / 3)
        X *= np.geomspace(1, smallest_scale, width)
        y = X @ rng.standard_normal(width) + 3 * rng.standard_normal(rows)
        self.folder, self.rows = prepare_arrays(X, y, folder), rows
        design = np.column_stack([X, np.ones(rows)])
        self._best, (self._least,) = np.linalg.lstsq(design, y, rcond=None)[:2]
        self._gram = design.T @ design

    def gap(self, theta):
        return (theta - self._best) @ self._gram @ (theta - self._best) / self._least


def race(problem, run, workers, costs, seeds, settings):
    times, last_gaps = [], []
    for seed in range(seeds):
        moments, thetas = trajectory(
            problem, run, SimulatedTransport(workers, costs), seed=seed, **settings
        )
        worst_after = np.maximum.accumulate([problem.gap(theta) for theta in thetas[::-1]])[::-1]
        times.append([np.append(moments, np.inf)[(worst_after > gap).sum()] for gap in GAPS])
        last_gaps.append(worst_after[-1])
    medians = [float(t) if t < np.inf else None for t in np.median(times, axis=0)]
    row = {f"{gap:.0e}": seconds for gap, seconds in zip(GAPS, medians, strict=True)}
    return row | {"last gap": float(np.median(last_gaps)), "after s": moments[-1]}


def measure(args):
    n, rows, seeds, rounds = (5, 1000, 1, 3) if args.quick else (32, 64_000, 3, 100)
    easy, hard = (Regression(args.scratch / f"set {s}", rows, 50, s) for s in (1, 0.1))
    run, tables = args.scratch / "run", {}
    tail = generated_trace("tail", 101, n)
    harsh = tail * np.where(np.random.default_rng(1).random(tail.shape) < 0.3, 30, 1)
    for title, trace, codes in (
        ("a tail", tail, CODES),
        ("30% are 30 times slower", harsh, HARSH_CODES),
    ):
        np.savetxt(path := args.scratch / "trace.csv", trace, delimiter=",")
        common = {
            "optimizer": "nesterov",
            "tol": 0,
            "max_iter": rounds // 3,
            "delay": f"trace:{path}",
        }
        tables[f"codes, {title}"] = [
            {"code": code, "s": s}
            | race(
                easy, run, n, FAST_NETWORK, 1, common | {"code": code, "stragglers": min(s, n - 1)}
            )
            for code, s in codes
        ]
    costs = replace(FAST_NETWORK, row_seconds=n / rows)
    for title, problem in (("well conditioned", easy), ("scales from 1 to 0.1", hard)):
        table = tables[f"sampling, {title}"] = []
        for name, own in SAMPLERS.items():
            longest = rounds * (10 if own.get("resample") else 3)
            settings = {"code": "uncoded", "tol": 0, "max_iter": longest} | own
            table.append(
                {"method": name}
                | race(problem, run, n, costs, seeds if "rho" in own else 1, settings)
            )
    return tables


if __name__ == "__main__":
    run_benchmark("inexact", __doc__, measure)
