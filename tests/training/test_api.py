"""What Python programs hand to the interface: frames, labels of any type, and mistakes."""

import numpy as np
import pandas as pd
import pytest

from support import make_problem
from wgc_mpi import InputError, Settings, fit, prepare_arrays


def test_a_frames_columns_are_matched_by_name(wgc, tmp_path):
    X, y = make_problem(width=3)
    frame = pd.DataFrame(X, columns=["u", "v", "w"])
    model = fit(prepare_arrays(frame, y, tmp_path / "set"), out=tmp_path / "run")
    expected, shuffled = X @ model.coef + model.intercept, frame[["w", "u", "v"]].assign(more=1)
    np.testing.assert_allclose(model.predict(shuffled), expected)
    with pytest.raises(InputError, match="no column 'w'"):
        model.predict(frame.rename(columns={"w": "x"}))
    shuffled.to_csv(tmp_path / "new.csv", index=False)
    wgc("predict", tmp_path / "run", tmp_path / "new.csv", "--out", tmp_path / "out.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["prediction"], expected)


@pytest.mark.parametrize("labels", [("01", "02"), ("1.1", "1.10"), (False, True), (-1, 7)])
def test_labels_come_back_as_given(tmp_path, labels):
    X = np.array([[-2.0], [-1], [1], [2]])
    y = np.repeat(labels, 2)
    predicted = fit(prepare_arrays(X, y, tmp_path / "set"), Settings(l2=0.1)).predict(X)
    assert predicted.tolist() == y.tolist() and predicted.dtype.kind == y.dtype.kind


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda folder: prepare_arrays(*make_problem(), folder, test_rows=0.2), "whole number"),
        (lambda folder: prepare_arrays(*make_problem(), folder, divide_by=1e-200), "divide_by"),
        (lambda folder: fit(*make_problem()), "prepare_arrays"),
        (lambda folder: fit(folder, {"l2": 1}), "Settings"),
        (lambda folder: fit(prepare_arrays(*make_problem(), folder), out=folder), "is the dataset"),
        (lambda folder: Settings(partition_weights=np.ones(20)), "path of a file"),
    ],
)
def test_a_mistake_is_named(tmp_path, mistake, words):
    with pytest.raises(InputError, match=words):
        mistake(tmp_path / "set")
