"""Rows whose text columns are codes give what their one-hot form gives."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_kernel import KERNELS, dense_formula

from wgc_mpi.errors import InputError
from wgc_mpi.glm.families import FAMILIES
from wgc_mpi.glm.kernel import bind_kernel
from wgc_mpi.native import one_hot
from wgc_mpi.rows import Batch, TableRows, to_dense
from wgc_mpi.sketch.moments import Moments

# For each column, its number of levels; 0 stands for a numeric one.
tables = {
    "columns": st.lists(st.sampled_from([0, 0, 1, 3, 40]), min_size=1, max_size=14).filter(any),
    "count": st.integers(1, 150),
    "dtype": st.sampled_from(["uint8", "float32", "float64"]),
    "is_sparse": st.booleans(),
}
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def make_table(columns, count, dtype="float64", is_sparse=False):
    """Return rows with gaps in their text, and the same rows with a feature for each level."""
    rng, spread, places, codes = np.random.default_rng([count, *columns]), [], [], []
    for levels in columns:
        first = sum(part.shape[1] for part in spread)
        if levels:
            level = rng.integers(-(levels > 1), levels, count)
            codes.append(np.where(level < 0, -1, first + level))
            spread.append(level[:, None] == np.arange(levels))
        else:
            places.append(first)
            spread.append(rng.integers(0, 4, (count, 1)) * 1.7)
    X, places = np.hstack(spread).astype(dtype), np.array(places, np.int32)
    codes = np.column_stack(codes).astype(np.int32)
    return TableRows(np.ascontiguousarray(X[:, places]), codes, places, X.shape[1], is_sparse), X


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
@seeded
@given(**tables)
def test_every_kernel_matches_the_dense_formula(loss, columns, count, dtype, is_sparse):
    (rows, X), rng = make_table(columns, count, dtype, is_sparse), np.random.default_rng(0)
    y, weights = rng.integers(2, size=count) * 1.0, rng.random(count)
    theta = rng.standard_normal((4 if loss == "softmax" else 1, X.shape[1] + 1)) / 5
    expected, found = dense_formula(loss, X, y, weights, theta), np.empty(theta.size + 1)
    for kernel in KERNELS:
        bind_kernel([Batch(rows, y, weights)], FAMILIES[loss](), 1.0, kernel)(theta.ravel(), found)
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


def test_threads_share_many_rows():
    rows, X = make_table([0, 3, 0, 0, 5], 300_000)
    y, theta, found = np.arange(len(X)) % 2.0, np.cos(np.arange(12)), np.empty(13)
    bind_kernel([Batch(rows, y)], FAMILIES["logistic"](), threads=2)(theta, found)
    np.testing.assert_allclose(found, dense_formula("logistic", X, y, y * 0 + 1, theta[None]))


@seeded
@given(**tables)
def test_the_one_hot_form_and_its_twin(columns, count, dtype, is_sparse):
    rows, X = make_table(columns, count, dtype, is_sparse)
    with pytest.MonkeyPatch.context() as patch:
        for compiled in (one_hot.compiled, None):
            patch.setattr(one_hot, "compiled", compiled)
            matrix = one_hot.as_matrix(rows)
            assert (to_dense(matrix) == X).all() and one_hot.one_hot(rows).dtype == dtype
            assert not is_sparse or (matrix.has_sorted_indices and matrix.data.all())


@seeded
@given(**tables)
def test_moments(columns, count, dtype, is_sparse):
    (rows, X), weights = make_table(columns, count, dtype, is_sparse), 0.1 + np.arange(count) % 3
    found, mean = Moments.of(Batch(rows, weights, weights)), np.average(X, 0, weights)
    np.testing.assert_allclose(found.mean, mean, atol=1e-13)
    np.testing.assert_allclose(found.variance, np.average((X - mean) ** 2, 0, weights), atol=1e-13)
    assert ((found.variance == 0) == (X[0] == X).all(axis=0)).all()


def test_a_code_out_of_range_never_reaches_compiled_code():
    rows, _ = make_table([0, 3], 5)
    rows.codes[2] = 4
    with pytest.raises(InputError, match="damaged"):
        bind_kernel([Batch(rows, np.zeros(5))], FAMILIES["squared"]())
    with pytest.raises(InputError, match="damaged"):
        one_hot.one_hot(rows)
