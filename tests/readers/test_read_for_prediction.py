"""New rows are encoded as the training rows were."""

import numpy as np
import pytest
from input_helpers import predict, read, write
from numpy.testing import assert_array_equal

from wgc_mpi.errors import InputError
from wgc_mpi.schema import Schema

TRAINING = "id,a,c,y\n1,1,red,no\n2,3,blue,yes\n"


@pytest.fixture
def new_rows(tmp_path):
    def run(content, training_missing=None, **options):
        trained = read(write(tmp_path / "train", TRAINING), drop=("id",), missing=training_missing)
        schema = Schema.from_json(trained.schema.to_json())
        return predict(schema, write(tmp_path / "new", content), **options)

    return run


@pytest.mark.parametrize(
    ("content", "target"),
    [
        ("C;extra;A\nred;x;5\n", np.nan),
        ("y,c,a\nyes,red,5\n", 1),
        ("y,c,a\nperhaps,red,5\n", np.inf),
        ("y,c,a\n,red,5\n", np.nan),
        ("9,5,red,no\n", 0),
        ("9,5,red\n", np.nan),
        ("5,red\n", np.nan),
    ],
)
def test_columns_are_matched_by_name_or_else_by_position(new_rows, content, target):
    result = new_rows(content)
    assert_array_equal(result.X, [[5, 0, 1]])
    assert_array_equal(result.y, [target])


def test_an_unseen_category_is_all_zeros_with_a_warning(new_rows, capsys):
    assert_array_equal(new_rows("a,c\n5,green\n").X, [[5, 0, 0]])
    assert "'green'" in capsys.readouterr().err


def test_gaps_are_filled_as_in_training_and_never_dropped(new_rows):
    content = "a,c\n,red\n7,\n"
    assert_array_equal(new_rows(content, "mean").X, [[2, 0, 1], [7, 0, 0]])
    assert_array_equal(new_rows(content, missing="zero").X, [[0, 0, 1], [7, 0, 0]])
    with pytest.raises(InputError, match="--missing zero"):
        new_rows(content, "drop")


def test_an_absent_column_is_an_error(new_rows):
    with pytest.raises(InputError, match="no column 'c'"):
        new_rows("a,y\n1,no\n")


def test_a_model_of_an_array_takes_tables_and_finer_types(tmp_path):
    np.savez(tmp_path / "train.npz", X=np.eye(2, dtype=np.uint8), y=[0, 1])
    schema = read(tmp_path / "train.npz").schema
    result = predict(schema, write(tmp_path / "new", "p,y,q\n0.5,1,300\n"))
    assert_array_equal(result.X, [[0.5, 300]])
    assert_array_equal(result.y, [1])
    np.save(tmp_path / "wide.npy", np.eye(3))
    with pytest.raises(InputError, match="3 features, but the model has 2"):
        predict(schema, tmp_path / "wide.npy")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('a\n1.5\n""\n3\n', [1.5, 0, 3]),
        ("a\n1,5\n3,25\n", [1.5, 3.25]),
        ("a\nTrue\nfalse\n", [1, 0]),
    ],
)
def test_a_table_of_one_column(tmp_path, content, expected):
    schema = read(write(tmp_path / "train", "a,y\n1,2\n2,5\n")).schema
    result = predict(schema, write(tmp_path / "new", content), missing="zero")
    assert_array_equal(result.X[:, 0], expected)


def test_an_empty_row_among_the_data_gets_a_warning(new_rows, capsys):
    new_rows("a,c\n5,red\n6,red\n,\n")
    assert not capsys.readouterr().err
    assert len(new_rows("a,c\n5,red\n,\n6,red\n").X) == 2
    assert "line 3 starts no row" in capsys.readouterr().err
