"""`staggered` on a virtual clock: balance, traffic, and the same bits whoever does the work."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpi_jobs import read_rounds
from support import SHARED, each_pair, make_problem, needs_shared, relative_error, theta_of
from traces import balanced_seconds, generated_trace
from transports import train_on
from wgc_mpi import Settings, fit
from wgc_mpi.coding import CODES
from wgc_mpi.engine.delays import Delays
from wgc_mpi.engine.scheme import Scheme, choose_stragglers
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.statistic import InTurn, PlainStatistic
from wgc_mpi.engine.trace import Trace
from wgc_mpi.engine.transports.simulated import FAST_NETWORK, SimulatedCosts, SimulatedTransport
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.sources import from_arrays
from wgc_mpi.fitting.training import train
from wgc_mpi.glm.families import FAMILIES
from wgc_mpi.glm.partition import Partition
from wgc_mpi.glm.statistics import Gradient
from wgc_mpi.readers.memory import Arrays, OwnArrays
from wgc_mpi.rows import Batch

NETWORK = replace(FAST_NETWORK, count_server_time=False)
ITSELF = PlainStatistic(lambda value, _: value)


def placed(transport, values, stragglers, code="staggered", **options):
    server = Server(transport)
    loads = [lambda *_, value=value: value for value in values]
    server.place(loads, Scheme(CODES[code], stragglers, **options))
    return server


def replay(trace):
    """Mean seconds a round, passes over the data, and gradients to rank 0 for each worker."""
    (rounds, n), transport = trace.shape, SimulatedTransport(trace.shape[1], NETWORK)
    server = placed(transport, np.ones((16 * n, 784)), 2, delays=Delays(trace=Trace(trace.T)))
    for _ in range(rounds):
        assert (server.sum(ITSELF, np.zeros(784), np.ones(16 * n)) == 16 * n).all()
    work = server.roster.work_done.sum() / (16 * n)
    return np.array([server.now(), work, transport.received_bytes / (8 * 784 * n)]) / rounds


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(("name", "rounds"), [("gpu-32", 15), ("lambda-256", 4)])
def test_real_traces_come_near_a_perfect_balance(name, rounds):
    trace = np.loadtxt(SHARED / f"trace-{name}.csv", delimiter=",")[:rounds]
    seconds, work, gradients = replay(trace)
    assert 1 < seconds / balanced_seconds(trace) < 1.15 and 1 <= work < 1.1 and gradients < 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mild", "tail", "slow"])
def test_generated_traces_come_near_a_perfect_balance(kind):
    seconds, work, gradients = replay(trace := generated_trace(kind, 20, 16))
    assert 1 < seconds / balanced_seconds(trace) < 1.2 and 1 <= work < 1.1 and gradients < 3


def test_without_stragglers_each_worker_sends_one_gradient():
    assert replay(np.ones((5, 16))) == pytest.approx([1, 1, 1], rel=0.15)


@pytest.mark.parametrize("share_seconds", [0.004, 1.0])
def test_a_lastingly_slower_worker_does_less(regression, tmp_path, share_seconds):
    (tmp_path / "trace.csv").write_text("4,1,1,1,1,1\n")
    delay = {"delay": f"trace:{tmp_path}/trace.csv,{share_seconds}", "stragglers": 1}
    steps = {"step": 0.01, "tol": 0, "max_iter": 10, "code": "staggered"}
    train_on(SimulatedTransport(6), regression, tmp_path / "run", **delay, **steps)
    last = read_rounds(tmp_path / "run")[-1]
    shares = dict(
        zip(last["replied"].split(), map(float, last["reply_shares"].split()), strict=True)
    )
    assert shares.pop("1") < 0.4 and min(shares.values()) >= 1
    assert float(last["round_seconds"]) < 1.4 * share_seconds


@pytest.mark.slow
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(data=st.data(), n=st.integers(2, 9), k=st.integers(1, 60), seed=st.integers(0, 99))
def test_every_bit_is_the_same_whatever_happens(data, n, k, seed):
    rng = np.random.default_rng(seed)
    values, weights = (
        rng.normal(size=(k, 2, 3)) * 10.0 ** rng.integers(-8, 8, (k, 1, 1)),
        rng.random(k),
    )
    weights[rng.random(k) < 0.2] = 0
    expected = placed(SimulatedTransport(n), values, 0).sum(ITSELF, np.empty(0), weights)
    np.testing.assert_allclose(expected, np.tensordot(weights, values, 1), 1e-9, 1e-12)

    scale = data.draw(st.sampled_from([1e-4, 1e-2, 1.0]))
    # A slow server finds many replies waiting together.
    costs = SimulatedCosts(0, 1e-5, data.draw(st.sampled_from([0, scale / 100, scale / 3])))
    delays = Delays(trace=Trace(scale * rng.lognormal(0, 1, (n, 5))))
    transport, s = SimulatedTransport(n, costs), data.draw(st.integers(0, n - 1))
    server = placed(transport, values, s, delays=delays, worker_timeout=100 * scale + 1)
    victims = data.draw(st.lists(st.integers(1, n), unique=True, max_size=n - 1))
    for _ in range(8):
        if victims and data.draw(st.booleans()):
            rank, moment = victims.pop(), server.now() + scale * rng.random()
            fault = transport.kill if data.draw(st.booleans()) else transport.freeze
            transport._schedule(moment, lambda _, fault=fault, rank=rank: fault(rank))
        assert server.sum(ITSELF, np.empty(0), weights).tobytes() == expected.tobytes()


@pytest.mark.parametrize("threads", [0, 1, 3])
def test_the_native_sum_in_turn_has_the_bits_of_the_plain_one(threads):
    X, y = make_problem("logistic", rows=30_000, width=40)
    cuts = [(0, 5), (5, 20_000, 20_100), (20_100,), (20_100, 20_101), (20_101, 30_000)]
    partitions = [Partition([Batch(X[a:b], y[a:b]) for a, b in pairwise(c)], tuple) for c in cuts]
    gradient, theta = Gradient(FAMILIES["logistic"]()), np.linspace(-1, 1, 41).data
    arguments, totals = (partitions, np.array([0.3, 0.7, 1, 0, 1.9]), threads), np.empty((2, 42))
    for total, summation in zip(
        totals, [gradient.bind_in_turn(*arguments), InTurn(gradient, *arguments)], strict=True
    ):
        assert sum(summation(theta, lambda _, total=total: total.data)) == 29_999
    assert totals[0].tobytes() == totals[1].tobytes()


@pytest.mark.parametrize("settings", [{}, {"rho": 2, "partitions": 3}, {"l1": 0.01}])
def test_arrays_in_pieces_give_the_model_of_one_process(settings):
    X, y = make_problem("softmax", rows=700)
    settings, weights = settings | {"loss": "softmax", "l2": 1e-3}, np.arange(700) % 3

    def fitted(workers, **more):
        server = Server(SimulatedTransport(workers, SimulatedCosts(1e-3)))
        context = Context(server, Settings(**settings, **more))
        return train(from_arrays(Arrays(OwnArrays(X, y, {"weights": weights})), context), context)

    calm = fitted(5, code="staggered")
    assert calm.summary["pieces"] > 1 and relative_error(calm.coef, fitted(1).coef) < 1e-5
    rough = fitted(5, code="staggered", stragglers=2, delay="pareto:0.05,1.1")
    assert rough.coef.tobytes() == calm.coef.tobytes()


@pytest.mark.slow
@each_pair(
    code=["staggered", "binary", "reed-solomon"],
    hosts=["aaaabbbb", "aaabbbbcccc", "abcabcabcabc"],
    frozen="ab",
)
def test_a_frozen_host_costs_no_time_out(classification, tmp_path, code, hosts, frozen):
    transport = SimulatedTransport(len(hosts), SimulatedCosts(1e-4), hosts)
    for rank in [rank for rank, host in enumerate(hosts, 1) if host == frozen]:
        transport.freeze(rank)
    model = train_on(transport, classification, tmp_path, code=code, stragglers=1)
    assert relative_error(theta_of(model), theta_of(fit(classification, Settings()))) < 1e-7
    assert model.summary["train_seconds"] < 1


def test_nor_does_it_cost_the_expander_one(classification, tmp_path):
    transport = SimulatedTransport(8, SimulatedCosts(1e-4), "aaaabbbb")
    for rank in range(1, 5):
        transport.freeze(rank)
    model = train_on(transport, classification, tmp_path, code="expander", stragglers=1, max_iter=5)
    assert model.summary["train_seconds"] < 1


def test_the_default_s_is_a_tenth_and_at_most_five():
    found = [choose_stragglers(CODES["binary"], None, n, "s") for n in (1, 2, 11, 50, 51, 5000)]
    assert found == [0, 1, 2, 5, 5, 5]
