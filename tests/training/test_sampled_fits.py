"""A sample keeps what is rare, and says how much it has lost."""

import numpy as np
import pytest

from reference import Case, draw_targets, table_of
from support import each_pair
from wgc_mpi import Settings, fit, prepare_arrays
from wgc_mpi.fitting import sample_check
from wgc_mpi.storage.stamped import read_hdf5


def gaussian(loss, rows, width):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, width))
    effects = rng.normal(0, 1 / width**0.5, (width, 3 if loss == "softmax" else 1))
    return Case(X, draw_targets(rng, loss, X @ effects), loss)


@pytest.mark.slow
@pytest.mark.parametrize("width", [10, 80])
def test_the_one_block_with_a_rare_feature_is_always_taken(tmp_path, width):
    case = gaussian("squared", 8000, width)
    case.X[:, -1] = np.arange(8000) < 40
    dataset = prepare_arrays(case.X, case.y + 9 * case.X[:, -1], tmp_path / "set")
    found = [fit(dataset, Settings(rho=4, seed=seed)).coef[-1] for seed in range(12)]
    assert np.abs(np.array(found) - 9).max() < 2.5 and np.std(found) < 0.3


def test_a_feature_that_never_varies_in_the_sample_is_named_and_left_at_zero(tmp_path, capsys):
    case = gaussian("squared", 4000, 4)
    case.X[:, -1] = 7 + (np.arange(4000) == 5)
    dataset, missed = prepare_arrays(case.X, case.y, tmp_path / "set"), 0
    for seed in range(4):
        model = fit(dataset, Settings(rho=4, sampling="uniform", seed=seed))
        is_named = "only one value of feature 4" in capsys.readouterr().err
        assert is_named == (model.coef[-1] == 0)
        assert model.summary["sample_check"]["constant_features"] == ["feature 4"] * is_named
        missed += is_named
    assert missed


@each_pair(
    loss=["squared", "logistic", "poisson", "softmax"],
    penalty=[{}, {"l1": 0.01}],
    sees_all=[True, False],
)
def test_the_estimated_excess_loss_is_about_the_true_one(loss, penalty, sees_all, monkeypatch):
    case = gaussian(loss, 30_000, 30).but(**penalty)
    if not sees_all:
        monkeypatch.setattr(sample_check, "_LEAST_BYTES", 2 << 20)
    least, model = case.objective(table_of(case.fit())), case.fit(rho=10)
    check = model.summary["sample_check"]
    assert (check["rows"] == 30_000) == sees_all
    true = case.objective(table_of(model)) - least
    assert check["excess_loss"] == pytest.approx(true, rel=0.15 if sees_all else 0.6)


@pytest.mark.parametrize(("rows", "warns"), [(1200, True), (40_000, False)])
def test_only_a_large_excess_gets_a_warning(rows, warns, capsys):
    gaussian("logistic", rows, 20).fit(rho=4)
    assert ("left out badly" in capsys.readouterr().err) == warns


def test_a_far_out_row_that_was_left_out_gets_a_warning(capsys):
    case = gaussian("poisson", 20_000, 3)
    case.X[0] = 1e4 * np.sign(table_of(case.fit())[0, :-1])
    shares = [
        case.fit(rho=5, sampling="uniform", seed=seed).summary["sample_check"] for seed in range(3)
    ]
    assert max(check["excess_share"] for check in shares) == 1
    assert "left out badly" in capsys.readouterr().err


def test_the_papers_scaling_implies_its_draw(regression, tmp_path):
    def plan(name, **given):
        model = fit(regression, Settings(rho=3, seed=2, **given), out=tmp_path / name)
        return model.summary["settings"]["sampling"], read_hdf5(
            tmp_path / name / "plan.h5", "plan"
        )[0]

    (name, implied), (_, literal) = plan("a", scaling="paper"), plan("b", sampling="paper")
    assert name == "paper" and (implied["counts"] == literal["counts"]).all()
    expected = literal["counts"] / literal["counts"].sum() / literal["leverage"][literal["blocks"]]
    np.testing.assert_allclose(literal["factors"], expected / 600)


@pytest.mark.parametrize("sampling", ["leverage", "uniform", "paper"])
def test_blocks_without_weight_are_never_drawn(sampling):
    case = gaussian("squared", 40, 2)
    case = case.but(y=case.X[:, 0] + 1, weights=(np.arange(40) < 10) * 1.0)
    for seed in range(4):
        model = case.fit(rho=4, partitions=1, sampling=sampling, seed=seed)
        np.testing.assert_allclose(table_of(model), [[1, 0, 1]], atol=1e-9)
