"""Workers that return wrong numbers, on the simulator."""

from unittest import mock

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from mpi_jobs import count_rounds, read_theta
from support import each_pair, make_problem, relative_error, theta_of
from transports import train_on
from wgc_mpi import Settings, StoppedEarly, fit, prepare_arrays
from wgc_mpi.coding.binary import Binary
from wgc_mpi.coding.own import find_code
from wgc_mpi.engine import protocol
from wgc_mpi.engine.protocol import KIND, REPLY_HEADER, ROUND
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.statistic import PlainStatistic
from wgc_mpi.engine.transports.simulated import SimulatedCosts, SimulatedTransport
from wgc_mpi.glm import kernel, statistics
from wgc_mpi.runs.checkpoint import Checkpoint

CODES = ["reed-solomon", "binary", "staggered"]
FIT = {"l2": 0.01, "tol": 1e-9}
ENDLESS = {"optimizer": "nesterov", "step": 0.01, "tol": 0}


class Lying(SimulatedTransport):
    """`change(rank, round, sums)` gives what a worker sends."""

    def __init__(self, workers, change):
        super().__init__(
            workers, SimulatedCosts(row_seconds=1e-6), [f"node{w}" for w in range(workers)]
        )
        self.change, self.rounds = change, set()

    def _arrive(self, worker, reply, moment):
        numbers = np.asarray(reply[0])
        if numbers[KIND] == protocol.RESULT and len(sums := numbers[REPLY_HEADER:]):
            sums[:] = self.change(worker + 1, numbers[ROUND], sums)
            self.rounds.add(numbers[ROUND])
        super()._arrive(worker, reply, moment)


def biased(liars, bias=0.01):
    return lambda rank, _, sums: sums + bias * rank * (rank in liars)


@pytest.fixture(scope="module")
def best():
    X, y = make_problem("logistic")
    peer = LogisticRegression(C=1 / (0.01 * len(y)), solver="newton-cholesky", tol=1e-13).fit(X, y)
    return np.append(peer.coef_, peer.intercept_)


@each_pair(
    code=CODES,
    optimizer=["newton", "lbfgs", "gd"],
    setting=[(6, 2, [1], 0.1), (15, 4, [2, 9], 1e-6)],
)
def test_with_three_holders_the_culprit_is_found(
    classification, best, tmp_path, capsys, code, optimizer, setting
):
    n, s, liars, bias = setting
    scheme = {"code": code, "stragglers": s, "optimizer": optimizer, "max_iter": 200}
    model = train_on(Lying(n, biased(liars, bias)), classification, tmp_path, **scheme, **FIT)
    assert relative_error(theta_of(model), best) < 1e-7
    assert model.summary["converged"] and model.summary["confirmed"]
    assert set(model.summary["lost_workers"]) <= set(liars)
    if model.summary["lost_workers"] or code != "binary":  # whose other groups need no one else
        assert f"rank {liars[0]} on node{liars[0] - 1} returns other" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("code", "loss", "bias"),
    [("reed-solomon", "logistic", 1e-3), ("binary", "squared", -30), ("staggered", "logistic", 30)],
)
def test_it_spoils_neither_a_search_nor_standard_errors(classification, tmp_path, code, loss, bias):
    given = {"loss": loss, "l2": [0.1, 0.001], "folds": 2, "standard_errors": "robust", "tol": 1e-9}
    scheme = {"code": code, "stragglers": 2, "partitions": 4}
    model = train_on(Lying(4, biased([1], bias)), classification, tmp_path, **scheme, **given)
    calm = fit(classification, Settings(**given))
    for found, expected in zip(model.summary["path"], calm.summary["path"], strict=True):
        assert found == pytest.approx(expected, rel=1e-3)
    errors = [each.coefficient_table()["std_error"] for each in (model, calm)]
    assert relative_error(*map(np.array, errors)) < 1e-7


@pytest.mark.parametrize("code", CODES)
def test_with_two_holders_it_stops_and_names_the_suspects(classification, best, tmp_path, code):
    scheme = {"code": code, "stragglers": 1, "max_iter": 50, **FIT}
    with pytest.raises(StoppedEarly, match=r"suspects.* rank 1 on node0"):
        train_on(Lying(6, biased([1])), classification, tmp_path, **scheme)
    assert not (tmp_path / "model.h5").exists()
    train_on(SimulatedTransport(5), classification, tmp_path, resume=True, **scheme)
    assert relative_error(read_theta(tmp_path), best) < 1e-7


@pytest.mark.parametrize("code", ["reed-solomon", "binary"])
def test_a_routine_audit_finds_it_long_before_the_end(regression, tmp_path, code):
    steps, pace = {**ENDLESS, "max_iter": 400}, {"delay": "exponential:0.001,0.001"}
    transport = Lying(6, biased([4]))
    model = train_on(transport, regression, tmp_path, code=code, stragglers=2, **steps, **pace)
    assert model.summary["lost_workers"] == [4] and count_rounds(tmp_path) < 700
    assert relative_error(theta_of(model), theta_of(fit(regression, Settings(**steps)))) < 1e-10


@pytest.mark.parametrize("code", CODES)
def test_so_it_does_for_a_worker_that_goes_bad_late(regression, tmp_path, code):
    def change(rank, round_id, sums):
        last.append(max(last[-1], round_id))
        return sums + 0.01 * (rank == 2 and last[-1] > 80)

    last, steps = [0], {**ENDLESS, "max_iter": 10**6, "code": code, "stragglers": 2}
    with (
        mock.patch.object(Server, "bar", side_effect=StoppedEarly("barred")) as bar,
        pytest.raises(StoppedEarly, match="barred"),
    ):
        train_on(Lying(3, change), regression, tmp_path, **steps)
    assert bar.call_args.args[0] == 1 and 80 < last[-1] < 400


def summing(transport, code, stragglers):
    """A server, and a call that sums the numbers from 0 to n - 1 on it."""
    server, n, itself = Server(transport), transport.workers, PlainStatistic(lambda j, _: j)
    server.place([lambda *_, j=j: j for j in range(n)], Scheme(find_code(code), stragglers))
    return server, lambda: server.sum(itself, np.empty(0), np.ones(n))


@each_pair(code=CODES, when=["in sums", "now and then"])
def test_a_nan_that_an_audit_need_not_show_never_reaches_the_total(code, when):
    def change(rank, round_id, sums):
        is_wrong = round_id > 0 if when == "in sums" else rng.random() < 0.5
        return np.nan if rank == 1 and is_wrong else sums

    rng = np.random.default_rng(0)
    server, total = summing(Lying(4, change), code, 1)
    assert [total() for _ in range(20)] == pytest.approx([6] * 20)
    assert list(server.roster.faults) == [0]


@each_pair(code=CODES, fault=["kill", "freeze"])
def test_a_nan_is_found_out_though_the_other_holder_is_lost(code, fault):
    transport = Lying(4, lambda rank, _, sums: np.nan if rank == 1 else sums)
    getattr(transport, fault)(int(find_code(code)(4, 4, 1, np.arange(4)).holders[0, 1]) + 1)
    server, total = summing(transport, code, 1)
    assert total() == pytest.approx(6) and list(server.roster.faults) == [0]


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("wrong", [np.nan, np.inf])
def test_a_reply_that_is_not_finite_counts_as_missing(classification, best, tmp_path, code, wrong):
    transport = Lying(6, lambda rank, _, sums: wrong if rank == 1 else sums)
    model = train_on(transport, classification, tmp_path, code=code, stragglers=1, **FIT)
    assert relative_error(theta_of(model), best) < 1e-7 and model.summary["lost_workers"] == [1]


@pytest.mark.parametrize("code", CODES)
def test_an_overflow_that_all_holders_meet_is_nobodys_fault(tmp_path, code):
    X, y = make_problem("poisson")
    X[0] *= 500
    dataset, fitting = prepare_arrays(X, y, tmp_path / "set"), {"loss": "poisson", "step": 50.0}
    with pytest.raises(Exception, match="diverge") as alone:
        fit(dataset, Settings(**fitting))
    with pytest.raises(type(alone.value), match="diverge"):
        train_on(
            SimulatedTransport(6), dataset, tmp_path / "run", code=code, stragglers=2, **fitting
        )


@pytest.mark.parametrize("code", ["binary", "staggered"])
@pytest.mark.parametrize(
    "change", [np.negative, lambda sums: sums + 1e200, lambda sums: -50 * sums]
)
def test_numbers_that_break_the_solver_lead_to_the_culprit(
    classification, best, tmp_path, code, change
):
    transport = Lying(6, lambda rank, _, sums: change(sums) if rank == 1 else sums)
    model = train_on(transport, classification, tmp_path, code=code, stragglers=2, **FIT)
    assert relative_error(theta_of(model), best) < 1e-7 and model.summary["lost_workers"] == [1]


def test_a_wrong_hessian_does_not_pass_for_convergence(classification, best, tmp_path):
    def change(rank, round_id, sums):
        return np.append(sums[:10], sums[10:] * (1e12 if rank == 1 and round_id > 0 else 1))

    scheme = {"code": "binary", "stragglers": 2, "max_iter": 40}
    model = train_on(Lying(6, change), classification, tmp_path, **scheme, **FIT)
    assert not model.summary["converged"] or relative_error(theta_of(model), best) < 1e-4


def test_a_contradiction_keeps_the_steps_of_earlier_jobs(regression, tmp_path):
    steps = {**ENDLESS, "stragglers": 1}
    train_on(SimulatedTransport(4), regression, tmp_path, max_iter=20, **steps)
    with pytest.raises(StoppedEarly, match=r"suspects.*--resume"):
        train_on(Lying(4, biased([1])), regression, tmp_path, resume=True, max_iter=30, **steps)
    assert Checkpoint.load(tmp_path / "checkpoint.h5").optimizer_state["iteration"] == 20


@pytest.mark.parametrize("sleeper", [1, 2, 3, 4])
def test_an_overflow_does_not_wait_for_a_sleeper(sleeper):
    transport = SimulatedTransport(4)
    server, statistic = Server(transport), PlainStatistic(lambda j, x: np.exp(x * (j == 0)))
    server.place([lambda *_, j=j: j for j in range(4)], Scheme(Binary, 1))
    assert server.sum(statistic, np.zeros(1), np.ones(4)) == 4
    transport.freeze(sleeper, 50)
    with np.errstate(over="ignore"):
        assert not np.isfinite(server.sum(statistic, np.full(1, 1e3), np.ones(4)))
    assert transport.now() < 5 and not server.roster.faults


def test_a_last_gradient_that_was_wrong_only_once_is_not_believed(regression, tmp_path):
    steps = {**ENDLESS, "max_iter": 5, "code": "staggered", "stragglers": 1}
    transport = Lying(4, lambda rank, round_id, sums: sums + (rank == 2 and round_id == 6))
    model = train_on(transport, regression, tmp_path, **steps)
    assert model.summary["confirmed"] and count_rounds(tmp_path) == 12


@each_pair(code=CODES, unit=[1e-9, 1.0, 1e9], noise=[0, 1])
def test_instruction_sets_raise_no_alarm(tmp_path, monkeypatch, capsys, code, unit, noise):
    """Even where the fit is perfect, so that the gradient is nothing but rounding errors."""
    X, y = make_problem()
    X, y = X * np.logspace(-3, 3, 8) + 5, unit * (noise * y + X.sum(axis=1))
    dataset, kernels = prepare_arrays(X, y, tmp_path / "set"), [*kernel.INSTRUCTION_SETS, "numpy"]

    def bind(rows, family, scales, _, *others):
        kernels.append(kernels.pop(0))
        has_subtotals = others[1] is not None
        name = kernels[0] if kernels[0] != "numpy" or not has_subtotals else kernels[1]
        return kernel.bind_kernel(rows, family, scales, name, *others)

    monkeypatch.setattr(statistics, "bind_kernel", bind)
    transport = Lying(6, lambda rank, _, sums: sums)
    model = train_on(transport, dataset, tmp_path / "run", code=code, stragglers=2, tol=1e-12)
    assert model.summary["confirmed"] and "afresh" not in capsys.readouterr().err
    assert 1 <= sum(round_id < 0 for round_id in transport.rounds) <= 2 + 2 * (not noise)


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize(("s", "asleep", "confirmed"), [(0, 0, False), (1, 1, False), (2, 1, True)])
def test_it_waits_for_no_sleeper(classification, tmp_path, code, s, asleep, confirmed):
    sleep = {"slow_workers": asleep, "slow_seconds": 50.0 * asleep}
    transport = SimulatedTransport(6)
    model = train_on(transport, classification, tmp_path, code=code, stragglers=s, **sleep, **FIT)
    assert model.summary["confirmed"] == confirmed and model.summary["train_seconds"] < 1
