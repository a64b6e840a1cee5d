"""Under `staggered` a back-up is loaded when it is used. The clock is virtual."""

import shutil
from collections import Counter
from functools import partial

import numpy as np
import pytest
import scipy.sparse

from support import make_problem, theta_of
from transports import train_on
from wgc_mpi import prepare_arrays
from wgc_mpi.coding import CODES
from wgc_mpi.dataset.shard import ShardReader
from wgc_mpi.dataset.sharded import Shards
from wgc_mpi.engine.fingerprints import Fingerprints
from wgc_mpi.engine.holdings import Glanceable
from wgc_mpi.engine.rounds.audit import ROUTINE, AuditPlan
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.statistic import PlainStatistic
from wgc_mpi.engine.transports.simulated import SimulatedCosts, SimulatedTransport
from wgc_mpi.errors import Unreadable
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.settings import Settings
from wgc_mpi.fitting.sources import from_folder
from wgc_mpi.fitting.training import train
from wgc_mpi.native import compiled

ITSELF = PlainStatistic(lambda value, _: value)
N, K, LOAD_SECONDS = 4, 64, 2.0
TWO_HOLDERS = AuditPlan(2)
VALUES = np.random.default_rng(0).normal(size=(K, 3))


class Cluster:
    """Four workers, whose partitions take 200 times as long to load as to add."""

    def __init__(self, stragglers=2, code="staggered", damaged=(), glances=False):
        self.transport = SimulatedTransport(N, SimulatedCosts(row_seconds=0.01))
        self.server, self.damaged = Server(self.transport), damaged
        self.begun, self.glanced = Counter(), Counter()
        loads = [partial(self._load, j) for j in range(K)]
        if glances:
            loads = [Glanceable(load, partial(self._glance, j)) for j, load in enumerate(loads)]
        self.server.place(loads, Scheme(CODES[code], stragglers, worker_timeout=1e4))

    def _load(self, j, *_):
        self.begun[j] += 1
        for _ in range(20):
            yield LOAD_SECONDS / 20
            yield
        if j in self.damaged:
            raise Unreadable(f"part {j} is damaged")
        return VALUES[j]

    def _glance(self, j):
        self.glanced[j] += 1
        yield
        return VALUES[j]

    def sum(self):
        return self.server.sum(ITSELF, np.zeros(1), np.ones(K))

    def audit(self, plan=TWO_HOLDERS, **options):
        return self.server.audit(Fingerprints(ITSELF, **options), np.zeros(1), np.ones(K), plan)


@pytest.mark.parametrize(("code", "copies"), [("staggered", 1), ("reed-solomon", 3)])
def test_calm_rounds_load_only_what_they_add(code, copies):
    cluster = Cluster(code=code)
    for _ in range(3):
        assert cluster.sum() == pytest.approx(VALUES.sum(axis=0))
    assert cluster.server.collect(lambda *_: 1, int.__add__) == K
    assert cluster.begun.total() == copies * K
    assert cluster.server.now() < 1.1 * copies * K / N * LOAD_SECONDS


@pytest.mark.parametrize("harm", ["kill", "freeze"])
@pytest.mark.parametrize("sums_before", [0, 1])
def test_helpers_load_a_lost_share_once_and_keep_the_bits(harm, sums_before):
    expected, cluster = Cluster().sum(), Cluster()
    for _ in range(sums_before):
        cluster.sum()
    getattr(cluster.transport, harm)(2)
    for _ in range(20):
        assert (cluster.sum() == expected).all()
    assert max(cluster.begun.values()) <= 3  # though many of these loads were cancelled
    assert cluster.server.now() < 2 * K / N * LOAD_SECONDS


def test_a_passing_delay_is_not_worth_a_load():
    cluster = Cluster()
    cluster.sum()
    cluster.transport.freeze(2, LOAD_SECONDS / 4)
    cluster.sum()
    assert cluster.begun.total() == K


@pytest.mark.parametrize("plan", [TWO_HOLDERS, ROUTINE])
@pytest.mark.parametrize("stragglers", [1, 2])
def test_an_audit_waits_for_second_copies(stragglers, plan):
    cluster = Cluster(stragglers)
    cluster.sum()
    assert cluster.audit(plan).is_complete
    assert cluster.begun.total() < 2.2 * K


def test_an_audit_prefers_the_back_ups_that_have_been_loaded():
    cluster = Cluster()
    cluster.sum()
    cluster.transport.freeze(2, 60)
    while cluster.server.now() < 100:
        cluster.sum()
    helped = {j: count for j, count in cluster.begun.items() if count > 1}
    assert len(helped) == K // N and cluster.audit().is_complete
    assert {j: cluster.begun[j] for j in helped} == helped


def test_an_audit_gives_up_on_a_worker_that_freezes_while_it_loads():
    cluster, before = Cluster(stragglers=1), LOAD_SECONDS * K / N
    cluster.sum()
    cluster.transport._schedule(before + 5, lambda _: cluster.transport.freeze(2))
    assert not cluster.audit().is_complete
    assert cluster.server.now() < 2.2 * before  # The others have loaded by twice that time.


def test_a_glance_serves_one_comparison_and_no_sum():
    cluster = Cluster(glances=True)
    cluster.sum()
    assert cluster.audit(may_glance=True).is_complete
    assert cluster.begun.total() == K and len(cluster.glanced) == K
    glances = cluster.glanced.total()
    cluster.transport.kill(1)
    cluster.sum()
    assert cluster.audit().is_complete
    assert cluster.glanced.total() == glances and min(cluster.begun[j] for j in range(K)) >= 2


@pytest.mark.parametrize("damaged", [[5], [0, 16, 32], range(K)])
def test_damaged_data_is_blamed_without_a_rebuild(damaged, capsys):
    with pytest.raises(Unreadable, match="no worker can read part of the data: part"):
        Cluster(damaged=damaged).sum()
    assert "rebuilt" not in capsys.readouterr().err


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_calm_fit_of_shards_is_confirmed_by_glances(form, tmp_path, monkeypatch):
    X, y = make_problem("logistic", rows=6400, width=20)
    dataset, checks = prepare_arrays(form(X), y, tmp_path / "set"), Counter()

    def counting(self, chosen, *, map=ShardReader.map, **options):
        checks[options["checks"]] += len(chosen)
        return map(self, chosen, **options)

    monkeypatch.setattr(ShardReader, "map", counting)
    context = Context(Server(SimulatedTransport(N)), Settings(code="staggered", stragglers=2))
    assert train(from_folder(dataset, context, None), context).summary["confirmed"]
    assert len(y) <= checks[True] < 1.2 * len(y) and 0.8 * len(y) < checks[False] <= 2 * len(y)


@pytest.mark.skipif(not compiled, reason="only the compiled module maps shards")
def test_wrong_bytes_in_a_glance_blame_no_worker(tmp_path, monkeypatch):
    X, y = make_problem("logistic", rows=6400, width=20)
    dataset = prepare_arrays(X, y, tmp_path / "set")
    calm = train_on(
        SimulatedTransport(N), dataset, tmp_path / "calm", code="staggered", stragglers=1
    )

    def spoiling(self, chosen, *, checks, map=ShardReader.map):
        batches, chunks = yield from map(self, chosen, checks=checks)
        assert chunks
        return [b if checks else type(b)(b.rows + 1, b.targets) for b in batches], chunks

    monkeypatch.setattr(ShardReader, "map", spoiling)
    context = Context(Server(SimulatedTransport(N)), Settings(code="staggered", stragglers=1))
    model = train(from_folder(dataset, context, None), context)
    assert model.summary["confirmed"] and not model.summary["lost_workers"]
    assert (theta_of(model) == theta_of(calm)).all()


def test_shards_that_are_sorted_anew_are_not_mixed_with_the_old_ones(tmp_path):
    X, y = make_problem(rows=3000, width=20)
    dataset = prepare_arrays(X, y, tmp_path / "set", leverage="exact")
    other = prepare_arrays(X, y, tmp_path / "other", leverage="sketch")
    kind, arguments = Shards(dataset).__reduce__()
    on_a_worker = kind(*arguments)
    assert on_a_worker.manifest.fingerprint == Shards(other).manifest.fingerprint
    shutil.rmtree(dataset)
    other.rename(dataset)
    with pytest.raises(Unreadable, match="another dataset"):
        next(on_a_worker._load(None, range(0), None, None, 1))
