"""Time solvers to the same accuracy: each gets the loosest of its tolerances that reaches it."""

import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks.problems import objective_and_slope
from tests.mpi_jobs import TRAIN, read_summary, read_theta, run_job

GAP = 1e-6
TOLERANCES = [10.0**-power for power in range(2, 13)]
_GIVE_UP_SECONDS = 60
_REPEAT_BELOW_SECONDS = 10


@dataclass
class Contest:
    X: Any
    y: np.ndarray
    l2: float
    loss: str = "logistic"
    l1: float = 0.0
    least: float = np.nan  # the objective's minimum

    def objective(self, theta):
        return objective_and_slope(self.X, self.y, self.loss, theta, self.l2, self.l1)[0]

    def certify_least(self, theta, convexity, intercept=True):
        """Strong convexity bounds the minimum, given any point and a slope that NumPy computes."""
        value, slope = objective_and_slope(self.X, self.y, self.loss, theta, self.l2, self.l1)
        self.least = value - np.square(slope if intercept else slope[:, :-1]).sum() / (
            2 * convexity
        )

    def gap(self, theta):
        return self.objective(theta) / self.least - 1

    def find_least(self, model):
        """The minimum is scikit-learn's, by Newton steps; starting from ours only saves time."""
        newton = self.scikit_learn("newton-cholesky", 1e-12, warm_start=True)
        newton.coef_, newton.intercept_ = model.coef[None].copy(), np.array([model.intercept])
        self.least = self.objective(self.time_peer(newton)[1])

    def scikit_learn(self, solver, tol, **options):
        penalty = 1 / (self.l2 * len(self.y))
        return LogisticRegression(C=penalty, solver=solver, tol=tol, max_iter=10**5, **options)

    def time_peer(self, estimator):
        """Seconds, the model and the iterations. The data is already in memory."""
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            estimator.fit(self.X, self.y)
        seconds = time.perf_counter() - started
        return seconds, np.append(estimator.coef_, estimator.intercept_), np.max(estimator.n_iter_)

    def time_train(self, ranks, dataset: Path, tol, *flags):
        """Seconds, the model and the rounds. Launch and reading count."""
        run = dataset.with_name("run")
        flags += ("--l2", self.l2, "--tol", tol, "--out", run, "--overwrite")
        job = run_job(ranks, *TRAIN, dataset, *flags, timeout=3600, check=True)
        return job.seconds, read_theta(run), read_summary(run)["rounds"]

    def climb(self, name, solve, tolerances=TOLERANCES, repeats=3):
        """A row for `solve(tol)`. If its gap is above GAP, the seconds are a lower bound."""
        for tol in tolerances:
            seconds, theta, steps = solve(tol)
            gap = self.gap(theta)
            if gap <= GAP or seconds > _GIVE_UP_SECONDS:
                break
        if seconds < _REPEAT_BELOW_SECONDS:
            seconds = np.median([seconds, *(solve(tol)[0] for _ in range(repeats - 1))])
        return {"solver": name, "seconds": seconds, "tol": tol, "steps": int(steps), "gap": gap}
