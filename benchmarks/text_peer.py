"""A peer in the races on text: `parse FILE`, or `glum|liblinear|snapml FILE L2 TOL OUT`.

It imports only what it needs, as its start counts. A table's target is its column y.
"""

import os
import sys


def parse(path):
    import polars as pl

    separator = "\t" if str(path).endswith(".tsv") else ","
    texts = {f"c{number}": pl.String for number in range(26)}
    with open(path) as file:
        names = file.readline().strip().split(separator)
    types = {name: texts[name] for name in names if name in texts}
    return pl.read_csv(path, separator=separator, schema_overrides=types)


def load_table(path):
    """Return the features as glum takes them, with sorted categories, and the target."""
    import polars as pl

    frame = parse(path)
    texts = [name for name, kind in frame.schema.items() if kind == pl.String]
    frame = frame.cast({name: pl.Enum(frame[name].unique().sort()) for name in texts})
    return frame.drop("y").to_pandas(), frame["y"].to_numpy()


def fit_glum(path, l2, tol):
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="binomial", alpha=l2, l1_ratio=0, gradient_tol=tol)
    return model.fit(*load_table(path))


def fit_liblinear(path, l2, tol):
    from sklearn.datasets import load_svmlight_file
    from sklearn.linear_model import LogisticRegression

    X, y = load_svmlight_file(path, zero_based=False)
    X.indices, X.indptr = X.indices.astype("int32"), X.indptr.astype("int32")
    options = {"solver": "liblinear", "dual": True, "tol": tol, "max_iter": 10**5}
    return LogisticRegression(C=1 / (l2 * len(y)), **options).fit(X, y)


def one_hot_rows(path):
    """Return a table as a CSR matrix of float32 with sorted levels, and its target."""
    import numpy as np
    import polars as pl
    from scipy.sparse import csr_matrix

    frame = parse(path)
    y, frame = frame["y"].to_numpy(), frame.drop("y")
    texts = [name for name, kind in frame.schema.items() if kind == pl.String]
    numbers, levels = frame.drop(texts), frame.select(pl.col(texts).unique().sort().implode())
    kinds = {name: pl.Enum(levels[name][0]) for name in texts}
    codes = frame.select(
        pl.col(n).cast(kind).to_physical().cast(pl.Int32) for n, kind in kinds.items()
    )
    firsts = np.cumsum([numbers.width, *(len(kind.categories) for kind in kinds.values())])
    indices, values = np.empty(frame.shape, np.int32), np.ones(frame.shape, np.float32)
    indices[:, : numbers.width], values[:, : numbers.width] = (
        range(numbers.width),
        numbers.to_numpy(),
    )
    np.add(codes.to_numpy(), firsts[:-1].astype(np.int32), out=indices[:, numbers.width :])
    starts = np.arange(len(y) + 1) * frame.width
    return csr_matrix((values.ravel(), indices.ravel(), starts), (len(y), firsts[-1])), y


def fit_snapml(path, l2, tol):
    from snapml import LogisticRegression

    X, y = one_hot_rows(path)
    options = {"dual": True, "fit_intercept": True, "tol": tol, "max_iter": 10**4}
    threads = len(os.sched_getaffinity(0))
    return LogisticRegression(regularizer=l2 * len(y), n_jobs=threads, **options).fit(X, y)


if __name__ == "__main__":
    peer, path, *rest = sys.argv[1:]
    if peer == "parse":
        parse(path)
    else:
        import numpy as np

        fit = {"glum": fit_glum, "liblinear": fit_liblinear, "snapml": fit_snapml}[peer]
        model = fit(path, *map(float, rest[:2]))
        np.save(rest[2], np.append(model.coef_, model.intercept_))
