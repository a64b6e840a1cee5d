"""Text tables and Parquet: columns, categories, gaps and messages."""

import decimal
import gzip

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from input_helpers import read, write
from numpy.testing import assert_array_equal

from wgc_mpi.errors import InputError
from wgc_mpi.readers import limits


@pytest.fixture
def table(tmp_path):
    return lambda content, **options: read(write(tmp_path / "t.csv", content), **options)


@pytest.mark.parametrize(
    "content",
    [
        "sep=;\na;b;y\n1,5;2;0\n3;-4;1\n",
        "# a,b,y\n1.5,2,0\n# a note\n3,-4,1\n",
        "# a b y\n1.5 2 0\n3 -4 1\n",
        "a b y\n1,5 2,0 0\n3,0 -4,0 1\n",
        "Report,,\nMade:,today,\n,,\na,b,y\n1.5,2,0\n3,-4,1\n",
        "a,b,y,\n1.5,2,0,\n3,-4,1,\n",
        "a,b,y\n1.5,2,0,\n3,-4,1,\n",
        ",a,b,y\n0,1.5,2,0\n1,3,-4,1\n",
        '"a" "b" "y"\n"1" 1.5 2 0\n"2" 3 -4 1\n',
        "a,b,y\n0.15D+01,+2,0\n3,\N{MINUS SIGN}4,1\n\x1a",
    ],
)
def test_forms_that_programs_write(table, content):
    result = table(content)
    assert result.schema.feature_names() == ["a", "b"]
    assert_array_equal(result.X, [[1.5, 2], [3, -4]])
    assert_array_equal(result.y, [0, 1])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,y\n1,0\n\n\n2x,1\n3,1\n", {}, "line 5, column 'a': '2x' is not a number"),
        ('c,a,y\n"p\nq",1,0\np,,1\n', {}, "line 4, column 'a'.*--missing"),
        ("c,y\np,0\nNA,1\n", {}, "line 3, column 'c'.*--missing"),
        ("a,y\n1,0\n2,\n", {}, "line 3, column 'y': the target is missing"),
        ("a,y\n1,0\ninf,1\n", {}, "line 3, column 'a': the value is infinite"),
        ("a,y\n5 kg,0\n6 kg,1\n", {}, "'5 kg' is not a number"),
        ("a,b,y\n1,2,0\n1,0\n1,2,0\n", {}, "line 3: 2 cells"),
        ("a,y,\n1,0,\n1,0,\n1,0,7,8\n", {}, "line 4: 4 cells"),
        ('a,y,c\n1,0,p\n2,1,"q\n3,0,p\n', {}, "line 3: a quote is not closed"),
        ("a;y\n1,234;0\n5,678;1\n", {}, "line 2, column 'a': '1,234'.*--decimal"),
        ("a;y\n1,5;0\n2,5;0\n5.678;1\n", {}, "line 4.*--decimal"),
        ("1,x,3\n4,5,6\n7,8,9\n", {"target": "1"}, "--header"),
        ("a,b\n1,2\n", {}, "--target; found 'a', 'b'"),
        ("a,b\n1,2\n", {"target": "c"}, "no column 'c'"),
        ("a,a,y\n1,2,3\n", {}, "columns 1, 2 are all named 'a'"),
        ("a,y\n", {}, "no rows"),
        ("\n \n", {}, "is empty"),
        ("a,y\n1,0\n", {"index_base": 1}, "--index-base does not apply"),
        ("a,y\n1,0\n", {"classes": ("0", "7")}, "--classes names '7'"),
        ("a,y\n1,0\n", {"drop": ("y",), "target": "y"}, "also in --drop"),
        ("a,w,y\n1,-1,0\n", {"weights": "w"}, "line 2: the weight is -1"),
        ("a,y\n0.5,0\n", {"dtype": "uint8"}, "0.5 does not fit in uint8"),
        ("a,y\n1e60,0\n", {"dtype": "float32"}, "does not fit in float32"),
        ("id,y\n" + "".join(f"u{i},0\n" for i in range(30)), {}, "'id' looks like an ID"),
        (gzip.compress(b"a,y\n1,0\n" * 50, mtime=0)[:-9], {}, "truncated or corrupt"),
        (b"a,y\n\xe9,0\n", {"encoding": "utf-8"}, "line 2: .*--encoding"),
        ("c,y\né,0\né,1\n".encode() + b"\xff,0\n", {}, "line 4: .*not valid utf-8"),
        (bytes(range(1, 256)), {}, "neither text"),
    ],
)
def test_a_message_names_the_place_and_the_cause(table, content, options, message):
    with pytest.raises(InputError, match=message):
        table(content, **options)


@pytest.mark.parametrize("rows_between", [1, 1000])
def test_labels_that_are_one_number_get_a_notice(table, capsys, monkeypatch, rows_between):
    monkeypatch.setattr(limits, "TEXT_CHUNK_BYTES", 1000)
    content = "a,y\n0,1.10\n" + "1,2\n" * rows_between + "2,1.1\n"
    assert table(content).schema.labels == ["1.10", "2"]
    assert "'1.10' and '1.1' as the same number; --categorical 'y'" in capsys.readouterr().out
    assert table(content, categorical=("y",)).schema.labels == ["1.1", "1.10", "2"]
    assert table(content.replace("1.10", "1.1")).schema.labels == ["1.1", "2"]
    assert "same number" not in capsys.readouterr().out


def test_a_bad_cell_far_down_has_its_true_line(table, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_CHUNK_BYTES", 1000)
    with pytest.raises(InputError, match="line 2003, column 'a'"):
        table("title\r\na,y\r\n" + "1,0\r\n\r\n" * 1000 + "oops,1\r\n")


def test_a_line_past_the_limit_is_refused(table, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 100)
    with pytest.raises(InputError, match="line 1: the line is longer"):
        table("1," * 100)


def test_thousands_separators_need_a_known_decimal_mark(table):
    assert_array_equal(table("a;y\n1.234,5;0\n2.000;1\n").X, [[1234.5], [2000]])
    assert_array_equal(table("a;y\n2.000;1\n", decimal=",").X, [[2000]])


def test_a_point_far_down_among_semicolons_is_not_guessed(table):
    content = "a;y\n" + "999;1\n" * limits.SAMPLE_ROWS + "1.199;0\n"
    with pytest.raises(InputError, match=r"'1\.199'.*--decimal"):
        table(content)
    assert table(content, decimal=",").X[-1, 0] == 1199


def test_years_as_column_names(table):
    content = "kind,2019,2020,2021\na,0.5,3,1.5\nb,0.25,4,2.5\n"
    assert_array_equal(table(content, target="2021").y, [1.5, 2.5])
    with pytest.raises(InputError, match="--header yes"):
        table(content, target="4")


def test_a_row_of_sums_gets_a_warning(table, capsys):
    table("c,a,y\np,1,2\np,2,3\nTotal,3,5\n")
    assert "a row of sums" in capsys.readouterr().err


def test_categories_weights_and_word_labels(table, capsys):
    content = "c,a,w,n,y\nred,1,2,7,yes\nblue,2,0,8,no\nred,3,1,7,maybe\n"
    result = table(content, weights="W", categorical=("4",), classes=("yes", "no"))
    assert result.schema.feature_names() == ["c=blue", "c=red", "a", "n=7", "n=8"]
    assert result.schema.labels == ["no", "yes"]
    assert_array_equal(result.X, [[0, 1, 1, 1, 0], [1, 0, 2, 0, 1]])
    assert_array_equal(result.y, [1, 0])
    assert_array_equal(result.weights, [2, 0])
    assert "one-hot encoded: c (2 values)" in capsys.readouterr().out


def test_many_categories_become_sparse(table):
    codes = np.arange(900) % 300
    result = table("c,a,y\n" + "".join(f"k{code:03},{code},0\n" for code in codes))
    assert result.schema.sparse
    assert_array_equal(result.X, np.column_stack([np.eye(300)[codes], codes]))


@pytest.mark.parametrize(
    ("policy", "expected"), [("drop", [1, 5]), ("mean", [1, 3, 5]), ("zero", [1, 0, 5])]
)
def test_missing_policies(table, policy, expected):
    assert_array_equal(table("a,y\n1,0\nNA,1\n5,1\n9,\n", missing=policy).X[:, 0], expected)


def test_numeric_labels_keep_their_spelling_up_to_a_limit(table):
    assert table("a,y\n1,+10\n2,9.0\n3,10\n").schema.labels == ["9.0", "+10"]
    assert table("a,y\n" + "".join(f"1,{i}\n" for i in range(1001))).schema.labels is None


def test_files_are_matched_by_column_name(tmp_path):
    first = write(tmp_path / "first", "a,b,y\n1,2,0\n")
    pq.write_table(pa.table({"Y": [1], "b": [4], "a": [3]}), tmp_path / "second")
    assert_array_equal(read(first, tmp_path / "second").X, [[1, 2], [3, 4]])
    with pytest.raises(InputError, match="no column 'b'"):
        read(first, write(tmp_path / "third", "a,y\n1,0\n"))


def test_a_later_file_may_widen_the_type(tmp_path):
    pq.write_table(pa.table({"a": np.uint8([3]), "y": [1]}), tmp_path / "first")
    result = read(tmp_path / "first", write(tmp_path / "second", "a,y\n0.1,0\n"))
    assert result.X.tolist() == [[3], [0.1]]


def test_labels_from_another_file(table, tmp_path):
    labels = write(tmp_path / "labels", "label\ncat\n\ndog\n")
    assert_array_equal(table("1,2\n3,4\n", labels=(labels,)).y, [0, 1])
    with pytest.raises(InputError, match=r"3 rows, but .* 2 values"):
        table("1,2\n3,4\n5,6\n", labels=(labels,))


@pytest.mark.parametrize("group_rows", [3, 1000])
def test_parquet_keeps_its_types(tmp_path, monkeypatch, group_rows):
    monkeypatch.setattr(limits, "PIECE_BYTES", 400)
    a = np.random.default_rng(0).normal(size=100).astype(np.float32)
    signs = pa.array(np.where(a > 0, "up", "down")).dictionary_encode()
    columns = {"a": a, "big": a > 1, "sign": signs, "y": a > 0, "__index_level_0__": range(100)}
    pq.write_table(pa.table(columns), tmp_path / "t", row_group_size=group_rows)
    result = read(tmp_path / "t")
    assert (result.schema.dtype, result.schema.labels) == ("float32", ["False", "True"])
    assert_array_equal(result.X, np.column_stack([a, a > 1, a <= 0, a > 0]))


def test_parquet_decimals_nulls_lists_and_damage(tmp_path):
    path = tmp_path / "t"
    prices = [decimal.Decimal("0.10"), None]
    pq.write_table(pa.table({"price": prices, "tags": [[1], [2, 3]], "y": [0, 1]}), path)
    assert_array_equal(read(path, drop=("tags",), missing="zero").X, [[0.1], [0]])
    with pytest.raises(InputError, match="'tags' has the type list"):
        read(path)
    with pytest.raises(InputError, match="row 2, column 'price'"):
        read(path, drop=("tags",))
    with pytest.raises(InputError, match="truncated or corrupt"):
        read(write(path, path.read_bytes()[:-20]))


def test_text_columns_without_any_level_are_no_features(tmp_path):
    path = write(tmp_path / "a.csv", "note,y\n,1\n,2\n,3\n")
    with pytest.raises(InputError, match="no feature: every value of 'note' is missing"):
        read(path, target="y", categorical=("note",), missing="zero")
