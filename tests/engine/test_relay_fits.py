"""Whole fits on the simulator, in which every sum, argument and statistic counts as large."""

import random

import numpy as np
import pytest

from mpi_jobs import read_theta
from support import each_pair, make_problem, relative_error, theta_of
from transports import Sealing, train_on
from wgc_mpi import Code, Settings, StoppedEarly, fit, prepare_arrays
from wgc_mpi.engine import outbox, protocol
from wgc_mpi.engine.relay import limits
from wgc_mpi.engine.transports.simulated import SimulatedCosts
from wgc_mpi.engine.worker import Worker

TOLERANT = ["reed-solomon", "binary", "staggered"]
TIMEOUT = 1000.0
JOBS = {
    "newton": {"l2": 0.01},
    "lbfgs": {"l2": 0.01, "optimizer": "lbfgs"},
    "lasso": {"l1": 0.01},
    "softmax": {"l2": 0.01, "loss": "softmax"},
    "folds": {"l2": [0.1, 0.001], "folds": 2},
    "gram-folds": {"l2": [0.1, 0.001], "folds": 3, "loss": "squared"},
    "errors": {"l2": 0.01, "standard_errors": "robust"},
    "sample": {"l2": 0.01, "rho": 2},
    "resample": {"l2": 0.01, "rho": 2, "resample": True, "max_iter": 10},
}


class Gaussian(Code):
    """A user's cyclic code with random real coefficients (Tandon et al., algorithm 2)."""

    def encoding_matrix(self, workers, stragglers):
        checks = np.random.default_rng(0).standard_normal((stragglers, workers))
        checks -= checks.mean(axis=1, keepdims=True)
        matrix = np.eye(workers)
        for i in range(workers * bool(stragglers)):
            others = (i + 1 + np.arange(stragglers)) % workers
            matrix[i, others] = -np.linalg.solve(checks[:, others], checks[:, i])
        return matrix


class Harmed(Sealing):
    """Calls each (seconds, method, arguments...) of `script` so long after that plan begins."""

    words = 16

    def __init__(self, workers, script=()):
        super().__init__(workers, SimulatedCosts(row_seconds=1e-4, latency_seconds=1e-4))
        self.script, self.plans = dict(script), set()

    def send(self, workers, order, attachment=None):
        if order[0] == protocol.RELAY:
            self.plans.add(order[1])
            for seconds, *call in self.script.pop(len(self.plans), ()):
                self._schedule(self._clock + seconds, lambda _, call=call: self._call(*call))
        super().send(workers, order, attachment)

    def _call(self, method, *arguments):
        getattr(self, method)(*arguments)

    def interrupt(self):
        raise StoppedEarly("stopped by SIGTERM")


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(limits, "_LEAST_BYTES", 64)
    monkeypatch.setattr(limits, "_LEAST_BYTES_IN_ALL", 0)
    monkeypatch.setattr(limits, "_LEAST_SLICE_BYTES", 16)


@pytest.fixture(scope="module")
def three_classes(tmp_path_factory):
    return prepare_arrays(*make_problem("softmax"), tmp_path_factory.mktemp("classes") / "set")


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 3)) for seed in range(36)]
)
def test_s_faults_at_any_moment_change_no_fit(
    classification, three_classes, tmp_path, monkeypatch, capsys, seed
):
    rng, job = random.Random(seed), list(JOBS)[seed % len(JOBS)]
    code, n = [*TOLERANT, Gaussian()][seed % 4], rng.choice([3, 4, 5, 7])
    s, script = rng.randint(1, min(n - 1, 3)), {}
    for rank in rng.sample(range(1, n + 1), s):
        method, *more = rng.choice([["kill"], ["freeze"], ["freeze", 0.1], ["throttle", 0.1, 0.1]])
        seconds = rng.uniform(0, rng.choice([5e-4, 0.02]))
        script.setdefault(rng.randint(1, 10), []).append((seconds, method, rank, *more))
    dataset = three_classes if job == "softmax" else classification
    given = {"code": code, "stragglers": s, "partitions": rng.choice([2, n, n + 3]), **JOBS[job]}
    given |= {"decode": rng.choice(["first-f", "earliest"]), "tol": 1e-9, "worker_timeout": TIMEOUT}
    delay = rng.choice([None, "pareto:0.002,1.5"])
    rough = train_on(transport := Harmed(n, script), dataset, tmp_path, delay=delay, **given)
    assert transport.plans and transport.now() < TIMEOUT / 10
    assert "going on without it" not in capsys.readouterr().err

    if code == "staggered":
        calm = train_on(Harmed(n), dataset, tmp_path, **given)
        assert theta_of(rough).tolist() == theta_of(calm).tolist()
    monkeypatch.setattr(limits, "_LEAST_BYTES", np.inf)
    direct = train_on(Harmed(n), dataset, tmp_path, **given)
    assert relative_error(theta_of(rough), theta_of(direct)) < 1e-7
    if job == "errors":
        errors = [np.array(each.coefficient_table()["std_error"]) for each in (rough, direct)]
        assert relative_error(*errors) < 1e-7


@each_pair(code=TOLERANT, factor=[1.01, np.nan])
def test_a_worker_whose_large_sums_are_wrong_is_left_out(
    classification, tmp_path, monkeypatch, code, factor
):
    def wrong_sum(self, run, right=Worker._sum):
        def reply(*arguments):
            large = self._outbox._large_sum
            np.asarray(self._outbox._memory if large is None else large)[:] *= factor
            return outbox.SumOutbox.reply(self._outbox, *arguments)

        if self._rank == 1:
            self._outbox.reply = reply
        return right(self, run)

    best = theta_of(fit(classification, Settings(l2=0.01, tol=1e-9)))
    monkeypatch.setattr(Worker, "_sum", wrong_sum)
    given = {"code": code, "stragglers": 2, "l2": 0.01, "tol": 1e-9, "max_iter": 20}
    with np.errstate(all="ignore"):
        model = train_on(Harmed(4), classification, tmp_path, **given)
    assert relative_error(theta_of(model), best) < 1e-7 and model.summary["lost_workers"] == [1]


@each_pair(code=["reed-solomon", "staggered"], plan=[8, 9], seconds=[0, 2.5e-4])
def test_a_run_that_stops_in_a_relay_can_be_resumed(regression, tmp_path, code, plan, seconds):
    steps = {"optimizer": "nesterov", "step": 0.01, "tol": 0, "max_iter": 8}
    scheme = {"code": code, "stragglers": 1}
    with pytest.raises(StoppedEarly, match="SIGTERM"):
        transport = Harmed(4, {plan: [(seconds, "interrupt")]})
        train_on(transport, regression, tmp_path, **scheme, **steps)
    assert (tmp_path / "checkpoint.h5").exists()
    train_on(Harmed(3), regression, tmp_path, resume=True, **scheme, **steps)
    expected = theta_of(fit(regression, Settings(**steps)))
    assert relative_error(read_theta(tmp_path), expected) < 1e-11
