"""The real server and workers on a virtual clock, where timing is exact."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mpi_jobs import read_rounds
from support import each_pair, relative_error, theta_of
from transports import train_on
from wgc_mpi import Settings, StoppedEarly, fit
from wgc_mpi.coding.reed_solomon import ReedSolomon
from wgc_mpi.engine.transports.simulated import SimulatedCosts, SimulatedTransport

TOLERANT = ["reed-solomon", "binary", "staggered"]
STEPS = {"optimizer": "nesterov", "step": 0.01, "tol": 0, "max_iter": 30}
SLOW_ROWS = SimulatedCosts(row_seconds=1e-3)


class Scripted(SimulatedTransport):
    """Calls each (method, arguments...) of `script` when the round with its number begins."""

    def __init__(self, workers, script):
        super().__init__(workers, SLOW_ROWS)
        self.script = dict(script)

    def send(self, workers, order, attachment=None):
        for method, *arguments in self.script.pop(order[1], ()):
            getattr(self, method)(*arguments)
        super().send(workers, order, attachment)


@pytest.fixture(scope="module")
def calm(regression):
    return theta_of(fit(regression, Settings(**STEPS)))


def column(run, name):
    return np.array([float(row[name]) for row in read_rounds(run)])


def who_replied(run):
    return [set(map(int, row["replied"].split())) for row in read_rounds(run)]


@pytest.mark.slow
@each_pair(
    code=TOLERANT, decode=["first-f", "earliest"], size=[(50, 20, 29), (8, 24, 2), (7, 3, 1)]
)
def test_no_round_waits_for_s_sleepers(regression, calm, tmp_path, code, decode, size):
    n, k, s = size
    scheme = {"code": code, "decode": decode, "partitions": k, "stragglers": s}
    sleep = {"slow_workers": s, "slow_seconds": 5.0}
    model = train_on(
        SimulatedTransport(n, SLOW_ROWS), regression, tmp_path, **scheme, **sleep, **STEPS
    )
    assert relative_error(theta_of(model), calm) < 1e-11
    assert column(tmp_path, "round_seconds").max() < 1 and model.summary["lost_workers"] == []


@pytest.mark.slow
@settings(
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(data=st.data(), n=st.integers(2, 12), code=st.sampled_from([*TOLERANT, "uncoded"]))
def test_any_mix_of_deaths_freezes_and_delays(regression, calm, tmp_path_factory, data, n, code):
    script = {}
    for rank in data.draw(st.lists(st.integers(1, n), unique=True, max_size=n - 1)):
        fault = data.draw(
            st.sampled_from([("kill", rank), ("freeze", rank), ("freeze", rank, 7.0)])
        )
        script.setdefault(data.draw(st.integers(0, 20)), []).append(fault)
    model = train_on(
        Scripted(n, script),
        regression,
        tmp_path_factory.mktemp("run"),
        code=code,
        partitions=data.draw(st.integers(1, 20)),
        stragglers=data.draw(st.integers(0, n - 1)),
        decode=data.draw(st.sampled_from(["first-f", "earliest"])),
        delay=data.draw(st.sampled_from([None, "pareto:0.01,1.5"])),
        worker_timeout=3.0,
        **STEPS,
    )
    assert relative_error(theta_of(model), calm) < 1e-11
    faults = [fault for faults in script.values() for fault in faults]
    for_good = {fault[1] for fault in faults if len(fault) == 2}
    assert for_good <= set(model.summary["lost_workers"]) <= {fault[1] for fault in faults}


def test_first_f_uses_f_replies_and_earliest_fewer(regression, tmp_path):
    paper = {"partitions": 20, "stragglers": 29, "delay": "exponential:0,1", **STEPS}
    counts = {}
    for decode in ("first-f", "earliest"):
        train_on(SimulatedTransport(50), regression, tmp_path / decode, decode=decode, **paper)
        counts[decode] = [len(ranks) for ranks in who_replied(tmp_path / decode)]
    assert set(counts["first-f"]) == {21} and np.median(counts["earliest"]) <= 10


def test_staggered_is_the_same_bit_for_bit_and_nearly_free(classification, tmp_path):
    def run(name, transport, **more):
        return train_on(transport, classification, tmp_path / name, code="staggered", **more)

    undisturbed = run("calm", SimulatedTransport(8, SLOW_ROWS), stragglers=2)
    assert undisturbed.summary["rows_processed"] <= 1.05 * 600 * undisturbed.summary["rounds"]
    faults = {2: [("kill", 1), ("kill", 2), ("freeze", 3)]}
    disturbed = run("rough", Scripted(8, faults), stragglers=2, delay="pareto:0.01,1.1")
    assert theta_of(disturbed).tolist() == theta_of(undisturbed).tolist()


def test_uncoded_waits_and_ignore_is_inexact(regression, calm, tmp_path):
    slow = {"slow_workers": 1, "slow_seconds": 5.0, "stragglers": 1, **STEPS}
    uncoded = train_on(SimulatedTransport(4), regression, tmp_path / "u", code="uncoded", **slow)
    ignore = train_on(SimulatedTransport(4), regression, tmp_path / "i", code="ignore", **slow)
    assert uncoded.summary["median_round_seconds"] > 5 > ignore.summary["train_seconds"]
    assert relative_error(theta_of(uncoded), calm) < 1e-12
    assert 1e-3 < relative_error(theta_of(ignore), calm) < 0.3


def test_a_stale_task_is_given_up(regression, tmp_path):
    transport = Scripted(2, {round_: [("freeze", 2, 0.45)] for round_ in range(1, 32)})
    model = train_on(transport, regression, tmp_path, stragglers=1, **STEPS)
    assert 1.1 < model.summary["rows_processed"] / (600 * model.summary["rounds"]) < 1.5
    assert all(row["late"] == "2" for row in read_rounds(tmp_path)[1:])


@pytest.mark.parametrize(("when", "s"), [(0, 0), (0, 1), (3, 0)])
def test_a_worker_that_comes_back_is_used_again(regression, calm, tmp_path, when, s):
    transport = Scripted(3, {when: [("freeze", 1, 4.0)], 25: [("freeze", 2, 1.0)]})
    model = train_on(transport, regression, tmp_path, stragglers=s, worker_timeout=2.0, **STEPS)
    replied = who_replied(tmp_path)
    assert 1 not in replied[4] and 1 in replied[26]
    assert relative_error(theta_of(model), calm) < 1e-12 and model.summary["lost_workers"] == []


@pytest.mark.parametrize(("fault", "words"), [("kill", "has died"), ("freeze", "silent")])
def test_with_every_worker_lost_a_checkpoint_remains(regression, calm, tmp_path, fault, words):
    with pytest.raises(StoppedEarly, match=words):
        train_on(Scripted(2, {9: [(fault, 1), (fault, 2)]}), regression, tmp_path, **STEPS)
    model = train_on(SimulatedTransport(3), regression, tmp_path, True, **STEPS)
    assert relative_error(theta_of(model), calm) < 1e-12


def test_an_undecodable_round_is_asked_again_by_partition(regression, calm, tmp_path, capsys):
    code = ReedSolomon(151, 151, 39)
    neighbours = np.argsort(np.arange(151) * code.stride % 151)[:39]
    transport = Scripted(151, {0: [("freeze", worker + 1) for worker in neighbours]})
    model = train_on(transport, regression, tmp_path, stragglers=39, **STEPS)
    assert relative_error(theta_of(model), calm) < 1e-12
    assert column(tmp_path, "round_seconds").max() < 2
    assert "ill-conditioned" in capsys.readouterr().err
