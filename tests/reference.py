"""Optima by dense linear algebra, which share no code with the package.

A theta has a row for each output, with its intercept last.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
from scipy.special import expit, logsumexp, softmax

from wgc_mpi import Settings, fit_arrays


@dataclass(frozen=True)
class Case:
    X: np.ndarray
    y: np.ndarray
    loss: str
    weights: np.ndarray | None = None
    l2: float = 0.0
    l1: float = 0.0

    def but(self, **changes):
        return replace(self, **changes)

    def fit(self, convert=lambda X: X, **settings):
        given = Settings(loss=self.loss, l2=self.l2, l1=self.l1, **settings)
        return fit_arrays(convert(self.X), self.y, given, weights=self.weights)

    @property
    def shares(self):
        weights = np.ones(len(self.y)) if self.weights is None else self.weights
        return weights / weights.sum()

    def terms(self, z):
        """Each row's loss, its gradient by z and its Hessian by z. A dispersion is 1."""
        y = self.y[:, None]
        if self.loss == "softmax":
            chances, true = softmax(z, axis=1), y == np.arange(z.shape[1])
            hessians = -chances[:, :, None] * chances[:, None]
            hessians[:, *np.diag_indices(z.shape[1])] += chances
            return logsumexp(z, axis=1) - z[true], chances - true, hessians
        with np.errstate(over="ignore"):
            value, slope, bend = {
                "squared": lambda: ((z - y) ** 2 / 2, z - y, z * 0 + 1),
                "logistic": lambda: (
                    np.logaddexp(0, z) - y * z,
                    expit(z) - y,
                    expit(z) * expit(-z),
                ),
                "poisson": lambda: (np.exp(z) - y * z, np.exp(z) - y, np.exp(z)),
                "gamma": lambda: (y / (mu := np.exp(z)) + z, 1 - y / mu, y / mu),
                "tweedie": lambda: (
                    2 * (root := np.exp(z / 2)) + 2 * y / root,
                    root - y / root,
                    (root + y / root) / 2,
                ),
                "negative-binomial": lambda: (
                    (y + 1) * np.log1p(mu := np.exp(z)) - y * z,
                    (mu - y) / (1 + mu),
                    (y + 1) * mu / (1 + mu) ** 2,
                ),
            }[self.loss]()
        return value[:, 0], slope, bend[:, :, None]

    def objective(self, theta):
        coef = theta[:, :-1]
        loss = self.shares @ self.terms(self.X @ coef.T + theta[:, -1])[0]
        return loss + self.l2 / 2 * np.square(coef).sum() + self.l1 * np.abs(coef).sum()

    def gradient(self, theta):
        """Of the smooth part."""
        slopes = self.terms(self.X @ theta[:, :-1].T + theta[:, -1])[1].T * self.shares
        return np.column_stack([slopes @ self.X + self.l2 * theta[:, :-1], slopes.sum(axis=1)])

    def optimum(self, near):
        """Newton's method from `near`, on standardized features.

        Under L1 it keeps the signs of `near`, and fails unless they prove to be the optimum's.
        """
        mean = self.shares @ self.X
        spread = np.sqrt(self.shares @ (self.X - mean) ** 2)
        spread = np.append(np.where(spread > 0, spread, 1), 1)
        rows = np.column_stack([self.X - mean, np.ones(len(self.y))]) / spread
        is_coef = np.arange(len(spread)) < len(mean)
        ridge, kinks = self.l2 * is_coef / spread**2, self.l1 * is_coef / spread
        found = near * spread
        found[:, -1] += near[:, :-1] @ mean
        signs, free = np.sign(near), ((near != 0) | (kinks == 0)).ravel()

        def value(table):
            penalty = (ridge * table**2 / 2 + kinks * signs * table).sum()
            return self.shares @ self.terms(rows @ table.T)[0] + penalty

        for _ in range(60):
            _, slopes, bends = self.terms(rows @ found.T)
            gradient = (slopes.T * self.shares) @ rows + ridge * found
            blocks = [[rows.T * (self.shares * b) @ rows for b in row] for row in bends.T]
            hessian = np.block(blocks) + np.diag(np.tile(ridge, len(found)))
            hessian, step = hessian[np.ix_(free, free)], np.zeros(found.size)
            size, pull = (
                np.sqrt(hessian.diagonal()) + (hessian.diagonal() == 0),
                (gradient + kinks * signs).ravel(),
            )
            solved = np.linalg.lstsq(hessian / size / size[:, None], pull[free] / size, 1e-14)[0]
            step[free] = -solved / size
            step = step.reshape(found.shape)
            if len(found) > 1 and not self.l1:  # of equal optima, the one whose sum is zero
                step -= (found + step).mean(axis=0)
            for _ in range(60):
                if value(found + step) <= value(found) + 1e-9 * abs(value(found)) + 1e-20:
                    break
                step /= 2
            found = found + step
            if np.abs(step[:, :-1]).max() <= 1e-9 * np.abs(found[:, :-1]).max():
                break
        if self.l1:
            assert (np.sign(found) == signs)[:, :-1].all(), "a coefficient has the wrong sign"
            assert (np.abs(gradient) <= kinks * (1 + 1e-6)).ravel()[~free].all(), "a zero is wrong"
        found /= spread
        found[:, -1] -= found[:, :-1] @ mean
        found[:, -1] -= found[:, -1].mean() if len(found) > 1 else 0
        return found

    def is_separable(self):
        """Whether some move of theta helps a row and harms none, by a linear program."""
        rows = np.column_stack([self.X, np.ones(len(self.y))])
        rows = rows / np.abs(rows).max(axis=0).clip(1e-300)
        level = np.empty((0, 0))
        if self.loss == "poisson":
            margins, level = -rows[self.y == 0], rows[self.y > 0]
        else:
            eye, true = np.eye(int(self.y.max()) + 1), self.y.astype(int)
            pairs = (eye[true][:, None] - eye)[..., None] * rows[:, None, None]
            margins = pairs.reshape(-1, len(eye) * rows.shape[1])
        equal = {"A_eq": level, "b_eq": np.zeros(len(level))} if len(level) else {}
        limits = {"A_ub": -margins, "b_ub": np.zeros(len(margins))} if len(margins) else {}
        best = scipy.optimize.linprog(-margins.sum(axis=0), **limits, **equal, bounds=(-1, 1))
        return best.fun < -1e-6


def table_of(model):
    return np.column_stack([np.atleast_2d(model.coef), np.ravel(model.intercept)])


def distance(found, best):
    """Relative, and the larger of that with and without the intercepts."""
    norm = np.linalg.norm
    coef = norm((found - best)[:, :-1]) / (norm(best[:, :-1]) or 1)
    return max(coef, norm(found - best) / norm(best))


def draw_targets(rng, loss, z):
    """z has a column for each class under softmax, and otherwise one."""
    if loss == "softmax":
        labels = (z + rng.gumbel(size=z.shape)).argmax(axis=1)
        return np.unique(labels, return_inverse=True)[1] * 1.0
    if loss == "logistic":
        return (z[:, 0] + rng.logistic(size=len(z)) > 0) * 1.0
    if loss == "poisson":
        return rng.poisson(np.exp(z[:, 0].clip(max=15))) * 1.0
    if loss == "negative-binomial":
        return rng.poisson(np.exp(z[:, 0].clip(max=15)) * rng.exponential(size=len(z))) * 1.0
    if loss == "gamma":
        return rng.gamma(2, np.exp(z[:, 0]) / 2)
    if loss == "tweedie":
        return rng.gamma(rng.poisson(root := np.exp(z[:, 0] / 2)), root)
    return z[:, 0] + rng.standard_normal(len(z))
