"""`converged` means within 1e-4 of the optimum, whatever the units."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from reference import Case, distance, draw_targets, table_of
from wgc_mpi import Loss, Settings, fit_arrays

LOSSES = ("squared", "logistic", "poisson", "softmax")
PENALTIES = {
    "none": {},
    "ridge": {"l2": 0.03},
    "lasso": {"l1": 0.03},
    "both": {"l2": 0.03, "l1": 0.01},
}
seeded = settings(max_examples=3, derandomize=True, deadline=None, database=None)
every_model = pytest.mark.parametrize(
    ("loss", "penalty"), [(a, b) for a in LOSSES for b in PENALTIES]
)


def make_case(loss, seed=0, rows=300, width=5, **penalty):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, width))
    effects = rng.normal(0, 1 / width**0.5, (width, 3 if loss == "softmax" else 1))
    return Case(X, draw_targets(rng, loss, X @ effects), loss, **penalty)


def assert_right(case, best=None, most_rounds=40, **given):
    model = case.fit(**given)
    found, summary = table_of(model), model.summary
    best = case.optimum(found) if best is None else best
    assert summary["converged"] and summary["rounds"] <= most_rounds
    assert distance(found, best) <= 1e-4 and summary["distance_from_optimum"] <= 1e-4
    return found


def optimum_of(case):
    return case.optimum(table_of(case.fit()))


@every_model
@seeded
@given(seed=st.integers(0, 99), power=st.integers(-8, 8))
def test_rescaled_and_shifted_columns(loss, penalty, seed, power):
    case, rng = make_case(loss, seed, **PENALTIES[penalty]), np.random.default_rng(seed)
    scale = 10.0**power
    scales = scale * (1 if PENALTIES[penalty] else 10 ** rng.uniform(-4, 4, 5))
    shifts = rng.choice([0, 1, -1e5], 5)
    moved = case.but(X=(case.X + shifts) * scales, l2=case.l2 * scale**2, l1=case.l1 * scale)
    best = optimum_of(case)
    intercepts = best[:, -1] - best[:, :-1] @ shifts
    intercepts -= intercepts.mean() * (loss == "softmax")
    found = assert_right(moved, np.column_stack([best[:, :-1] / scales, intercepts]))
    assert distance(np.column_stack([found[:, :-1] * scales, best[:, -1]]), best) <= 1e-4
    assert ((found == 0) == (best == 0)).all()


@pytest.mark.parametrize("penalty", PENALTIES)
@seeded
@given(seed=st.integers(0, 99), power=st.integers(-9, 9), shift=st.sampled_from([0, 1e6]))
def test_rescaled_and_shifted_targets(penalty, seed, power, shift):
    scale, last = 10.0**power, np.eye(6)[-1]
    line, rate = (make_case(loss, seed, **PENALTIES[penalty]) for loss in ("squared", "poisson"))
    moved = line.but(y=(line.y + shift) * scale, l1=line.l1 * scale)
    assert_right(moved, (optimum_of(line) + shift * last) * scale)
    moved = rate.but(y=rate.y * scale, l1=rate.l1 * scale, l2=rate.l2 * scale)
    assert_right(moved, optimum_of(rate) + np.log(scale) * last)


@every_model
@seeded
@given(seed=st.integers(0, 99), power=st.integers(-12, 12), sparse=st.booleans())
def test_weights_repeats_and_order(loss, penalty, seed, power, sparse):
    case, rng = make_case(loss, seed, **PENALTIES[penalty]), np.random.default_rng(seed)
    counts = rng.integers(4, size=len(case.y))
    best = optimum_of(case.but(weights=counts * 1.0))
    form = {"convert": scipy.sparse.csr_array} if sparse else {}
    assert_right(case.but(weights=counts * 10.0**power), best, **form)
    repeated = np.repeat(np.arange(len(counts)), counts)
    for rows in (rng.permutation(repeated), repeated[np.argsort(case.y[repeated])]):
        assert_right(case.but(X=case.X[rows], y=case.y[rows]), best, **form)


def tiny_rates():
    case = make_case("poisson", rows=3000)
    exposure = np.random.default_rng(1).uniform(1e7, 1e8, 3000)
    return case.but(y=case.y / exposure, weights=exposure)


def nearly_constant_counts():
    case = make_case("squared", rows=3000)
    return case.but(y=40 + 1e-5 * case.y, loss="poisson")


def overwhelming_rows():
    return make_case("squared", rows=30_000).but(weights=np.where(np.arange(30_000) < 3, 1e10, 1))


def faint_ridge_on_few_rows():
    return make_case("squared", rows=60, width=400, l2=1e-7)


def faint_ridge_on_copies_in_other_units():
    case = make_case("logistic", l2=1e-6)
    return case.but(X=np.column_stack([case.X, 30 * case.X[:, 0]]))


@pytest.mark.parametrize("optimizer", ["newton", "lbfgs"])
@pytest.mark.parametrize(
    "make",
    [
        tiny_rates,
        nearly_constant_counts,
        overwhelming_rows,
        faint_ridge_on_few_rows,
        faint_ridge_on_copies_in_other_units,
    ],
)
def test_a_small_gradient_does_not_pass_for_convergence(make, optimizer):
    case = make()
    model = case.fit(optimizer=optimizer)
    is_right = distance(table_of(model), case.optimum(table_of(model))) <= 1e-4
    assert is_right == model.summary["converged"] or (is_right and optimizer == "lbfgs")
    assert model.summary["converged"] or optimizer == "lbfgs"


def test_a_ridge_too_faint_for_float64_still_picks_the_shortest_model():
    case = make_case("squared")
    plain = optimum_of(case)[0]
    copied = case.but(X=1e9 * np.column_stack([case.X, 3 * case.X[:, 0]]), l2=1e-3)
    coef = np.append(plain[:-1], 0.3 * plain[0]) * [0.1, 1, 1, 1, 1, 1] / 1e9
    assert_right(copied, np.append(coef, plain[-1])[None])


@pytest.mark.parametrize("optimizer", ["gd", "nesterov"])
def test_descent_in_tiny_units_goes_on_or_says_why_not(optimizer, capsys):
    case = make_case("squared")
    tiny = case.but(y=1e-9 * case.y)
    assert_right(tiny, optimizer=optimizer, most_rounds=200)
    summary = tiny.but(X=tiny.X * [1, 1, 1, 1, 1e-4]).fit(optimizer=optimizer, max_iter=50).summary
    assert summary["gradient_norm"] < 1e-6 and not summary["converged"]
    assert summary["distance_from_optimum"] > 0.5
    assert "before the coefficients came near enough" in capsys.readouterr().err


def test_the_estimated_distance_is_the_true_one_or_a_little_more():
    case = make_case("logistic", rows=2000)
    model = case.fit(optimizer="gd", max_iter=8)
    true = distance(table_of(model), optimum_of(case))
    assert true > 1e-3 and 0.8 * true < model.summary["distance_from_optimum"] < 3 * true


def test_tol_still_bounds_the_gradient():
    case = make_case("poisson")
    large = case.but(X=1e4 * case.X)
    assert np.linalg.norm(large.gradient(assert_right(large, tol=1e-7))) < 1e-7


def test_a_fit_that_rounding_keeps_from_the_optimum_is_not_converged(capsys):
    case = make_case("squared")
    copies = np.column_stack([case.X, 3 * case.X[:, 0]])
    summary = case.but(X=copies + 1e7, l2=1e-9).fit().summary
    assert (summary["converged"], summary["stop_reason"]) == (False, "stalled")
    assert "rounding errors stop all progress" in capsys.readouterr().err


def test_nothing_to_learn_is_converged():
    X = make_case("squared").X
    for loss in ("squared", "poisson"):
        model = Case(X, np.full(len(X), 3.0), loss).fit()
        assert model.summary["converged"] and np.abs(model.coef).max() < 1e-12


@pytest.mark.parametrize("optimizer", ["newton", "lbfgs"])
@pytest.mark.parametrize("exaggeration", [1e-4, 1e7])
def test_a_users_curvature_that_is_far_off_misleads_nobody(optimizer, exaggeration):
    class Faint(Loss):
        def value_and_slope(self, z, y):
            return 1e-8 * (z - y) ** 2 / 2, 1e-8 * (z - y)

        def curvature(self, z, y):
            return np.full(len(z), 1e-8 * exaggeration)

    case = make_case("squared", rows=20_000)
    model = fit_arrays(case.X, case.y, Settings(optimizer=optimizer), custom_loss=Faint())
    assert model.summary["converged"] and distance(table_of(model), optimum_of(case)) <= 1e-4


def test_filip_to_seven_digits():
    certified = [
        *(-1467.48961422980, -2772.17959193342, -2316.37108160893, -1127.97394098372),
        *(-354.478233703349, -75.1242017393757, -10.8753180355343, -1.06221498588947),
        *(-0.670191154593408e-1, -0.246781078275479e-2, -0.402962525080404e-4),
    ]
    y, x = np.loadtxt(Path(__file__).with_name("filip.txt")).T
    model = Case(x[:, None] ** np.arange(1, 11), y, "squared").fit()
    np.testing.assert_allclose([model.intercept, *model.coef], certified, rtol=3e-7)
    assert model.summary["converged"]
