"""A peer in the races: SOLVER L2 TOL OUT, then X.npy and y.npy, or a Parquet table with a y."""

import sys

import numpy as np
from sklearn.linear_model import LogisticRegression

solver, l2, tol, out, *files = sys.argv[1:]
if len(files) == 2:
    X, y = map(np.load, files)
else:
    import pyarrow.parquet as pq

    table = pq.read_table(files[0])
    X, y = np.array([column.to_numpy() for column in table.columns[:-1]]).T, table["y"].to_numpy()
    del table
model = LogisticRegression(C=1 / (float(l2) * len(y)), solver=solver, tol=float(tol)).fit(X, y)
np.save(out, np.append(model.coef_, model.intercept_))
