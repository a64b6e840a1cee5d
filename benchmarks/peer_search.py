"""A peer in cross_validation.py: SOLVER PENALTIES OUT X.npy|X.npz y.npy."""

import os
import sys

import numpy as np


def by_adelie(X, y):
    import adelie

    X, glm = np.asfortranarray(X), adelie.glm.gaussian(y)
    options = {"n_threads": len(os.sched_getaffinity(0)), "progress_bar": False}
    search = adelie.cv_grpnet(X, glm, n_folds=5, lmda_path_size=30, seed=0, **options)
    path = search.lmdas[: search.best_idx + 1]
    fit = adelie.grpnet(X, glm, lmda_path=path, early_exit=False, **options)
    return np.append(fit.betas[-1].toarray(), fit.intercepts[-1])


def by_scikit_learn(X, y, solver, penalties):
    from sklearn.linear_model import LassoCV, LogisticRegressionCV, RidgeCV

    if solver == "LassoCV":
        model = LassoCV(alphas=penalties if len(penalties) else 100, copy_X=False, n_jobs=-1)
    elif solver == "RidgeCV":
        model = RidgeCV(alphas=penalties * len(y))
    else:
        options = {"solver": solver, "scoring": "neg_log_loss", "max_iter": 1000, "n_jobs": -1}
        model = LogisticRegressionCV(Cs=1 / (penalties * len(y)), **options)
    model.fit(X, y)
    return np.append(model.coef_, model.intercept_)


def load(path):
    if not path.endswith(".npz"):
        return np.load(path)
    import scipy.sparse

    return scipy.sparse.load_npz(path)


if __name__ == "__main__":
    solver, listed, out, *files = sys.argv[1:]
    X, y = map(load, files)
    penalties = np.array(listed.split(",") if listed else [], float)
    np.save(
        out, by_adelie(X, y) if solver == "adelie" else by_scikit_learn(X, y, solver, penalties)
    )
