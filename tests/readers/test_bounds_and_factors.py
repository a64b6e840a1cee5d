"""Files of bounds and of penalty factors."""

import re

import numpy as np
import pytest

from wgc_mpi.errors import InputError
from wgc_mpi.readers.bounds_and_factors import read_bounds, read_penalty_factors
from wgc_mpi.schema import Column, Schema

INF = np.inf
COLUMNS = [
    Column("age"),
    Column("région", ["east", "north, far", "west"]),
    Column("-debt"),
    Column("1"),
    Column("v", kind="vector", length=2),
]
SCHEMA = Schema(8, "float64", False, columns=COLUMNS)


def saved(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def test_names_numbers_and_whole_columns(tmp_path):
    text = 'feature,lower,upper\n"région=north, far",,2\nrégion,0,\n'
    text += "'-debt,-inf,-1e-3\n1,3,3\nv,-1,1\n8,,\n"
    lower, upper = read_bounds(saved(tmp_path, text), SCHEMA)
    assert lower.tolist() == [-INF, 0, -INF, 0, -INF, 3, -1, -INF]
    assert upper.tolist() == [INF, INF, 2, INF, -1e-3, 3, 1, INF]


def test_features_without_names_or_rows(tmp_path):
    schema = Schema(3, "float64", True)
    factors = read_penalty_factors(saved(tmp_path, "feature,factor\n3,0\n1,2.5"), schema)
    assert factors.tolist() == [2.5, 1, 0]
    assert read_penalty_factors(saved(tmp_path, "feature,factor\n"), schema).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    "content",
    [
        "\ufefffeature,lower,upper\r\nrégion=west,-0.5,1250\r\n,,\r\n",
        "Upper;Feature;Lower;\n1250;région=west;-0,5;\n",
        "note,feature,lower,upper\nas agreed,région=west,-0.5,1250\n",
        "sep=;\nfeature;lower;upper\nrégion=west;-0,5;1.250,0\n",
        "feature\tlower\tupper\rrégion=west\t-0.5\t1250\r".encode("utf-16"),
        'feature, lower, upper\n\nrégion=west, "-0,5", 1250\n'.encode("cp1252"),
    ],
)
def test_what_spreadsheets_save(tmp_path, content):
    lower, upper = read_bounds(saved(tmp_path, content), SCHEMA)
    assert lower.tolist() == [-INF] * 3 + [-0.5] + [-INF] * 4
    assert upper.tolist() == [INF] * 3 + [1250] + [INF] * 4


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("Agee,0,1", "line 2: there is no feature 'Agee'; did you mean 'age'?"),
        ("9,0,1", "numbered from 1 to 8"),
        ("0,0,1", "numbered from 1 to 8"),
        (",0,1", "names no feature"),
        ("intercept,0,1", "line 2: the intercept is never"),
        ("région=east,0,1\n\n2,0,1", "line 4: '2' was already given on line 2"),
        ("age,2,1", "line 2: the lower bound 2 is above the upper bound 1"),
        ("age,inf,", "no coefficient lies between"),
        ("age,nan,1", "line 2, column 'lower': 'nan' is not a number"),
        ("v,0,1\nage,0,high", "line 3, column 'upper'"),
        ("age,0,5,1,5", "line 2: 5 cells"),
        ("age,0", "line 2: 2 cells"),
        ('"age,0,1', "line 2: a quote is not closed"),
    ],
)
def test_bad_bounds(tmp_path, rows, words):
    with pytest.raises(InputError, match=re.escape(words)):
        read_bounds(saved(tmp_path, f"feature,lower,upper\n{rows}\n"), SCHEMA)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("feature,factor\nage,-1", "line 2: a factor must be finite and at least 0, not -1"),
        ("feature,factor\nage,Inf", "not inf"),
        ("feature,factor\nage,", "the factor is empty"),
        ("feature;factor\nage;1.250", "'1.250' may have a decimal mark"),
        ("age,2", "line 1: the header must name the columns feature,factor"),
        ("feature,factor,factor\nage,1,2", "the header must name"),
        ("", "is empty"),
        (b"\x93NUMPY\x01\x00", "save it as CSV"),
    ],
)
def test_bad_factors(tmp_path, content, words):
    with pytest.raises(InputError, match=re.escape(words)):
        read_penalty_factors(saved(tmp_path, content), SCHEMA)


def test_a_file_that_is_not_there(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*absent"):
        read_bounds(tmp_path / "absent.csv", SCHEMA)
