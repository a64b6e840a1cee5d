"""The advice, on runs whose right answer is known and against playing it for real."""

import functools
import itertools

import numpy as np
import pytest

from transports import never_changes, train_on
from wgc_mpi.api import prepare_arrays
from wgc_mpi.dataset.example import paper_regression
from wgc_mpi.engine.transports.simulated import SimulatedCosts, SimulatedTransport
from wgc_mpi.reporting.advice import NoAdvice, advise
from wgc_mpi.reporting.lateness import STATES, measure_lateness
from wgc_mpi.reporting.runs import load_run
from wgc_mpi.runs.folder import RunFolder

WORKERS, SHARE_SECONDS = 10, 5e-3
THREE_SLOW = {"slow_workers": 3, "slow_seconds": 0.1}


@pytest.fixture(scope="module")
def play(tmp_path_factory):
    root, numbers = tmp_path_factory.mktemp("advice"), itertools.count()
    dataset = never_changes(prepare_arrays(*paper_regression(), root / "data"))

    @functools.cache
    def play(code, stragglers, rounds=40, dead=(), finished=True, **more):
        folder = RunFolder(root / str(next(numbers)))
        costs = SimulatedCosts(row_seconds=SHARE_SECONDS * WORKERS / 1000)
        transport = SimulatedTransport(WORKERS, costs)
        for rank in dead:
            transport.kill(rank)
        more |= {"code": code, "stragglers": stragglers, "step": 1e-6, "tol": 0}
        train_on(transport, dataset, folder.path, max_iter=rounds, **more)
        if not finished:
            folder.summary.unlink()
        return load_run(folder.path, code)

    return play


def mean_round(run):
    return run.history.round_seconds[2:].mean()


def estimate(advice, scheme, stragglers):
    return next(e.seconds for e in advice.of_scheme(scheme) if e.stragglers == stragglers)


@pytest.mark.slow
@pytest.mark.parametrize("code", ["uncoded", "reed-solomon", "binary", "staggered", "ignore"])
def test_without_delays_no_code_is_favoured(play, code):
    advice = advise(play(code, 3, rounds=15))
    assert (advice.best.scheme, advice.best.stragglers) == ("uncoded", 0)
    assert advice.best.seconds == pytest.approx(SHARE_SECONDS, rel=0.05)
    assert estimate(advice, "reed-solomon", 4) == pytest.approx(5 * SHARE_SECONDS, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "stragglers"),
    [("uncoded", 0), ("reed-solomon", 1), ("reed-solomon", 5), ("staggered", 3)],
)
def test_slow_workers_are_counted_whatever_the_run_used(play, code, stragglers):
    advice = advise(play(code, stragglers, **THREE_SLOW))
    classical = min(advice.of_scheme("reed-solomon"), key=lambda e: e.seconds)
    assert classical.stragglers == 3
    assert classical.seconds == pytest.approx(4 * SHARE_SECONDS, rel=0.15)
    assert estimate(advice, "uncoded", 0) == pytest.approx(0.1 + SHARE_SECONDS, rel=0.1)
    assert advice.best.scheme == "staggered"
    rerun = play("staggered", advice.best.stragglers, **THREE_SLOW)
    assert advice.best.seconds == pytest.approx(mean_round(rerun), rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("delay", "rounds"), [("pareto:0.005,1.2", 100), ("exponential:0.001,0.05", 40)]
)
def test_estimates_match_reruns_under_random_delays(play, delay, rounds):
    advice = advise(play("reed-solomon", 2, rounds=rounds, delay=delay))
    rivals = [("uncoded", 0), ("reed-solomon", 5), ("staggered", 2)]
    favoured = (advice.best.scheme, advice.best.stragglers)
    real = {c: mean_round(play(*c, rounds=rounds, delay=delay)) for c in [*rivals, favoured]}
    assert {c: estimate(advice, *c) for c in real} == pytest.approx(real, rel=0.3)
    assert real[favoured] <= 1.1 * min(real.values())


@pytest.mark.parametrize("away", [{"dead": (2, 7)}, {"slow_workers": 2, "slow_seconds": 50}])
def test_a_worker_that_never_answers_is_not_taken_for_a_fast_one(play, away):
    advice = advise(play("reed-solomon", 3, rounds=20, **away))
    assert estimate(advice, "uncoded", 0) == estimate(advice, "reed-solomon", 1) == np.inf
    assert estimate(advice, "reed-solomon", 2) == pytest.approx(3 * SHARE_SECONDS, rel=0.05)


@pytest.mark.slow
def test_an_unfinished_run_gets_the_same_advice(play):
    finished, unfinished = (
        advise(play("reed-solomon", 4, finished=finished, **THREE_SLOW))
        for finished in (True, False)
    )
    assert unfinished.estimates == finished.estimates


def test_a_few_rounds_give_no_advice(play):
    with pytest.raises(NoAdvice, match="at least 4 rounds"):
        advise(play("reed-solomon", 1, rounds=2))


@pytest.mark.parametrize(
    ("code", "state"), [("reed-solomon", "late, left out"), ("uncoded", "slow, waited for")]
)
def test_the_map_marks_the_slow_workers(play, code, state):
    shares = measure_lateness(play(code, 3, rounds=20, **THREE_SLOW)).by_worker
    assert sorted(shares[:, STATES.index(state)]) == [0] * 7 + [1] * 3


def test_the_map_marks_lost_workers_but_not_those_that_stand_by(play):
    shares = measure_lateness(play("staggered", 2, rounds=20, dead=(3,), partitions=5)).by_worker
    assert np.flatnonzero(shares[:, STATES.index("lost")]).tolist() == [2]
    assert not shares[:, STATES.index("late, left out")].any()
