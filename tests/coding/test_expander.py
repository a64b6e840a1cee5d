import numpy as np
import pytest

from mpi_jobs import read_rounds
from support import relative_error, theta_of
from transports import train_on
from wgc_mpi import InputError, Settings, fit
from wgc_mpi.coding import CODES, INEXACT_CODES
from wgc_mpi.coding.baselines import Ignore
from wgc_mpi.coding.expander import Expander
from wgc_mpi.engine.transports.simulated import SimulatedTransport


@pytest.mark.parametrize(
    ("n", "k", "replies"), [(12, 24, 9), (12, 5, 4), (9, 20, 1), (200, 200, 150)]
)
def test_it_decodes_by_least_squares_within_its_bound(n, k, replies):
    rng, code = np.random.default_rng(0), Expander(n, k, n // 2)
    assert (code.encoding_matrix().sum(axis=0) == 3).all()
    rows = code.encoding_matrix()[replied := rng.permutation(n)[:replies]]
    decoding, gradients = code.decode(replied), rng.normal(size=(k, 7))
    nearest = np.linalg.pinv(rows) @ rows @ np.ones(k)
    least = np.linalg.norm(nearest / nearest.mean() - 1)
    assert decoding.error_bound == pytest.approx(least / np.sqrt(k), rel=1e-6, abs=1e-12)
    error = np.linalg.norm(decoding.multipliers @ rows @ gradients - gradients.sum(axis=0))
    assert error <= decoding.error_bound * np.sqrt(k) * np.linalg.norm(gradients) + 1e-12


@pytest.mark.parametrize(("n", "s"), [(4, 1), (8, 1), (16, 2), (50, 5)])
def test_all_workers_have_as_much_to_do(n, s):
    assert set(Expander(n, n, s).held) == {min(s + 1, 3)}


def test_its_error_is_well_below_that_of_ignoring():
    sets = [np.random.default_rng(seed).permutation(60)[:48] for seed in range(20)]
    ours, plain = (
        np.mean([kind(60, 60, 12).decode(replied).error_bound for replied in sets])
        for kind in (Expander, Ignore)
    )
    assert ours < 0.5 * plain


def test_a_run_is_labelled_inexact_and_logs_its_bound(regression, tmp_path):
    slow = {"stragglers": 5, "slow_workers": 5, "slow_seconds": 5.0, "tol": 0, "max_iter": 60}
    model = train_on(SimulatedTransport(12), regression, tmp_path, code="expander", **slow)
    assert model.summary["exact"] is False and model.summary["train_seconds"] < 1
    assert all(0.01 < float(row["error_bound"]) < 0.6 for row in read_rounds(tmp_path))
    assert 1e-6 < relative_error(theta_of(model), theta_of(fit(regression))) < 0.1


def test_the_inexact_codes_are_known_by_name_and_refuse_newton():
    assert set(INEXACT_CODES) == {name for name, kind in CODES.items() if not kind.exact}
    assert all(name == kind.name for name, kind in CODES.items())
    with pytest.raises(InputError, match="gd or nesterov with code='expander'"):
        Settings(code="expander", optimizer="newton")
