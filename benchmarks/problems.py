"""Data for the benchmarks, and objectives in plain NumPy to judge any solver's answer by."""

import gzip

import numpy as np
import scipy.sparse
from scipy.special import expit, logsumexp, softmax


def logistic_problem(rows, width, smallest_scale=1.0, dtype=np.float64):
    """Gaussian rows whose scales fall from 1 to `smallest_scale` along rotated axes."""
    rng = np.random.default_rng(0)
    scales = np.geomspace(1, smallest_scale, width)
    mixing = scales[:, None] * np.linalg.qr(rng.standard_normal((width, width)))[0]
    truth = 2 * rng.standard_normal(width) / np.sqrt(width)
    X, y = np.empty((rows, width), dtype), np.empty(rows)
    for start in range(0, rows, 4096):
        white = rng.standard_normal((min(4096, rows - start), width))
        X[start : start + 4096] = white @ mixing if smallest_scale < 1 else white
        y[start : start + 4096] = white @ truth + rng.logistic(size=len(white)) > 0
    return X, y


def autoregressive(rng, rows, width, correlation):
    """Gaussian features with this correlation between neighbours."""
    X = np.empty((rows, width))
    for start in range(0, rows, 4096):
        columns = rng.standard_normal((width, min(4096, rows - start)))
        for j in range(1, width):
            columns[j] = correlation * columns[j - 1] + (1 - correlation**2) ** 0.5 * columns[j]
        X[start : start + 4096] = columns.T
    return X


def lasso_problem(rows, width):
    """A twentieth of the features have an effect."""
    rng = np.random.default_rng(0)
    X = autoregressive(rng, rows, width, 0.9)
    truth = rng.standard_normal(width) * (rng.random(width) < 0.05)
    return X, X @ truth + rng.standard_normal(rows)


def wide_lasso_problem(rows, width):
    """Forty features have an effect, and noise is a fifth of the target's variance."""
    rng = np.random.default_rng(0)
    X = autoregressive(rng, rows, width, 0.8)
    z = X[:, rng.choice(width, 40, replace=False)] @ rng.standard_normal(40)
    return X, z + rng.normal(0, z.std() / 2, rows)


def sparse_ridge_problem(rows, width):
    """A fiftieth of the entries are set, and every feature has an effect."""
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((rows, width), density=0.02, format="csr", rng=rng)
    z = X @ rng.standard_normal(width)
    return X, z + rng.normal(0, z.std() / 2, rows)


def softmax_problem(rows, width, classes=20):
    """The classes' intercepts fall from 0 to -5, so their sizes are uneven."""
    rng = np.random.default_rng(0)
    X = autoregressive(rng, rows, width, 0.9)
    z = X @ rng.normal(0, 2 / width**0.5, (width, classes)) - np.linspace(0, 5, classes)
    return X, (z + rng.gumbel(size=z.shape)).argmax(axis=1) * 1.0


def wide_problem(rows, width):
    rng = np.random.default_rng(0)
    X = autoregressive(rng, rows, width, 0.95)
    z = X @ rng.normal(0, 3 / width**0.5, width)
    return X, (z + rng.logistic(size=rows) > 0) * 1.0


def category_table(rows, levels=(5, 30, 250, 1000, 2600)):
    """Columns by name: 6 numbers, text whose levels fall off as 1 / rank, and counts as y."""
    rng = np.random.default_rng(0)
    numbers = rng.standard_normal((6, rows))
    table, z = {f"x{i}": x for i, x in enumerate(numbers)}, rng.normal(0, 0.2, 6) @ numbers
    for i, count in enumerate(levels):
        shares = 1 / np.arange(1, count + 1)
        level = rng.choice(count, rows, p=shares / shares.sum())
        table[f"c{i}"] = np.array([f"level {n:04}" for n in range(count)])[level]
        z += rng.normal(0, 0.3, count)[level]
    return table | {"y": rng.poisson(np.exp(z)) * 1.0}


def load_images(mnist):
    """A name, pixels from 0 to 255, and two classes: MNIST's 4 and 9, or else a small stand-in."""
    if mnist is None:
        from sklearn.datasets import load_digits

        pixels, digits = load_digits(return_X_y=True)
        return "digits, odd or even", (pixels * 15).astype(np.uint8), digits % 2.0
    images, labels = (gzip.decompress(path.read_bytes()) for path in mnist)
    digits = np.frombuffer(labels, np.uint8, offset=8)
    pixels = np.frombuffer(images, np.uint8, offset=16).reshape(len(digits), -1)
    chosen = np.isin(digits, (4, 9))
    return "MNIST 4 vs 9", pixels[chosen], (digits[chosen] == 9) * 1.0


def objective_and_slope(X, y, loss, theta, l2=0.0, l1=0.0):
    """The second is the shortest subgradient. theta has a row for each output, intercept last."""
    theta, y = np.reshape(theta, (-1, X.shape[1] + 1)), y[:, None]
    coef = theta[:, :-1]
    z = X @ coef.T + theta[:, -1]
    if loss == "softmax":
        true = y == np.arange(len(theta))
        values, slopes = logsumexp(z, axis=1) - z[true], softmax(z, axis=1) - true
    elif loss == "logistic":
        values, slopes = np.logaddexp(0, z) - y * z, expit(z) - y
    elif loss == "poisson":
        values, slopes = np.exp(z) - y * z, np.exp(z) - y
    else:
        values, slopes = (z - y) ** 2 / 2, z - y
    smooth = (X.T @ slopes).T / len(y) + l2 * coef
    slope = np.where(coef == 0, smooth - smooth.clip(-l1, l1), smooth + l1 * np.sign(coef))
    value = values.mean() + l2 / 2 * np.square(coef).sum() + l1 * np.abs(coef).sum()
    return float(value), np.column_stack([slope, slopes.mean(axis=0)])
