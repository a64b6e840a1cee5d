from itertools import combinations

import numpy as np
import pytest

from support import relative_error
from wgc_mpi.coding.reed_solomon import ReedSolomon


def decoding_error(code, matrix, survivors, rng):
    weights, gradients = rng.integers(1, 5, code.partitions), rng.normal(size=(code.partitions, 6))
    survivors = np.asarray(survivors)
    replies = (matrix[survivors] * weights) @ gradients
    decoded = code.decode(survivors).multipliers @ replies
    return relative_error(decoded.real, weights @ gradients)


def root_numbers(code):
    return np.arange(code.workers) * code.stride % code.workers


@pytest.mark.parametrize("n", range(1, 10))
def test_every_survivor_set_decodes_at_small_n(n):
    rng = np.random.default_rng(n)
    for k in (1, 3, n, 2 * n + 1):
        for s in range(n):
            code = ReedSolomon(n, k, s)
            matrix = code.encoding_matrix()
            for survivors in combinations(range(n), n - s):
                assert decoding_error(code, matrix, survivors, rng) < 1e-10


@pytest.mark.parametrize(
    ("n", "k", "s"),
    [(50, 20, 29), (50, 50, 5), (200, 80, 119), (200, 200, 20), (1000, 1000, 9), (1000, 400, 599)],
)
def test_random_consecutive_and_neighbouring_survivors_decode(n, k, s):
    code, rng = ReedSolomon(n, k, s), np.random.default_rng(0)
    matrix, by_point = code.encoding_matrix(), np.argsort(root_numbers(code))
    for start in rng.choice(n, 20):
        run = (start + np.arange(n - s)) % n
        for survivors in (rng.permutation(n)[: n - s], run, by_point[run]):
            assert decoding_error(code, matrix, survivors, rng) < 1e-10


@pytest.mark.parametrize(("n", "k", "s"), [(50, 20, 29), (7, 5, 2), (12, 30, 4)])
def test_the_matrix_is_the_product_over_the_workers_without_the_partition(n, k, s):
    code = ReedSolomon(n, k, s)
    points = np.exp(2j * np.pi * root_numbers(code) / n)
    expected = np.empty((n, k), complex)
    for j in range(k):
        others = np.delete(points, np.arange(j * (s + 1), (j + 1) * (s + 1)) % n)
        expected[:, j] = (1 - points[:, None] / others).prod(axis=1)
    np.testing.assert_allclose(code.encoding_matrix(), expected, atol=1e-11)
    loads = np.count_nonzero(code.encoding_matrix(), axis=1)
    assert loads.sum() == k * (s + 1) and np.ptp(loads) <= 1


def test_the_papers_theorem_that_any_f_replies_give_the_weights():
    code, rng = ReedSolomon(50, 20, 29), np.random.default_rng(1)
    weights = rng.normal(size=20) + 1j * rng.normal(size=20)
    weighted = code.encoding_matrix() @ np.diag(weights)
    for _ in range(100):
        survivors = rng.permutation(50)[:21]
        found = code.decode(survivors).multipliers @ weighted[survivors]
        np.testing.assert_allclose(found, weights, atol=1e-11)


def test_a_few_replies_can_be_enough_and_too_few_are_not():
    code, rng = ReedSolomon(50, 20, 29), np.random.default_rng(2)
    assert decoding_error(code, code.encoding_matrix(), [0, 10, 20, 30, 40], rng) < 1e-10
    assert code.decode(np.array([0, 1, 2])) is None
    assert code.decode(np.array([0, 25])) is None


def test_an_ill_conditioned_set_is_refused_not_decoded_badly():
    code, rng = ReedSolomon(500, 500, 100), np.random.default_rng(0)
    matrix, by_point = code.encoding_matrix(), np.argsort(root_numbers(code))
    sets = [by_point[: code.needed], *(rng.permutation(500)[: code.needed] for _ in range(10))]
    accepted = [survivors for survivors in sets if code.decode(survivors)]
    assert len(accepted) < len(sets)
    assert all(decoding_error(code, matrix, survivors, rng) < 1e-10 for survivors in accepted)
