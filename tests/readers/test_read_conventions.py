"""What people and other programs mean by codes, bands, gaps, totals and repeated names."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from input_helpers import predict, read, write
from numpy.testing import assert_array_equal

from wgc_mpi.errors import InputError, Problems
from wgc_mpi.readers import limits
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.reporting.preview import preview
from wgc_mpi.schema import SECOND_RULES


@pytest.fixture
def column(tmp_path):
    def save(cells, name="t"):
        return write(tmp_path / name, "g,y\n" + "".join(f'"{cell}",1\n' for cell in cells))

    return save


def test_a_code_is_the_same_with_a_point_in_every_format(tmp_path):
    paths = []
    for kind in ("int64", "float64", "float32"):
        frame = pd.DataFrame({"g": np.array([1, 10, 2], kind), "y": 1})
        paths += [tmp_path / f"{kind}.{ending}" for ending in ("csv", "parquet", "xlsx")]
        frame.to_csv(paths[-3], index=False)
        frame.to_parquet(paths[-2])
        frame.to_excel(paths[-1], index=False)
    want = np.tile(np.eye(3), (len(paths), 1))
    assert_array_equal(read(*paths, categorical=("g",)).X, want)
    for path in paths[0], paths[3]:
        assert_array_equal(predict(read(path, categorical=("g",)).schema, *paths).X, want)


def test_codes_that_may_differ_stay_apart_with_a_warning(column, capsys):
    result = read(column(["1", "1", "1.0", "1.1", "1.10", "02108", "2108"]), categorical=("g",))
    assert result.schema.columns[0].categories == ["02108", "1", "1.1", "1.10", "2108"]
    said = capsys.readouterr()
    assert "took '1.0' as '1'" in said.out and "are one number and are kept apart" in said.err


@pytest.mark.parametrize("other", ["Bonn.", "\N{FULLWIDTH LATIN CAPITAL LETTER B}onn"])
def test_levels_that_look_alike_get_a_warning(column, capsys, other):
    assert read(column(["Bonn", other])).schema.width == 2
    assert "look alike and are kept apart" in capsys.readouterr().err


def test_a_model_of_the_second_rules_keeps_its_codes(column):
    schema = replace(read(column([1, 2]), categorical=("g",)).schema, rules=SECOND_RULES)
    assert_array_equal(predict(schema, column(["1.0", "2"])).X, [[0, 0], [0, 1]])


def test_a_class_is_the_same_with_a_point(tmp_path):
    path = write(tmp_path / "t", "a,y\n0,1\n0,1\n0,1.0\n0,2\n")
    assert_array_equal(read(path, categorical=("y",)).y, [0, 0, 0, 1])
    assert_array_equal(read(path, categorical=("y",), exact_labels=True).y, [0, 0, 1, 2])


@pytest.mark.parametrize(
    "cells",
    [
        ["<25", "25-34", "65+"],
        ["<60", ">=60"],
        ["≤5", ">5", "unknown"],
        ["<$10,000", "$10,000 - $50,000", ">$50,000"],
        ["<18.5", ">30 kg"],
        ["<5%", ">5%"],
    ],
)
def test_bands_are_a_category(column, cells):
    assert read(column(cells * 3)).schema.columns[0].categories == sorted(cells)


@pytest.mark.parametrize(
    "cells",
    [
        ["0.07", "0.2", "<0.05"],
        ["<0.05", "<0.01", "0.07"],
        ["<5", "5", "6", "7"],
        ["0", "1", "2", "3+"],
        ["<1", "1", ">1"],
        ["1", "2", "3", "4", "3-4"],
        [*range(50), "50+"],
        ["<0.05"] * limits.SAMPLE_ROWS + ["0.07", "0.2", "0.3"],
    ],
)
def test_numbers_with_a_limit_are_no_category(column, cells):
    with pytest.raises(InputError, match=r"is not a number|has numbers and also '<0.05'"):
        read(column(cells * 3))


@pytest.mark.parametrize("mark", [".", ".a", ".z", "._", ".A", ".Z", " ", "#NULL!", "$sysmis"])
def test_marks_of_statistical_programs_are_gaps(tmp_path, mark):
    path = write(tmp_path / "t", f"a,w,y\n{mark},1,2\n3,{mark},4\n5,6,{mark}\n7,8,9\n")
    with pytest.raises(InputError, match="is missing"):
        read(path, weights="w")
    assert_array_equal(read(path, weights="w", missing="drop").y, [9])
    filled = read(path, weights="w", missing="mean")
    assert_array_equal(predict(filled.schema, path).X, [[7], [3], [5], [7]])
    words = read(write(path, f"a,y\n1,no\n2,{mark}\n3,yes\n"), missing="drop")
    assert_array_equal(predict(words.schema, path).y, [0, np.nan, 1])


@pytest.mark.parametrize("words", [[".c", ".h"], [".c", ".py"]])
def test_endings_of_file_names_are_no_gaps(tmp_path, words):
    path = write(tmp_path / "t", "g,y\n" + "".join(f"{word},{word}\n" for word in words * 2))
    result = read(path, target="y")
    assert result.schema.columns[0].categories == result.schema.labels == words
    assert_array_equal(predict(result.schema, path).y, [0, 1, 0, 1])


def test_info_tells_columns_of_one_name_apart(tmp_path, capsys):
    path = write(tmp_path / "t", "x,y,x\n1,0,\n2,1,red\n")
    problems = preview([path, path], ReadOptions(), read_all=True)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["1", "x", "number", "0", "1"] in rows and ["3", "x", "category", "2", "red"] in rows
    assert problems.remedy == {"drop": ("3",)}


@pytest.mark.parametrize(("dropped", "values"), [("1", [[5], [6]]), ("3", [[1], [2]])])
def test_later_files_use_the_same_one_of_two_namesakes(tmp_path, dropped, values):
    path = write(tmp_path / "t", "x,y,x\n1,0,5\n2,1,6\n")
    turned = write(tmp_path / "turned", "y,x,x\n0,1,5\n1,2,6\n")
    bare = write(tmp_path / "bare", "1,0,5\n2,1,6\n")
    typed = tmp_path / "typed"
    pq.write_table(pa.table([[1, 2], [0, 1], [5, 6]], names=["x", "y", "x"]), typed)
    result = read(path, turned, typed, drop=(dropped,), numeric=("x",))
    assert result.schema.feature_names() == ["x"]
    assert_array_equal(result.X, values * 3)
    assert_array_equal(predict(result.schema, path, turned, bare, typed).X, values * 4)


@pytest.mark.parametrize(("target", "dropped", "y"), [("b", "3", 2), ("3", "2", 3)])
def test_the_remedy_for_namesakes_spares_the_target(tmp_path, target, dropped, y):
    path = write(tmp_path / "t", "a,b,b,B\n1,2,3,4\n")
    with pytest.raises(Problems) as caught:
        read(path, target=target)
    assert caught.value.offers_remedy and caught.value.remedy == {"drop": (dropped,)}
    assert read(path, target=target, drop=(dropped,)).y == [y]


def test_no_command_guesses_which_namesake_a_model_needs(tmp_path):
    schema = read(write(tmp_path / "t", "x,y\n1,0\n")).schema
    with pytest.raises(Problems, match="all named 'x'") as caught:
        predict(schema, write(tmp_path / "u", "x,x\n1,2\n"))
    assert not caught.value.offers_remedy


NAMES = {"id": [f"u{n}" for n in range(12)], "year": [2020, 2021] * 6, "word": ["p", "q"] * 6}


@pytest.mark.parametrize(
    ("kind", "label", "ending"),
    [
        ("id", "Total", "csv"),
        ("id", "Grand total:", "xlsx"),
        ("id", "Total (all)", "csv"),
        ("year", "SUM", "xlsx"),
        ("year", "Sub-total", "csv"),
        ("word", "Totals", "csv"),
        ("word", "East Total", "xlsx"),
        ("word", "total", "parquet"),
    ],
)
def test_no_command_is_offered_that_keeps_a_total(tmp_path, capsys, kind, label, ending):
    frame = pd.DataFrame({"g": [*NAMES[kind], label], "a": [None, *range(12)], "y": range(13)})
    path, save = tmp_path / f"t.{ending}", "to_excel" if ending == "xlsx" else f"to_{ending}"
    getattr(frame, save)(path, index=False)
    with pytest.raises(Problems, match="a row of sums") as caught:
        read(path)
    assert not caught.value.offers_remedy
    capsys.readouterr()
    read(path, **caught.value.remedy)
    assert repr(label) in capsys.readouterr().err
    getattr(frame.replace(label, "Totally"), save)(path, index=False)
    with pytest.raises(Problems) as caught:
        read(path)
    assert caught.value.offers_remedy


def test_a_total_far_down_is_found_unless_its_row_is_dropped(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_CHUNK_BYTES", 500)
    path = write(tmp_path / "t", ";a;total\n" + "r;1;2\n" * 600 + "Total;;1200\n")
    read(path, target="total", missing="zero")
    assert "line 602: 'Total'" in capsys.readouterr().err
    read(path, target="total", missing="drop")
    assert not capsys.readouterr().err
