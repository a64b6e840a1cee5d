"""A peer in the races on text: `parse FILE`, or `glum|liblinear FILE L2 TOL OUT`.

It imports only what it needs, as its start counts. A table's target is its column y.
"""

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


if __name__ == "__main__":
    peer, path, *rest = sys.argv[1:]
    if peer == "parse":
        parse(path)
    else:
        import numpy as np

        model = {"glum": fit_glum, "liblinear": fit_liblinear}[peer](path, *map(float, rest[:2]))
        np.save(rest[2], np.append(model.coef_, model.intercept_))
