"""The compiled loops of rank 0 and their twins, against plain formulas."""

import numpy as np
import pytest

from wgc_mpi.native import replies


def test_the_servers_loops(monkeypatch):
    rng = np.random.default_rng(0)
    table, rows, factors = (
        rng.normal(size=(5, 10_003)),
        np.array([4, 0, 2]),
        rng.normal(size=(3, 2)),
    )
    holders, B = np.array([[0, 2], [4, 1], [2, 3]]), rng.normal(size=(3, 2)) + 1j
    a = np.array([1j, 2, 0.5])
    terms = np.array([2, 0, 0.5, 0, 1j])[holders] * B
    misses = abs(terms.sum(axis=1) - 1)
    for _ in ("native", "twin"):
        replies.add_replies(table, 3, rows, factors, total := np.ones(5000))
        expected = 1 + np.einsum("rp,rpe->e", factors, table[rows, 3:].reshape(3, 2, -1))
        np.testing.assert_allclose(total, expected, atol=1e-13)
        found = replies.miss_of_decoding(holders, B, 5, rows, a)
        assert found == pytest.approx(
            (misses.max(), np.mean(misses**2) ** 0.5, abs(terms).sum(1).max())
        )
        assert np.isnan(replies.miss_of_decoding(holders, B, 5, rows, a * [np.nan, 1, 1])[0])
        assert replies.join_numbers(np.array([0, 0.0123, 99.9996]), 3) == "0.000 0.012 100.000"
        assert replies.join_numbers(np.array([7, 120]), 0) == "7 120"
        monkeypatch.setattr(replies, "compiled", None)


def test_replies_are_added_one_after_the_other():
    rng = np.random.default_rng(0)
    table, rows = (
        rng.normal(size=(21, 9)) * 10.0 ** rng.integers(-8, 8, (21, 1)),
        rng.permutation(21),
    )
    replies.add_replies(table, 0, rows, np.ones(21), total := np.zeros(9))
    assert total.tolist() == sum(table[rows]).tolist()
