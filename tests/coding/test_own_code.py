"""A user's subclass of `Code`: in fits, in comparisons, and when it is wrong."""

import numpy as np
import pytest

from mpi_jobs import run_job
from support import ROOT, relative_error, theta_of
from transports import train_on
from wgc_mpi import Code, CodedSum, InputError, Settings, compare_codes, fit
from wgc_mpi.engine.transports.simulated import SimulatedTransport


class Pairs(Code):
    """Neighbours hold the same column, in different scales."""

    def encoding_matrix(self, workers, stragglers):
        if workers % 2:
            raise ValueError("n must be even")
        return np.kron(np.eye(workers // 2), [[1], [2 - 1j]])


class Given(Code):
    def __init__(self, matrix, multipliers=None):
        self.matrix, self.multipliers = matrix, multipliers

    def encoding_matrix(self, workers, stragglers):
        return self.matrix

    def decode(self, matrix, replied):
        return self.multipliers


def test_it_trains_through_a_sleeper_and_gets_a_report(regression, tmp_path, wgc):
    slow = {"stragglers": 1, "slow_workers": 1, "slow_seconds": 50.0}
    model = train_on(SimulatedTransport(6), regression, tmp_path / "run", code=Pairs(), **slow)
    assert relative_error(theta_of(model), theta_of(fit(regression))) < 1e-9
    assert model.summary["settings"]["code"] == "Pairs" and model.summary["train_seconds"] < 1
    assert wgc("report", tmp_path / "run", "--out", tmp_path / "page.html").status == 0
    assert "Pairs" in (tmp_path / "page.html").read_text()


def test_binary_stands_in_at_a_size_that_it_lacks(regression, tmp_path, capsys):
    transport = SimulatedTransport(4)
    for rank in (1, 2, 3):
        transport.kill(rank)
    model = train_on(transport, regression, tmp_path, code=Pairs(), stragglers=1)
    assert relative_error(theta_of(model), theta_of(fit(regression))) < 1e-9
    assert "n must be even; binary stands in" in capsys.readouterr().err


@pytest.mark.parametrize("multipliers", [None, [1.0, 1.001], [np.nan, 1.0]])
def test_a_wrong_decoding_never_reaches_the_sum(multipliers, capsys):
    (trial,) = compare_codes([Given(np.eye(2), multipliers)], workers=2, stragglers=0, rounds=5)
    assert trial.error < 1e-15 and "cannot decode" in capsys.readouterr().err


def test_an_inexact_one_that_waits_for_a_dead_worker_does_not_hang(regression, tmp_path):
    code, transport = Given(np.ones((3, 1))), SimulatedTransport(3)
    code.exact = False
    transport.kill(2)
    model = train_on(transport, regression, tmp_path, code=code, stragglers=1, max_iter=5)
    assert model.summary["iterations"] == 5 and model.summary["train_seconds"] < 1


def test_a_comparison_has_a_partition_for_each_column():
    wide = Given(np.hstack([np.eye(3), np.ones((3, 3))]) / [1, 1, 1, 3, 3, 3], np.ones(3))
    (trial,) = compare_codes([wide], workers=3, stragglers=0)
    assert trial.work == 2 and trial.error < 1e-14


def test_an_inexact_one_ends_a_round_on_uneven_columns():
    class Lopsided(Code):
        exact = False

        def encoding_matrix(self, workers, stragglers):
            return [[1, 1, 0], [0, 1, 0], [0, 1, 1]]

    (whole,) = compare_codes([Lopsided()], workers=3, stragglers=0)
    (partial,) = compare_codes([Lopsided()], workers=3, stragglers=1)
    assert whole.error < 1e-14 and whole.work == pytest.approx(5 / 3) and partial.error > 0.1


@pytest.mark.parametrize(
    ("code", "words"),
    [
        (Pairs, "an instance of a subclass"),
        (Pairs(), "no code for n = 1, s = 0: n must be even"),
        (Given(np.eye(2)), "1 rows of finite numbers"),
        (Given([[1, 0]]), "no column of zeros"),
        (Given([[np.inf]]), "finite"),
        (Given("eye"), "encoding_matrix must return"),
        (Given([[1]], [1, 1]), "a number for each of the 1 replies"),
    ],
)
def test_a_faulty_one_is_named(code, words):
    with (
        pytest.raises(InputError, match=words),
        CodedSum(None, partitions=2, load=int, compute=lambda j, _: j, code=code) as total,
    ):
        total(0.0)


def test_a_comparison_gives_the_times_of_the_formulas(tmp_path):
    (tmp_path / "trace.csv").write_text("1,2,3,4\n8,1,1,1\n")
    options = {"workers": 4, "stragglers": 1, "rounds": 2, "delay": f"trace:{tmp_path}/trace.csv"}
    uncoded, ignore = compare_codes(["uncoded", "ignore"], **options)
    assert uncoded.round_seconds == pytest.approx((4 + 8) / 2, rel=0.1) and uncoded.work == 1
    assert ignore.round_seconds == pytest.approx((3 + 1) / 2, rel=0.1) and ignore.error > 0.1
    for wrong in (
        {},
        {"workers": 0},
        {"workers": 3, "rounds": 1.5},
        {"workers": 2, "stragglers": 2},
    ):
        with pytest.raises(InputError):
            compare_codes(["binary"], **wrong)
    with pytest.raises(InputError, match="code must be"):
        Settings(code=3)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 6])
def test_the_example(ranks):
    output = run_job(ranks, ROOT / "examples" / "own_code.py", timeout=90, check=True).output
    errors = {line.split()[0]: float(line.split()[-1]) for line in output.splitlines()[-5:]}
    assert max(errors[code] for code in ("Cyclic", "reed-solomon", "staggered", "uncoded")) < 1e-10
