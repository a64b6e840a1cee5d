"""Prepare arrays, fit in this process, then load the model and predict. It needs no MPI."""

import tempfile
from pathlib import Path

import numpy as np

import wgc_mpi

rng = np.random.default_rng(0)
X = rng.standard_normal((5000, 10))
y = np.where(3 * X[:, 0] - 2 * X[:, 1] + rng.logistic(size=5000) > 0, "sound", "faulty")

with tempfile.TemporaryDirectory() as folder:
    dataset = wgc_mpi.prepare_arrays(X, y, Path(folder, "dataset"), test_rows=1000)
    wgc_mpi.fit(dataset, wgc_mpi.Settings(l1=0.02), out=Path(folder, "run"))
    model = wgc_mpi.load_model(Path(folder, "run"))

print("features in use:", np.flatnonzero(model.coef))
print(f"test error: {model.summary['test_error']:.1%}")
print("first rows:", model.predict(X[:3]), model.predict_proba(X[:3]).max(axis=1).round(2))
