"""A peer in the races: LOSS SOLVER PENALTY TOL OUT, then X.npy and y.npy, or a Parquet table.

It imports only what it needs, as its start counts. The table's last column is the target.
"""

import sys

import numpy as np


def load(files, solver):
    if len(files) == 2:
        return map(np.load, files)
    import pyarrow as pa
    import pyarrow.parquet as pq

    text = [field.name for field in pq.read_schema(files[0]) if pa.types.is_string(field.type)]
    table = pq.read_table(files[0], read_dictionary=text)
    if not text:
        *columns, y = (column.to_numpy() for column in table.columns)
        return np.array(columns).T, y
    frame = table.to_pandas()
    for name in text:
        frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
    y = frame.pop("y").to_numpy()
    return frame if solver == "glum" else one_hot(frame, text), y


def one_hot(frame, text):
    from scipy import sparse

    starts, ones = np.arange(len(frame) + 1), np.ones(len(frame))
    levels = [sparse.csr_array((ones, frame[name].cat.codes, starts)) for name in text]
    return sparse.hstack([sparse.csr_array(frame.drop(columns=text).to_numpy()), *levels], "csr")


def estimator(loss, solver, penalty, tol, rows):
    if solver == "glum":
        from glum import GeneralizedLinearRegressor

        return GeneralizedLinearRegressor(family=loss, alpha=penalty, l1_ratio=0, gradient_tol=tol)
    from sklearn.linear_model import Lasso, LogisticRegression, PoissonRegressor

    options = {"tol": tol, "max_iter": 10**5}
    if loss == "squared":
        return Lasso(penalty, precompute=True, copy_X=False, **options)
    if loss == "poisson":
        return PoissonRegressor(alpha=penalty, solver=solver, **options)
    return LogisticRegression(C=1 / (penalty * rows), solver=solver, **options)


if __name__ == "__main__":
    loss, solver, penalty, tol, out, *files = sys.argv[1:]
    X, y = load(files, solver)
    model = estimator(loss, solver, float(penalty), float(tol), len(y)).fit(X, y)
    np.save(out, np.column_stack([np.atleast_2d(model.coef_), np.ravel(model.intercept_)]))
