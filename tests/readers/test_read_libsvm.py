"""LIBSVM text."""

import pytest
from input_helpers import predict, read, write
from numpy.testing import assert_array_equal

from wgc_mpi.errors import InputError


def test_comments_unsorted_indices_and_rows_of_zeros(tmp_path):
    result = read(write(tmp_path / "f", "# note\n+1 qid:3 3:1e1\t1:+2 # 9:9\n\n-1\n+1 2:.5 \n"))
    assert result.schema.labels == ["-1", "+1"]
    assert_array_equal(result.X, [[2, 0, 10], [0, 0, 0], [0, 0.5, 0]])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:x", "'2:x' is not of the form"),
        ("1 2:1 3", "'3' is not of the form"),
        ("1 2:1:3 4", "'2:1:3' is not of the form"),
        ("1 -2:1", "'-2:1' is not of the form"),
        ("1 2:nan", "not a finite number"),
        ("1 2:1 1:1 2:3", "'2:3' repeats an index"),
        ("1 99999999999999999999:1", "past the limit"),
        ("1 0:1", "--index-base"),
        ("1,2 1:1", "not a single label"),
        ("one 1:1", "'one' is not a number"),
        ("1:1", "the target is missing"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, message):
    with pytest.raises(InputError, match=f"line 4.*{message}"):
        read(write(tmp_path / "f", f"1 1:1\n\n0 2:1\n{line}\n1 1:1\n"), index_base=1)


def test_prediction_keeps_the_base_and_width_of_training(tmp_path, capsys):
    schema = read(write(tmp_path / "train", "ham 0:1\nspam 2:1\n")).schema
    result = predict(schema, write(tmp_path / "wide", "spam 1:5 7:1\negg 2:1\n1:2\n"))
    assert_array_equal(result.X, [[0, 5, 0], [0, 0, 1], [0, 2, 0]])
    assert_array_equal(result.y, [1, float("inf"), float("nan")])
    assert "the extra ones are ignored" in capsys.readouterr().out
    assert_array_equal(predict(schema, write(tmp_path / "narrow", "1:5\n")).X, [[0, 5, 0]])
