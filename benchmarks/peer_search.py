"""A peer in cross_validation.py: SOLVER PENALTIES OUT X.npy y.npy."""

import sys

import numpy as np
from sklearn.linear_model import LassoCV, LogisticRegressionCV

if __name__ == "__main__":
    solver, listed, out, *files = sys.argv[1:]
    X, y = map(np.load, files)
    penalties, options = np.array(listed.split(",") if listed else [], float), {"n_jobs": -1}
    if solver == "LassoCV":
        model = LassoCV(alphas=penalties if listed else 100, copy_X=False, **options)
    else:
        options |= {"solver": solver, "scoring": "neg_log_loss", "max_iter": 1000}
        model = LogisticRegressionCV(Cs=1 / (penalties * len(y)), **options)
    model.fit(X, y)
    np.save(out, np.append(model.coef_, model.intercept_))
