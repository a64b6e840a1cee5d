import numpy as np
import pytest
import scipy.sparse

from support import row_tables
from wgc_mpi import prepare_arrays
from wgc_mpi.dataset.sharded import Shards


def stored_scores(folder, X, **options):
    dataset = Shards(prepare_arrays(X, np.arange(X.shape[0]), folder, shuffle=False, **options))
    scores = np.empty(X.shape[0])
    for places, leverage, _ in row_tables(folder, "shuffled"):
        scores[places] = leverage
    return scores, dataset.manifest


def projection_diagonal(basis, weights=1.0):
    A = np.column_stack([np.ones(len(basis)), basis]) * np.sqrt(weights).reshape(-1, 1)
    return np.einsum("ij,ji->i", A, np.linalg.pinv(A))


@pytest.mark.parametrize("sparse", [False, True])
def test_exact_scores_of_weighted_rank_deficient_rows(tmp_path, small_shards, sparse):
    rng = np.random.default_rng(0)
    basis, weights = rng.standard_t(2, (500, 5)), rng.integers(4, size=500).astype(float)
    X = np.column_stack(
        [basis, basis[:, :2] @ [2, -1], basis[:, 0], np.zeros(500), np.full(500, 3)]
    )
    scores, manifest = stored_scores(
        tmp_path, scipy.sparse.csr_array(X) if sparse else X, weights=weights
    )
    assert manifest.rank == 6 and len(manifest.shards) > 3
    np.testing.assert_allclose(scores, projection_diagonal(basis, weights), atol=1e-12)


def test_exact_scores_survive_bad_units_and_a_condition_number_of_a_billion(tmp_path):
    rng = np.random.default_rng(1)
    basis, rotation = rng.standard_normal((300, 6)), np.linalg.qr(rng.normal(size=(6, 6)))[0]
    X = (basis * np.logspace(0, -9, 6)) @ rotation * np.logspace(-20, 20, 6)
    np.testing.assert_allclose(stored_scores(tmp_path, X)[0], projection_diagonal(basis), rtol=1e-4)


def test_with_more_columns_than_rows_every_score_is_one(tmp_path):
    scores, _ = stored_scores(tmp_path, np.random.default_rng(2).normal(size=(10, 30)))
    np.testing.assert_allclose(scores, 1)


@pytest.mark.parametrize("sparse", [False, True])
def test_sketched_scores_are_within_a_small_factor(tmp_path, sparse):
    rng = np.random.default_rng(3)
    X = (
        rng.standard_t(2, (6000, 1))
        * rng.normal(size=(6000, 100))
        * (rng.random((6000, 100)) < 0.5)
    )
    weights = rng.random(6000) + 0.1
    scores, manifest = stored_scores(
        tmp_path, scipy.sparse.csr_array(X) if sparse else X, weights=weights, leverage="sketch"
    )
    ratios = scores / projection_diagonal(X, weights)
    assert manifest.leverage == "sketch"
    assert 0.4 < ratios.min() < ratios.max() < 2.5 and np.median(ratios) == pytest.approx(1, 0.1)


def test_wide_data_is_sketched_with_a_notice(tmp_path, wgc):
    rng = np.random.default_rng(4)
    basis = rng.standard_t(2, (400, 20))
    np.savez(tmp_path / "wide.npz", X=basis @ rng.normal(size=(20, 5000)), y=np.arange(400))
    job = wgc("prepare", tmp_path / "wide.npz", "--out", tmp_path / "set", "--no-shuffle")
    assert "approximated by sketching, as 400 x 5000" in job.output
    [(places, scores, _)] = row_tables(tmp_path / "set", "shuffled")
    np.testing.assert_allclose(scores, projection_diagonal(basis)[places], rtol=0.25)
