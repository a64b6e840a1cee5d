"""A table with each kind of column, and formulas beside their spelling for statsmodels."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

from wgc_mpi import Settings, fit_arrays

TIGHT = {"loss": "poisson", "tol": 1e-11}
SIZES = ["small", "medium", "large"]
TERMS = {
    "x + g": "x + g",
    "log(u) + log1p(u) + sqrt(u) + exp(x / 4) + abs(x)": (
        "np.log(u) + np.log1p(u) + np.sqrt(u) + np.exp(x / 4) + np.abs(x)"
    ),
    "clip(x, -1, 0.5) + I(x**2 - -u / 3)": "np.clip(x, -1, 0.5) + I(x**2 + u / 3)",
    "C(code, ref=10) + C(g, ref='b')": "C(code) + g",
    "cut(x, [-0.5, 0, 1])": "C(np.searchsorted([-0.5, 0, 1], x))",
    "bs(x, df=6) + bs(log(u), knots=[0.1, 0.5])": "bs(x, df=6) + bs(np.log(u), knots=[0.1, 0.5])",
    "g * size + x:u": "g * size + x:u",
    "g:size:C(code)": "g:size:C(code)",
    "x * g + u:size - 1": "x * g + u:size - 1",
    "g * bs(x, df=4)": "g * bs(x, df=4)",
    "(x + u):(g + size) - u:g": "x:g + x:size + u:size",
    "town + x": "town + x",  # which is sparse
    "x:town + g": "x:town + g",
    ". - town - code - years": "x + u + g + size",
}


def make_table(rows=3000, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "x": rng.normal(size=rows),
            "u": rng.uniform(0.5, 3, rows),
            "g": rng.choice(list("abc"), rows),
            "size": pd.Categorical(rng.choice(SIZES, rows), SIZES, ordered=True),
            "code": rng.choice([2, 10, 7], rows),
            "town": [f"t{number}" for number in rng.permutation(rows) % 210],
            "years": rng.uniform(0.5, 1, rows),
        }
    )
    z = 1.5 + 0.5 * np.sin(table.x) + 0.2 * (table.g == "b") * table.u
    return table.assign(y=rng.poisson(table.years * np.exp(z)))


def new_rows():
    """Rows within the range of training, where patsy defines a spline."""
    table = make_table(300, seed=1).drop(columns="y")
    return table.assign(x=table.x.clip(-2, 2), u=table.u.clip(0.6, 2.9))


def reference(terms, table):
    poisson = sm.families.Poisson()
    return smf.glm(f"y ~ {terms}", table, family=poisson, exposure=table.years).fit(tol=1e-13)


def fit_terms(terms, table, reading=None, **settings):
    settings = Settings(formula=f"y ~ {terms}", **TIGHT | settings)
    return fit_arrays(table, None, settings, exposure="years", **reading or {})


def assert_predicts_as(model, best, new=None):
    new = new_rows() if new is None else new
    np.testing.assert_allclose(model.predict(new), best.predict(new, exposure=new.years), rtol=1e-6)


def coefficients(model, column="coef"):
    return dict(zip(*map(model.coefficient_table().get, ("feature", column)), strict=True))
