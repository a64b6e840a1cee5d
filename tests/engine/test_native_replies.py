"""The compiled loop that adds up replies and its twin, against plain formulas."""

import numpy as np

from wgc_mpi.native import replies


def test_replies_are_added_with_their_factors(monkeypatch):
    rng = np.random.default_rng(0)
    table, rows, factors = (
        rng.normal(size=(5, 10_003)),
        np.array([4, 0, 2]),
        rng.normal(size=(3, 2)),
    )
    for _ in ("native", "twin"):
        replies.add_replies(table, 3, rows, factors, total := np.ones(5000))
        expected = 1 + np.einsum("rp,rpe->e", factors, table[rows, 3:].reshape(3, 2, -1))
        np.testing.assert_allclose(total, expected, atol=1e-13)
        monkeypatch.setattr(replies, "compiled", None)


def test_replies_are_added_one_after_the_other():
    rng = np.random.default_rng(0)
    table, rows = (
        rng.normal(size=(21, 9)) * 10.0 ** rng.integers(-8, 8, (21, 1)),
        rng.permutation(21),
    )
    replies.add_replies(table, 0, rows, np.ones(21), total := np.zeros(9))
    assert total.tolist() == sum(table[rows]).tolist()
