"""The date patterns and the row weights that an ARFF file declares."""

from datetime import datetime, timedelta

import pytest
from input_helpers import predict, read, write
from numpy.testing import assert_allclose, assert_array_equal

from wgc_mpi.errors import InputError, Problems
from wgc_mpi.readers import limits

MOMENTS = [
    datetime(2020, 1, 11, 0, 5, 9),
    datetime(1999, 11, 1, 12, 30),
    datetime(2024, 12, 31, 23),
]


@pytest.fixture
def arff(tmp_path):
    def save(rows, kind="numeric", name="t"):
        head = f"@relation r\n@attribute a {kind}\n@attribute y numeric\n@data\n"
        return write(tmp_path / name, head + "\n".join(rows))

    return save


@pytest.mark.parametrize(
    ("pattern", "spelling"),
    [
        ("", "%Y-%m-%dT%H:%M:%S"),
        ("yyyy-dd-MM % a comment", "%Y-%d-%m"),
        ("ddMMyy", "%d%m%y"),
        ("yyyyMMddHHmmss", "%Y%m%d%H%M%S"),
        ("yyyy-DDD", "%Y-%j"),
        ("yyyy", "%Y"),
        ("yyyy-mm-dd", "%Y-%m-%d"),
        ("'MM/DD/YY'", "%m/%d/%y"),
        ("\"yyyy-MM-dd'T'HH:mm:ss.SSSZ\"", "%Y-%m-%dT%H:%M:%S.250-0330"),
        (r"'HH\'h\'mm dd.MM.yyyy'", "%Hh%M %d.%m.%Y"),
        ('"EEE, MMMM d, yyyy hh:mm a"', "%a, %B %d, %Y %I:%M %p"),
    ],
)
def test_dates_are_read_as_declared(arff, pattern, spelling):
    texts = [moment.strftime(spelling) for moment in MOMENTS]
    shift = timedelta(hours=3.5, milliseconds=250) * ("250" in spelling)
    moments = [datetime.strptime(text, spelling) + shift for text in texts]
    want = [(moment - datetime(1970, 1, 1)) / timedelta(1) for moment in moments]
    path = arff([f'"{text}",1' for text in texts], f"date {pattern}")
    assert_allclose(read(path).X[:, 0], want, rtol=0, atol=1e-9)


def test_each_file_has_its_own_date_pattern(arff, tmp_path):
    first, second = (
        arff(["1970-03-01,1"], "date yyyy-dd-MM"),
        arff(["010470,1"], "date MMddyy", "u"),
    )
    text = write(tmp_path / "v", "a,y\n1970-01-05,1\n")
    result = read(first, second, text)
    assert_array_equal(result.X, [[2], [3], [4]])
    assert_array_equal(predict(result.schema, text, second, first).X, [[4], [3], [2]])


@pytest.mark.parametrize(
    ("pattern", "cell"),
    [("yyyy-dd-MM", "2020-01-25"), ("yyyy-ww", "2020-05"), ("yyyy-DDD", "2021-366")],
)
def test_a_date_is_not_guessed_against_its_pattern(arff, pattern, cell):
    with pytest.raises(InputError, match=f"line 5.*the date pattern '{pattern}'"):
        read(arff([f"{cell},1"], f"date {pattern}"))


@pytest.mark.parametrize(
    "rows",
    [
        ["1,2,{3}", "0,4 % {9}", "", "5,6, { 0.5 } % half"],
        ["{0 1, 1 2}, {3}", "{1 4}", "% {9}", "{0 5,1 6} {0.5}"],
        ["1 2 {3}", "0 4", "5 6 {0.5}"],
    ],
)
def test_rows_have_weights(arff, rows, tmp_path):
    result = read(path := arff(rows))
    assert_array_equal(result.weights, [3, 1, 0.5])
    assert_array_equal(result.y, [2, 4, 6])
    bare = write(tmp_path / "bare", "1,2\n0,4\n5,6\n")
    for X in (result.X, predict(result.schema, path).X, predict(result.schema, bare).X):
        assert_array_equal(X, [[1], [0], [5]])
    assert read(path, drop=("{weight}",)).weights is None


def test_weights_in_one_file_of_several(arff):
    plain, weighted = arff(["1,2"]), arff(["3,4,{5}"], name="u")
    assert_array_equal(read(plain, weighted).weights, [1, 5])
    assert_array_equal(read(weighted, plain).weights, [5, 1])
    assert read(plain).weights is None


def test_a_weight_past_the_search_is_not_lost(arff, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_CHUNK_BYTES", 100)
    path = arff(["1,2"] * 600 + ["3,4,{5}"])
    with pytest.raises(Problems, match="has a weight") as caught:
        read(path)
    assert read(path, **caught.value.remedy).weights.sum() == 605
