"""Predictions against targets, by bins."""

import json

import numpy as np
import pytest
from scipy.special import expit, softmax

from wgc_mpi.glm.calibration import Calibration
from wgc_mpi.glm.families import FAMILIES

ROWS = 20_000


def drawn(case):
    """The family, z, y, and each row's prediction and outcome."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=ROWS)
    if case == "logistic":
        y = (rng.random(ROWS) < expit(z - 6)) * 1.0
        return case, z - 6, y, expit(z - 6), y
    if case == "softmax":
        z, y = rng.normal(size=(ROWS, 4)), rng.integers(4, size=ROWS) * 1.0
        return case, z, y, softmax(z, axis=1).max(axis=1), z.argmax(axis=1) == y
    if case == "poisson":
        y = rng.poisson(np.exp(2 * z)) * 1.0
        return case, 2 * z, y, np.exp(2 * z), y
    noise = rng.normal(size=ROWS)
    z, noise = {
        "far from zero": (z + 1e7, noise),
        "tiny": (z * 1e-30, noise * 1e-30),
        "an outlier": (np.append(z[1:], 1e9), noise),
    }[case]
    return "squared", z, z + noise, z, z + noise


CASES = ["logistic", "softmax", "poisson", "far from zero", "tiny", "an outlier"]


@pytest.mark.parametrize("case", CASES)
def test_bins_are_tenths_of_the_sorted_rows_however_those_were_split(case):
    name, z, y, predicted, observed = drawn(case)
    family = FAMILIES[name]()
    whole = Calibration.of(family, z, y).to_json()["bins"]
    order = np.argsort(predicted)
    parts = [Calibration.of(family, z[some], y[some]) for some in np.split(order, [0, 3, 90, 9000])]
    merged = sum(reversed(parts), Calibration()).to_json()["bins"]
    counts = [group["rows"] for group in whole]
    assert counts == [group["rows"] for group in merged]
    assert counts == pytest.approx([ROWS / 10] * 10, rel=0.2)
    for one, other, rows in zip(whole, merged, np.split(order, np.cumsum(counts)), strict=False):
        spread = (observed[rows] - predicted[rows]).std()
        expected = [len(rows), predicted[rows].mean(), observed[rows].mean(), spread]
        expected += [len(rows), len(rows)]  # the weight and the effective rows
        assert list(one.values()) == pytest.approx(expected, rel=1e-6, abs=0)
        assert list(other.values()) == pytest.approx(expected, rel=1e-6, abs=0)


def test_unknown_classes_and_overflows_are_left_out():
    logistic, poisson = FAMILIES["logistic"](), FAMILIES["poisson"]()
    assert Calibration.of(logistic, np.zeros(2), np.array([-1.0, -1.0])).to_json() is None
    found = Calibration.of(poisson, np.array([0.0, 0.0, 900.0]), np.array([0.0, 4.0, 1.0]))
    expected = {"rows": 2, "predicted": 1.0, "observed": 2.0, "spread": 2.0}
    assert json.loads(json.dumps(found.to_json(), allow_nan=False)) == {
        "kind": "mean",
        "bins": [expected | {"weight": 2.0, "effective_rows": 2.0}],
    }


def test_a_whole_weight_counts_as_so_many_rows():
    z, y, weights = np.array([0.0, 1, 2, 5]), np.array([1.0, 0, 4, 99]), np.array([1, 3, 2, 0])
    (found,) = Calibration.of(FAMILIES["squared"](), z, y, weights * 1.0).to_json()["bins"]
    z, y = z.repeat(weights), y.repeat(weights)
    expected = {"predicted": z.mean(), "observed": y.mean(), "spread": (y - z).std()}
    assert found == pytest.approx(expected | {"rows": 3, "weight": 6, "effective_rows": 36 / 14})
