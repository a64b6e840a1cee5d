import ctypes
import mmap

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

from reference import Case
from wgc_mpi import InputError
from wgc_mpi.glm.families import FAMILIES
from wgc_mpi.glm.kernel import Folded, bind_kernel
from wgc_mpi.native import INSTRUCTION_SETS
from wgc_mpi.rows import Batch, SparseRows

KERNELS = (*INSTRUCTION_SETS, "numpy")


def evaluate(kernel, loss, batch, theta, scale=1.0):
    out = np.zeros(theta.size + 1)
    bind_kernel([batch], FAMILIES[loss](), scale, kernel)(theta.ravel(), out, True)
    return out


def dense_formula(loss, X, y, weights, theta, offsets=None):
    A = np.column_stack([X.astype(float), np.ones(len(X))])
    z, y = A @ theta.T, y[:, None]
    z += 0 if offsets is None else offsets[:, None]
    if loss == "softmax":
        chosen = y == np.arange(len(theta))
        values = -scipy.special.log_softmax(z, axis=1)[chosen]
        slopes = scipy.special.softmax(z, axis=1) - chosen
    else:
        values, slopes, _ = Case(X, y[:, 0], loss).terms(z)
    return np.append((slopes.T * weights) @ A, weights @ values.ravel())


def test_the_native_kernel_is_built():
    assert INSTRUCTION_SETS[-1] == "baseline"


@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("dtype", ["uint8", "float32", "float64"])
@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(
    rows=st.integers(1, 200),
    width=st.integers(1, 40) | st.just(1100),
    sparse=st.booleans(),
    weighted=st.booleans(),
)
def test_every_kernel_matches_the_dense_formula(loss, dtype, rows, width, sparse, weighted):
    rng = np.random.default_rng([rows, width])
    X = (255.9 * rng.random((rows, width)) * (rng.random((rows, width)) < 0.6)).astype(dtype)
    y = rng.integers(7 if loss == "softmax" else 2, size=rows).astype(float)
    weights = rng.integers(3, size=rows) / 2 if weighted else None
    theta = rng.standard_normal((7 if loss == "softmax" else 1, width + 1)) / (100 * width**0.5)
    stored = SparseRows.from_scipy(scipy.sparse.csr_array(X)) if sparse else X
    batch = Batch(stored, y, weights, rng.standard_normal(rows) if rows % 2 else None)
    expected = -2.5 * dense_formula(loss, X, y, batch.weights_or_ones(), theta, batch.offsets)
    for kernel in KERNELS:
        found = evaluate(kernel, loss, batch, theta, -2.5)
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-13 * abs(expected).max())


@pytest.mark.parametrize("loss", ["tweedie", "softmax"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_each_model_of_folded_rows_leaves_out_its_own_fold(loss, kernel):
    rng = np.random.default_rng(0)
    X, (y, folds) = rng.standard_normal((30_001, 21)), rng.integers(3, size=(2, 30_001)) * 1.0
    weights, offsets = rng.random((2, len(y)))
    thetas = rng.standard_normal((4, 3 if loss == "softmax" else 1, 22)) / 10
    sums = np.array(
        [
            [
                dense_formula(loss, X, y, weights * rows, theta, offsets)
                for rows in (folds != model, folds == model)
            ]
            for model, theta in enumerate(thetas)
        ]
    )
    expected = np.append(sums[:, 0, :-1], sums[:, :, -1])
    batch, found = (
        Folded(Batch(X, y, weights, offsets), folds, 4),
        np.empty(2 * len(expected)),
    )
    bind_kernel([batch], FAMILIES[loss](), 2 + 3j, kernel, 2)(thetas.ravel(), found)
    np.testing.assert_allclose(found, np.outer([2, 3], expected).ravel(), rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("kernel", KERNELS)
def test_exp_and_log_are_good_to_the_last_digits_over_their_whole_range(kernel):
    row = Batch(np.zeros((1, 1)), np.zeros(1))
    z = np.concatenate([np.linspace(-700, 700, 701), np.linspace(-3, 3, 601), [1e-20]])
    logistic, poisson = (
        np.array([evaluate(kernel, loss, row, np.array([0, value])) for value in z])
        for loss in ("logistic", "poisson")
    )
    np.testing.assert_allclose(logistic[:, 2], np.logaddexp(0, z), rtol=2e-15)
    np.testing.assert_allclose(logistic[:, 1], scipy.special.expit(z), rtol=2e-15)
    np.testing.assert_allclose(poisson[:, 2], np.exp(z), rtol=1e-15)


@pytest.mark.parametrize("kernel", KERNELS)
def test_extreme_predictions(kernel):
    batch = Batch(np.array([[1.0], [-1.0]]), np.zeros(2))
    theta = np.array([1e6, 0])
    assert evaluate(kernel, "logistic", batch, theta).tolist() == [1, 1, 1e6]
    assert evaluate(kernel, "poisson", batch, theta)[-1] == np.inf
    weightless = Batch(batch.rows, batch.targets, np.array([0.0, 1.0]))
    assert evaluate(kernel, "poisson", weightless, theta).tolist() == [0, 0, 0]
    for loss in ("squared", "logistic", "poisson"):
        assert np.isnan(evaluate(kernel, loss, batch, np.array([np.nan, 0]))[-1])


@pytest.mark.parametrize("kernel", INSTRUCTION_SETS)
@pytest.mark.parametrize("dtype", ["uint8", "float32", "float64"])
def test_nothing_is_read_past_the_last_row(kernel, dtype):
    memory = mmap.mmap(-1, 2 * mmap.PAGESIZE)
    page = np.frombuffer(memory, dtype, mmap.PAGESIZE // np.dtype(dtype).itemsize)
    page[:] = 1
    guard = ctypes.c_void_p(page.ctypes.data + mmap.PAGESIZE)
    assert ctypes.CDLL(None).mprotect(guard, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    for width in range(1, 18):
        batch = Batch(page[-11 * width :].reshape(11, width), np.zeros(11))
        assert evaluate(kernel, "squared", batch, np.ones(width + 1))[0] == 11 * (width + 1)


@pytest.mark.parametrize("index", [-1, 3])
def test_a_sparse_index_out_of_range_never_reaches_the_kernel(index):
    rows = SparseRows(np.array([0, 1]), np.array([index], np.int32), np.ones(1), 3)
    with pytest.raises(InputError, match="sparse index"):
        bind_kernel([Batch(rows, np.zeros(1))], FAMILIES["squared"]())


def test_sizes_that_disagree_are_refused():
    kernel = bind_kernel([Batch(np.ones((4, 3)), np.zeros(4))], FAMILIES["squared"]())
    with pytest.raises(ValueError, match="do not fit"):
        kernel(np.zeros(4), np.zeros(4))


@pytest.mark.parametrize("kernel", [*INSTRUCTION_SETS, "numpy"])
@pytest.mark.parametrize("scales", [[2.0, -0.5], [1 + 2j, -3j]])
def test_batches_are_summed_with_their_scales(kernel, scales):
    rng = np.random.default_rng(0)
    X, y, theta = rng.normal(size=(30, 5)), rng.normal(size=30), rng.normal(size=6)
    residuals = X @ theta[:-1] + theta[-1] - y
    per_row = residuals[:, None] * np.column_stack([X, np.ones(30), residuals / 2])
    expected = np.repeat(scales, [10, 20]) @ per_row
    if np.iscomplexobj(expected):
        expected = np.append(expected.real, expected.imag)
    batches, out = [Batch(X[:10], y[:10]), Batch(X[10:], y[10:])], np.full(len(expected), np.nan)
    evaluate_sum = bind_kernel(batches, FAMILIES["squared"](), scales, kernel)
    evaluate_sum(theta, out)
    evaluate_sum(theta, out, True)
    np.testing.assert_allclose(out, 2 * expected, rtol=1e-12)
