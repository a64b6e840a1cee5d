"""Data for the benchmarks, and objectives in plain NumPy to judge any solver's answer by."""

import gzip

import numpy as np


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


def logistic_objective(X, y, l2, coef, intercept):
    coef = np.ravel(coef)
    z = X @ coef + np.ravel(intercept)
    return float(np.mean(np.logaddexp(0, z) - y * z) + l2 / 2 * coef @ coef)
