"""Public data sets, unedited, against other libraries' readers."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from input_helpers import read
from numpy.testing import assert_array_equal
from sklearn.datasets import load_svmlight_file

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")


@pytest.mark.parametrize("name", ["heart_scale", "mushrooms.txt"])
def test_libsvm_sets(name):
    X, y = load_svmlight_file(DATA / name)
    result = read(DATA / name)
    assert_array_equal(result.X, X.toarray())
    assert_array_equal(result.y, y)


@pytest.mark.parametrize(
    ("name", "options", "delimiter", "skipped", "target"),
    [
        ("winequality-red.csv", {"target": "quality"}, ";", 1, -1),
        ("randhie.csv", {"target": "mdvis"}, ",", 1, 0),
        ("Longley.dat", {"target": "1", "skip_lines": 60}, None, 60, 0),
    ],
)
def test_tables(name, options, delimiter, skipped, target):
    table = np.loadtxt(DATA / name, delimiter=delimiter, skiprows=skipped)
    result = read(DATA / name, **options)
    assert_array_equal(result.X, np.delete(table, target, axis=1))
    assert_array_equal(result.y, table[:, target])


def test_mnist():
    images, labels = DATA / "mnist49-images-idx3-ubyte.gz", DATA / "mnist49-labels-idx1-ubyte.gz"
    result = read(images, labels=(labels,))
    assert result.X.tobytes() == gzip.decompress(images.read_bytes())[16:]
    assert ((result.y == 4).sum(), (result.y == 9).sum()) == (5842, 5949)
