"""The statistics of curvature against the dense Hessian."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from reference import Case, draw_targets
from wgc_mpi.glm import gram_loops
from wgc_mpi.glm.families import FAMILIES
from wgc_mpi.glm.gram import Gram, unpack
from wgc_mpi.glm.partition import Partition
from wgc_mpi.glm.products import HessianDiagonal, HessianProducts
from wgc_mpi.native import columns as column_sums
from wgc_mpi.rows import Batch, SparseRows


@pytest.fixture(params=["native", "numpy"])
def either_build(request, monkeypatch):
    if request.param == "numpy":
        for module in (gram_loops, column_sums):
            monkeypatch.setattr(module, "compiled", None)


class Setting:
    def __init__(self, loss, X, sparse=False, weights=None):
        rng, (rows, width) = np.random.default_rng(0), X.shape
        self.X, self.family = X.astype(float), FAMILIES[loss]()
        self.mean, self.spread = self.X.mean(axis=0), self.X.std(axis=0)
        self.theta = rng.normal(0, 0.3, (3 if loss == "softmax" else 1, width + 1)) / width**0.5
        self.theta[:, :-1] /= np.abs(self.X).max(axis=0)
        self.z = self.X @ self.theta[:, :-1].T + self.theta[:, -1]
        weights = rng.integers(3, size=rows) / 2 if weights is None else weights
        self.case = Case(self.X, draw_targets(rng, loss, self.z), loss, weights)
        stored = SparseRows.from_scipy(scipy.sparse.csr_array(X)) if sparse else X
        self.batch = Batch(stored, self.case.y, weights)

    def hessian(self, columns=slice(None), scale=1.0):
        """Of centred features, with the axes (output, feature, output, feature)."""
        rows = np.column_stack([((self.X - self.mean) * scale)[:, columns], np.ones(len(self.X))])
        bends = self.case.terms(self.z)[2] * self.case.weights[:, None, None]
        return np.einsum("iab,ij,ik->ajbk", bends, rows, rows, optimize=True)

    def gram(self, columns, shift=None, threshold=1.0, **options):
        return Gram(
            family=self.family,
            columns=columns,
            shift=self.mean[columns] if shift is None else shift,
            scale=1 / self.spread[columns],
            thresholds=np.full(len(self.family.contrasts(len(self.theta))), threshold),
            **options,
        )

    def result(self, statistic, threads=1):
        result = statistic.on_batches([self.batch], self.theta.ravel(), threads)
        expected = self.case.gradient(self.theta) * self.case.weights.sum()
        np.testing.assert_allclose(result[: self.theta.size], expected.ravel(), 1e-9, 1e-7)
        return result[self.theta.size + 1 :]

    def assembled(self, gram):
        contrasts, order = self.family.contrasts(len(self.theta)), gram.panels.order
        terms = np.empty((len(contrasts), order, order))
        for packed, term in zip(self.result(gram).reshape(len(terms), -1), terms, strict=True):
            unpack(gram, packed, self.mean[gram.columns], np.ones(order), term)
        return np.einsum("ta,tb,tjk->ajbk", contrasts, contrasts, terms)


def patchy(rows, width, dtype="float64"):
    rng = np.random.default_rng(1)
    return (255 * rng.random((rows, width)) * (rng.random((rows, width)) < 0.3)).astype(dtype)


@pytest.mark.usefixtures("either_build")
@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("form", ["uint8", "float32", "float64", "csr", "scattered"])
@pytest.mark.parametrize("columns", [np.arange(21), np.array([1, 4, 20])], ids=["all", "some"])
def test_the_exact_gram_is_the_hessian(loss, form, columns):
    is_sparse = form in ("csr", "scattered")
    setting = Setting(loss, patchy(301, 21, "float64" if is_sparse else form), is_sparse)
    shift = setting.mean[columns] * (columns % 4 == 0) if is_sparse else None
    found = setting.assembled(setting.gram(columns, shift, is_scattered=form == "scattered"))
    np.testing.assert_allclose(found, setting.hessian(columns, 1 / setting.spread), atol=1e-10)


@pytest.mark.usefixtures("either_build")
@pytest.mark.parametrize("width", [30, 255, 300])
def test_rounded_rows_give_the_hessian_to_three_digits(width):
    setting = Setting("logistic", patchy(2101, width))
    found = setting.assembled(setting.gram(np.arange(width), is_single=True))
    exact = setting.hessian(scale=1 / setting.spread)
    assert 0 < np.abs(found - exact).max() < 2e-3 * np.abs(exact).max()


@pytest.mark.usefixtures("either_build")
@pytest.mark.parametrize("loss", ["squared", "logistic", "softmax"])
def test_a_sketch_misses_neither_heavy_rows_nor_rare_flags_that_lie_together(loss):
    rng, rows = np.random.default_rng(0), 40_000
    X, weights = rng.standard_normal((rows, 12)), np.ones(rows)
    X[:, :4] = np.arange(rows)[:, None] // 2 == np.arange(4)
    weights[100:103] = 3000
    setting = Setting(loss, X, weights=weights)
    threshold = np.mean(setting.case.terms(setting.z)[2][:, 0, 0]) * 20
    gram = setting.gram(np.arange(12), threshold=threshold, most_merged=80)
    assert len(gram._of_tile(setting.batch, setting.z.squeeze()).rows) < rows / 8
    kept = slice(max(len(setting.theta) - 1, 1))  # a move of all classes has no curvature
    found, exact = setting.assembled(gram), setting.hessian(scale=1 / setting.spread)
    ratios = scipy.linalg.eigvalsh(
        *(h[kept, :, kept].reshape(13 * kept.stop, -1) for h in (found, exact))
    )
    assert 0.6 < ratios.min() < ratios.max() < 1.5


@pytest.mark.usefixtures("either_build")
@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("sparse", [False, True])
def test_the_diagonal_and_products_are_the_hessians(loss, sparse):
    setting = Setting(loss, patchy(200, 9), sparse)
    common, hessian = {"family": setting.family, "shift": setting.mean}, setting.hessian()
    diagonal = setting.result(HessianDiagonal(**common, outputs=len(setting.theta)))
    np.testing.assert_allclose(diagonal, np.einsum("ajaj->aj", hessian).ravel(), 1e-10)
    directions = np.random.default_rng(0).standard_normal((10, len(setting.theta), 4))
    products = setting.result(HessianProducts(**common, directions=directions))
    np.testing.assert_allclose(
        products, np.einsum("ajbk,kbr->jar", hessian, directions).ravel(), 1e-8
    )


@pytest.mark.parametrize(
    "options", [{"is_scattered": True}, {"is_single": True}, {"most_merged": 9}]
)
def test_neither_threads_nor_complex_scales_change_a_gram(options):
    setting = Setting("poisson", patchy(5000, 280), "is_scattered" in options)
    gram = setting.gram(np.arange(280), threshold=3.0, **options)
    alone = setting.result(gram)
    assert (setting.result(gram, threads=3) == alone).all()
    out = np.empty((2, setting.theta.size + 1 + gram.size))
    summation = gram.bind([Partition([setting.batch], tuple)] * 2, np.array([2 - 3j, 0]), 2)
    assert sum(summation(setting.theta.ravel().data, lambda shape: out.ravel().data)) == 5000
    np.testing.assert_allclose(out[:, -gram.size :], np.outer([2, -3], alone), 1e-9, 1e-9)
