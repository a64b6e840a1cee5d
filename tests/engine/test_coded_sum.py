"""The engine as users get it, and any statistic on the simulated cluster."""

import threading
from functools import partial

import numpy as np
import pytest

from mpi_jobs import ULFM, run_job
from support import ROOT, skip_without_ulfm
from wgc_mpi import CodedSum, InputError, WgcError
from wgc_mpi.coding import CODES
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.statistic import PlainStatistic
from wgc_mpi.engine.transports.simulated import SimulatedCosts, SimulatedTransport

EXACT = ["reed-solomon", "binary", "staggered", "uncoded"]


def alone(compute, **options):
    return CodedSum(None, **{"partitions": 3, "load": float, "compute": compute} | options)


@pytest.mark.parametrize("shape", [(), (0,), (4,), (2, 3)])
def test_arguments_and_results_keep_their_shapes(shape):
    theta = np.random.default_rng(0).normal(size=shape)
    with alone(lambda j, theta: np.multiply.outer(theta, [1, j])) as total:
        assert total(theta).shape == (*shape, 2)
        np.testing.assert_allclose(total(theta), np.multiply.outer(theta, [3, 3]))


def test_a_partition_without_weight_counts_for_nothing():
    with alone(lambda j, theta: theta + (np.nan if j == 1 else j)) as total:
        assert total([1.0], weights=[2, 0, -1]).tolist() == [-1]


@pytest.mark.parametrize(
    ("compute", "options", "weights", "words"),
    [
        (lambda j, t: t, {"partitions": 0}, None, "partitions must"),
        (lambda j, t: t, {"stragglers": 1}, None, "at least 3 ranks"),
        (lambda j, t: t, {"code": "magic"}, None, "one of reed-solomon"),
        (lambda j, t: t, {}, [1, 1], "3 finite numbers"),
        (lambda j, t: t, {}, [1, 1, np.nan], "3 finite numbers"),
        (lambda j, t: np.ones(int(j) + 1), {}, None, r"one shape, not \(1,\) and \(2,\)"),
        (lambda j, t: np.ones(int(j) + 1), {"code": "staggered"}, None, "one shape"),
        (lambda j, t: 1j * t, {}, None, "real numbers"),
        (lambda j, t: None, {}, None, "real numbers, not None"),
    ],
)
def test_a_mistake_is_named(compute, options, weights, words):
    with pytest.raises(InputError, match=words), alone(compute, **options) as total:
        total([1.0], weights)


def test_the_sum_is_usable_after_an_error_and_not_after_its_block():
    with alone(lambda j, theta: 1 / float(theta)) as total:
        with pytest.raises(WgcError, match="ZeroDivisionError"):
            total(0)
        assert total(2) == 1.5
    with pytest.raises(WgcError, match="has ended"):
        total(2)


def simulated(code, workers, stragglers, values, **options):
    transport = SimulatedTransport(workers, SimulatedCosts(row_seconds=1.0))
    server = Server(transport)
    loads = [lambda *_, value=value: value for value in values]
    server.place(loads, Scheme(CODES[code], stragglers, **options))
    return server, transport


@pytest.mark.parametrize("code", EXACT)
@pytest.mark.parametrize(("n", "k", "s"), [(7, 12, 2), (9, 2, 1)])
def test_weights_and_statistics_change_from_round_to_round(code, n, k, s):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(k, 5, 3))
    server, transport = simulated(code, n, s, rows, worker_timeout=5)
    transport.kill(2)
    gram, product = PlainStatistic(lambda X, _: X.T @ X), PlainStatistic(lambda X, v: X @ v)
    weights = np.empty(k)
    for _ in range(3):
        weights[:], v = rng.normal(size=k), rng.normal(size=3)
        expected = np.einsum("j,jra,jrb->ab", weights, rows, rows)
        np.testing.assert_allclose(server.sum(gram, np.empty(0), weights), expected, atol=1e-11)
        np.testing.assert_allclose(
            server.sum(product, v, weights), weights @ (rows @ v), atol=1e-11
        )


def test_new_partitions_never_meet_the_rows_of_old_ones():
    server, _ = simulated("reed-solomon", 4, 1, [1.0, 2.0])
    value = PlainStatistic(lambda number, _: number)
    assert server.sum(value, np.empty(0), np.ones(2)) == pytest.approx(3)
    server.place([lambda *_: 10.0, lambda *_: 20.0], Scheme(CODES["reed-solomon"], 1))
    server.refine([lambda number, _: number + 1] * 2)
    assert server.sum(value, np.empty(0), np.ones(2)) == pytest.approx(32)


def test_collecting_waits_for_no_frozen_worker_and_reports_the_first_failure():
    def refuse_some(word, _):
        if word in "cf":
            raise InputError(f"bad {word}")

    server, transport = simulated("reed-solomon", 4, 2, "abcdefgh")
    transport.freeze(1)
    transport.freeze(3)
    assert server.collect(lambda word, _: word, str.__add__) == "abcdefgh" and server.now() < 1
    with pytest.raises(InputError, match="bad c"):
        server.collect(refuse_some, lambda *_: None)


@pytest.mark.parametrize("code", EXACT)
def test_a_calm_collect_does_each_partition_once_and_shares_them_evenly(code):
    def count(j, _):
        calls.append(j)
        return [j]

    calls, (server, _) = [], simulated(code, 6, 2, range(12))
    server.sum(PlainStatistic(lambda j, _: j), np.empty(0), np.ones(12))  # all have loaded then
    server.collect(lambda *_: None, lambda *_: None)
    assert server.collect(count, list.__add__) == sorted(calls) == list(range(12))
    assert server.last_round.replied.shares.tolist() == [1] * 6


def test_what_an_overdue_holder_has_in_hand_is_collected_from_another():
    server, transport = simulated("staggered", 4, 1, range(64))
    server.collect(lambda *_: None, lambda *_: None)
    transport.freeze(2)
    assert server.collect(lambda j, _: [j], list.__add__) == list(range(64))
    assert server.last_round.replied.workers.tolist() == [0, 2, 3] and server.now() < 0.1


def test_tasks_run_only_a_little_ahead_of_one_that_is_stuck():
    def task(number):
        begun.append(number)
        if number == 0:
            assert has_run_ahead.wait(60)
        elif number == 15:  # 8 for each of the two threads
            has_run_ahead.set()
        return number

    def consume(number):
        ahead.append(len(begun) - number)

    begun, ahead, has_run_ahead = [], [], threading.Event()
    Server(SimulatedTransport(1), threads=2).run([partial(task, j) for j in range(99)], consume)
    assert sorted(begun) == list(range(99)) and len(ahead) == 99 and max(ahead) == 16


def test_a_long_sum_on_the_simulator_is_no_silence(capsys):
    server, _ = simulated("uncoded", 2, 0, [1.0] * 60, worker_timeout=4)
    total = server.sum(PlainStatistic(lambda number, _: number), np.empty(0), np.ones(60))
    assert total == 60 and server.now() == pytest.approx(30, 0.01)
    assert not capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.mpi
def test_the_network_example_learns_the_same_through_sleepers():
    example = ROOT / "examples" / "neural_network.py"
    alone, coded = (run_job(n, example, timeout=60, check=True).output for n in (1, 7))
    assert "with 2 sleepers" in coded and alone.splitlines()[1:] == coded.splitlines()[1:]
    assert int(coded.partition("accuracy: ")[2].partition("%")[0]) >= 90


@pytest.mark.mpi
@pytest.mark.library
def test_large_sums_and_an_error_on_every_rank():
    script = """
import numpy as np, wgc_mpi
from mpi4py import MPI

def compute(j, theta):
    return np.outer(theta, [j, 1]) if theta.ndim == 1 else 1 / 0

for code in ("reed-solomon", "staggered"):
    try:
        with wgc_mpi.CodedSum(
            MPI.COMM_WORLD, partitions=5, load=int, compute=compute, stragglers=1, code=code
        ) as total:
            if total is not None:
                for size in (3, 100_000, 7):
                    theta = np.arange(size) + 1.0
                    assert np.allclose(total(theta, np.arange(5)), np.outer(theta, [30, 10]), 1e-12)
                total(0.0)
    except wgc_mpi.WgcError as error:
        print("told" if "ZeroDivisionError" in str(error) else error, flush=True)
"""
    assert run_job(4, "-c", script, timeout=60, check=True).output.count("told") == 8


@pytest.mark.mpi
def test_holders_that_differ_bring_one_warning():
    script = """
import wgc_mpi
from mpi4py import MPI
from bad_nodes import hear_everyone
if MPI.COMM_WORLD.rank == 0:
    hear_everyone()
for bias in (1e-8, 1e-3):
    compute = lambda j, theta: (j + theta) * (1 + bias * (MPI.COMM_WORLD.rank == 2))
    with wgc_mpi.CodedSum(MPI.COMM_WORLD, partitions=3, load=int, compute=compute) as total:
        if total is not None:
            for theta in range(5):
                total(theta)
"""
    output = run_job(4, "-c", script, cwd=ROOT / "tests", timeout=60, check=True).output
    assert output.count("so sums may be wrong") == 1


@pytest.mark.mpi
def test_a_sum_outlives_more_deaths_than_stragglers():
    skip_without_ulfm()
    script = """
import os, wgc_mpi
from mpi4py import MPI

def compute(j, theta):
    if theta == 3 and MPI.COMM_WORLD.rank in (1, 2):
        os.kill(os.getpid(), 9)
    return j * theta

with wgc_mpi.CodedSum(MPI.COMM_WORLD, partitions=5, load=int, compute=compute) as total:
    if total is not None:
        print([round(float(total(theta)), 9) for theta in range(5)], flush=True)
os._exit(0)  # MPI_Finalize would wait for the dead
"""
    job = run_job(5, "-c", script, launcher_flags=ULFM, timeout=60)
    assert "[0.0, 10.0, 20.0, 30.0, 40.0]" in job.output, job.output
