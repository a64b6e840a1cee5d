"""Large messages among simulated workers: exact sums, traffic, and faults at any moment."""

from functools import partial

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from support import each_pair, relative_error
from transports import Sealing
from wgc_mpi import StoppedEarly
from wgc_mpi.coding import CODES
from wgc_mpi.engine import protocol
from wgc_mpi.engine.relay import exchange, limits
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.statistic import PlainStatistic
from wgc_mpi.engine.transports.simulated import SimulatedCosts

TOLERANT = ["reed-solomon", "binary", "staggered"]
SIZE = 1003
CROSSING = 0.064  # seconds for one vector through one link
RATE = 8 * SIZE / CROSSING


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    """A thousand numbers then travel as a million do."""
    monkeypatch.setattr(limits, "_LEAST_BYTES", 4000)
    monkeypatch.setattr(limits, "_LEAST_BYTES_IN_ALL", 0)
    monkeypatch.setattr(limits, "_LEAST_SLICE_BYTES", 64)


class Transport(Sealing):
    """Orders and notes cost no time on the links, as they would beside a million numbers."""

    def __init__(self, workers, hosts=()):
        super().__init__(workers, SimulatedCosts(1e-3, 1e-5, 0, RATE), hosts)
        carry, self.relays = self._network.carry, 0
        self._network.carry = lambda a, b, size, now: carry(a, b, size * (size > 8 * SIZE), now)

    def send(self, workers, order, attachment=None):
        if order[0] == protocol.RELAY:  # whose table would be taken for a vector
            self.relays += 1
            for worker in workers:
                arrival = self._network.carry(-1, worker, 0, self._clock)
                self._schedule(arrival, partial(self._deliver, worker, (order, attachment)))
        else:
            super().send(workers, order, attachment)

    def at(self, moment, method, *arguments):
        self._schedule(moment, lambda _: getattr(self, method)(*arguments))


def term(j, argument):
    return np.sin(argument * (j + 1)) * 10.0 ** (j % 5)


class Cluster:
    def __init__(self, n, code, s, k=None, hosts=(), timeout=1e4, function=term):
        self.transport, self.function = Transport(n, hosts), function
        self.server, self.statistic = Server(self.transport), PlainStatistic(function)
        self.weights = np.linspace(0.5, 2, k or min(CODES[code].fitting_partitions(n, s), 4 * n))
        loads = [lambda *_, j=j: j for j in range(len(self.weights))]
        self.server.place(loads, Scheme(CODES[code], s, worker_timeout=timeout))

    def sum(self, seed=0):
        """A sum, which is checked, and its time."""
        argument = np.random.default_rng(seed).standard_normal(SIZE)
        total = self.server.sum(self.statistic, argument, self.weights)
        expected = sum(w * self.function(j, argument) for j, w in enumerate(self.weights))
        assert total.shape == expected.shape and relative_error(total, expected) < 1e-11
        return total, self.server.last_round.seconds


@pytest.mark.parametrize("code", [*TOLERANT, "uncoded"])
@pytest.mark.parametrize("n", [3, 16, 21])
def test_rank_0_moves_each_vector_once(code, n):
    cluster = Cluster(n, code, 2)
    for seed in range(2):
        _, seconds = cluster.sum(seed)
        record = cluster.server.last_round
        assert record.bytes_in == record.bytes_out == 8 * SIZE
        assert seconds < (5 if n <= 16 else 7) * CROSSING


@pytest.mark.slow
def test_three_levels_and_a_matrix():
    cluster = Cluster(270, "binary", 0, function=lambda j, at: term(j, at).reshape(17, 59))
    assert cluster.sum()[1] < 9 * CROSSING


def test_staggered_adds_in_the_order_of_a_small_round(monkeypatch):
    relayed = Cluster(7, "staggered", 2)
    monkeypatch.setattr(limits, "_LEAST_BYTES", 1e9)
    direct = Cluster(7, "staggered", 2)
    assert relayed.sum()[0].tolist() == direct.sum()[0].tolist()
    assert relayed.transport.relays and not direct.transport.relays


FAULTS = [
    ("kill",),
    ("freeze",),
    ("freeze", 0.3),
    ("throttle", RATE / 1000, RATE),
    ("throttle", RATE, RATE / 1000),
    ("throttle", RATE / 1000, RATE / 1000),
]
MANY = settings(
    max_examples=60,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


def harm(cluster, data, most):
    n = cluster.transport.workers
    for rank in data.draw(st.lists(st.integers(1, n), unique=True, min_size=1, max_size=most)):
        method, *arguments = data.draw(st.sampled_from(FAULTS))
        cluster.transport.at(data.draw(st.integers(0, 120)) / 200, method, rank, *arguments)


@pytest.mark.slow
@MANY
@given(data=st.data(), n=st.integers(3, 20), code=st.sampled_from(TOLERANT))
def test_s_faults_at_any_moment_cost_no_time_out_and_no_bit(data, n, code):
    s = data.draw(st.integers(1, min(n - 1, 3)))
    calm, rough = Cluster(n, code, s), Cluster(n, code, s)
    harm(rough, data, s)
    for seed in range(4):
        total, seconds = rough.sum(seed)
        assert seconds < 250 * CROSSING  # a slow link takes 1000, and a time-out far more
        assert code != "staggered" or total.tolist() == calm.sum(seed)[0].tolist()
    assert not rough.server.roster.faults


@pytest.mark.slow
@MANY
@given(data=st.data(), n=st.integers(3, 9), code=st.sampled_from([*TOLERANT, "uncoded"]))
def test_more_than_s_faults_only_cost_time(data, n, code):
    s = data.draw(st.integers(0, 1))
    calm, rough = Cluster(n, code, s), Cluster(n, code, s, timeout=100)
    harm(rough, data, n - 1)
    for seed in range(3):
        total, _ = rough.sum(seed)
        assert code != "staggered" or total.tolist() == calm.sum(seed)[0].tolist()


@pytest.mark.parametrize("code", TOLERANT)
@pytest.mark.parametrize("fault", FAULTS[3:], ids=["out", "in", "both"])
@pytest.mark.parametrize("n", [5, pytest.param(16, marks=pytest.mark.slow)])
def test_a_slow_link_is_remembered(code, fault, n):
    cluster = Cluster(n, code, 1)
    cluster.transport.throttle(5, *fault[1:])
    seconds = [cluster.sum(seed)[1] for seed in range(20)]
    assert np.median(seconds) < 6 * CROSSING and np.mean(seconds) < 8 * CROSSING


@pytest.mark.parametrize("code", [*TOLERANT, "ignore"])
def test_small_sums_do_not_go_without_a_worker_that_held_up_a_large_message(code):
    cluster = Cluster(5, code, 1)
    transport, server, small = cluster.transport, cluster.server, PlainStatistic(lambda j, _: j)
    transport.words = SIZE
    transport.at(0.01, "freeze", 1, 5)
    server.sum(small, np.zeros(1), cluster.weights)  # whose statistic is spread
    server.roster.listen(10), server.roster.listen(10)
    assert server._dispatcher.held_back()
    transport.freeze(2)
    server.sum(small, np.zeros(1), cluster.weights)
    assert 0 in server.last_round.replied.workers and server.last_round.seconds < CROSSING
    assert not server._dispatcher.held_back()


@pytest.mark.parametrize("fault", ["signal", "freeze", "kill"])
def test_nothing_holds_up_or_undoes_a_large_farewell(fault):
    def stop():
        raise StoppedEarly("stopped by SIGTERM")

    cluster = Cluster(4, "uncoded", 0)
    transport, server = cluster.transport, cluster.server
    cluster.sum()
    transport.words, started = SIZE, transport.now()
    if fault == "signal":
        server._check_signals = stop
    for rank in {"signal": [], "freeze": [1], "kill": [1, 2, 3, 4]}[fault]:
        transport.at(started + 0.01, fault, rank)
    server.dismiss("a model")
    assert transport.now() - started < 10
    assert server.roster.unresponsive == [1] * (fault == "freeze")


def test_an_interrupted_spread_leaves_no_worker_with_another_statistic():
    def stop_once_one_has_it():
        if not server.roster.is_busy.all():
            raise StoppedEarly("interrupted")

    cluster = Cluster(4, "binary", 1)
    server, cluster.transport.words = cluster.server, SIZE
    cluster.sum()
    server.roster.listen(1)
    cluster.transport.throttle(4, RATE, RATE / 3)
    server._check_signals = stop_once_one_has_it
    with pytest.raises(StoppedEarly):
        server.sum(PlainStatistic(lambda _, at: at), np.ones(SIZE), cluster.weights)
    server._check_signals, cluster.transport.words = lambda: None, 0
    cluster.weights = 2 * cluster.weights  # so that the first statistic is attached again
    cluster.sum()


def test_a_slow_network_is_not_taken_for_stragglers():
    cluster = Cluster(12, "reed-solomon", 8)
    for rank in range(13):
        cluster.transport.throttle(rank, RATE / 30, RATE / 30)
    seconds = [cluster.sum(seed)[1] for seed in range(6)]
    assert max(seconds[2:]) < 30 * 7 * CROSSING


@pytest.mark.parametrize("code", ["staggered", "binary"])
@pytest.mark.parametrize("moment", [0.03, 0.1, 0.16, 0.22])
def test_a_whole_host_may_freeze(code, moment):
    cluster = Cluster(12, code, 1, hosts="aaaabbbbcccc")
    for rank in (5, 6, 7, 8):
        cluster.transport.at(moment, "freeze", rank)
    assert max(cluster.sum(seed)[1] for seed in range(3)) < 60 * CROSSING


def spoil(monkeypatch, workers, step, change):
    """Make these workers get a step of every exchange wrong."""
    right = getattr(exchange.Exchange, step)

    def wrong(self, *arguments):
        result = right(self, *arguments)
        return change(self, result) if self._me in workers else result

    monkeypatch.setattr(exchange.Exchange, step, wrong)


def nudge_sums(self, _, by=1e-6):
    for values in self._partial_sums.values() if self._dtype == np.float64 else ():
        values[len(values) // 2] += by * np.linalg.norm(values)


def flip_a_bit(dtype, self, values):
    if self._dtype != dtype:
        return values
    words = values.view(np.uint64).copy()
    words[np.abs(values.view(float)).argmax()] ^= np.uint64(1 << 51)
    return words.view(dtype)


@pytest.mark.parametrize(
    ("step", "change"),
    [
        ("_add", nudge_sums),
        ("_add", partial(nudge_sums, by=np.nan)),
        ("_values_of", partial(flip_a_bit, np.float64)),
        ("_values_of", partial(flip_a_bit, np.uint64)),
    ],
    ids=["adds", "adds-nan", "sends", "passes-on"],
)
@pytest.mark.parametrize(
    ("n", "code", "s"),
    [
        (5, "reed-solomon", 1),
        (4, "staggered", 2),
        pytest.param(20, "staggered", 2, marks=pytest.mark.slow),
        pytest.param(20, "uncoded", 0, marks=pytest.mark.slow),
    ],
)
def test_a_worker_that_relays_wrongly_is_left_out(monkeypatch, capsys, n, code, s, step, change):
    spoil(monkeypatch, [2], step, change)
    cluster = Cluster(n, code, s)
    for seed in range(3):
        cluster.sum(seed)
    assert list(cluster.server.roster.faults) == [2]
    assert "rank 3 adds or passes on other numbers" in capsys.readouterr().err


def corrupt_slices(cluster, is_corrupt):
    """Spoil the slices of sums wherever `is_corrupt(sender, receiver)`."""
    network = cluster.transport._network
    meet = network.meet

    def corrupting(ends, is_send, array, now):
        if is_send and array.dtype == float and len(array) and is_corrupt(*ends[:2]):
            array = array + np.eye(1, len(array))[0] * np.linalg.norm(array)
        return meet(ends, is_send, array, now)

    network.meet = corrupting


@each_pair(code=TOLERANT, end=["sender", "receiver"], slice_bytes=[64, 8 * SIZE])
def test_two_wrong_workers_get_no_third_left_out(monkeypatch, code, end, slice_bytes):
    monkeypatch.setattr(limits, "_LEAST_SLICE_BYTES", slice_bytes)
    cluster, wrong = Cluster(7, code, 2), {1, 3} if end == "sender" else {0, 1}
    corrupt_slices(cluster, lambda *ends: ends[end == "receiver"] in wrong)
    for seed in range(3):
        cluster.sum(seed)
    faults = set(cluster.server.roster.faults)
    assert faults <= wrong and (faults or code == "binary")  # which uses too few senders to vote


def test_a_dispute_that_no_third_worker_can_settle_comes_to_an_end(monkeypatch):
    monkeypatch.setattr(limits, "_LEAST_BYTES_FOR_TWO", 4000)
    cluster = Cluster(2, "uncoded", 0)
    corrupt_slices(cluster, lambda *ends: set(ends) == {0, 1})
    cluster.sum()
    assert len(cluster.server.roster.faults) == 1


SCALES = {
    "zero": 0,
    "subnormal": 1e-320,
    "tiny": 1e-155,
    "huge": 1e150,
    "nearly-infinite": 1e300,
    "uneven": np.logspace(-150, 150, SIZE),
}


@each_pair(code=TOLERANT, scale=list(SCALES), cancels=[False, True])
def test_no_scale_and_no_cancellation_raises_an_alarm(code, scale, cancels):
    def signed(j, argument):
        return SCALES[scale] * (argument * (-1) ** j if cancels else np.cos(argument + j))

    cluster = Cluster(8, code, 5)
    argument, count = np.linspace(-1, 1, SIZE), len(cluster.weights)
    total = cluster.server.sum(PlainStatistic(signed), argument, np.ones(count))
    expected = sum(signed(j, argument) for j in range(count))
    assert (np.abs(total - expected) <= 1e-10 * SCALES[scale] + 1e-320).all()
    assert not cluster.server.roster.faults and not cluster.server._dispatcher.held_back()


@pytest.mark.parametrize("code", TOLERANT)
def test_a_sum_that_is_truly_infinite_blames_nobody(code):
    cluster = Cluster(5, code, 1)
    statistic = PlainStatistic(lambda j, at: np.where((at > 2) & (j == 1), np.inf, at))
    total = cluster.server.sum(statistic, np.linspace(0, 3, SIZE), cluster.weights)
    assert np.isfinite(total).tolist() == (np.linspace(0, 3, SIZE) <= 2).tolist()
    assert not cluster.server.roster.faults


def test_workers_that_cannot_reach_each_other_end_in_no_hang():
    cluster = Cluster(4, "uncoded", 0, timeout=5)
    network = cluster.transport._network
    meet = network.meet
    network.meet = lambda ends, *more: [] if set(ends[:2]) == {0, 1} else meet(ends, *more)
    assert cluster.sum()[1] < 60 and len(cluster.server.roster.faults) == 1
