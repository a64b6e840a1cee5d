"""What a workbook says beyond its values: merged cells, totals and formulas."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from input_helpers import predict, read, write
from numpy.testing import assert_array_equal
from openpyxl.worksheet.table import Table

from wgc_mpi.errors import InputError, Problems

SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def workbook(tmp_path):
    def save(rows, merges=(), table=None):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for area in merges:
            book.active.merge_cells(area)
        if table:
            book.active.add_table(Table(displayName="T", ref=table, totalsRowCount=1))
        book.save(path := tmp_path / "book.xlsx")
        return path

    return save


def edit(path, part, pattern, *replacements):
    """Each match in a part of the workbook gets the next replacement, or the last."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    left = list(replacements)
    parts[part], count = re.subn(
        pattern, lambda _: left.pop(0) if left[1:] else left[0], parts[part]
    )
    assert count
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


def store_results(path, *values):
    return edit(path, SHEET, r"<v ?/>|<v></v>", *(f"<v>{value}</v>" for value in values))


def test_the_merged_index_of_pandas_holds_for_its_rows(tmp_path):
    frame = pd.DataFrame({"g": list("aaabbc"), "h": list("ppqqqp"), "x": range(6), "y": range(6)})
    frame.set_index(["g", "h", "x"]).to_excel(path := tmp_path / "t.xlsx")
    want = read(write(tmp_path / "t.csv", frame.to_csv(index=False)))
    assert_array_equal(read(path).X, want.X)
    assert_array_equal(predict(want.schema, path).X, want.X)


def test_merged_cells_across_and_in_blocks_below_a_merged_title(workbook):
    rows = [["Sales"], ["a", "b", "y"], [1, None, 5], [2, None, 6], [None, None, 7], [3, 4, 8]]
    result = read(workbook(rows, ["A1:C1", "A3:B3", "A4:B5"]))
    assert result.schema.feature_names() == ["a", "b"]
    assert_array_equal(result.X, [[1, 1], [2, 2], [2, 2], [3, 4]])


def test_a_row_that_is_merged_in_every_column_counts_once(workbook):
    rows = [["a", "y"], [], [1, 2], [], [3, 4]]
    assert_array_equal(read(workbook(rows, ["A1:A2", "B1:B2", "A3:A4", "B3:B4"])).y, [2, 4])


@pytest.mark.parametrize(
    ("upper", "lower", "names"),
    [
        (["in", "out"], ["a", "b", "a", "c"], ["in_a", "b", "out_a", "c"]),
        ([2023, 2024], ["a", "b", "a", "b"], ["2023_a", "2023_b", "2024_a", "2024_b"]),
        (["in", "out"], [2023, 2024, 2023, 2024], ["in_2023", "in_2024", "out_2023", "out_2024"]),
    ],
)
def test_a_header_of_two_rows_gives_one_name_for_each_column(workbook, upper, lower, names):
    rows = [[upper[0], None, upper[1], None, "y"], lower, [1, 2, 3, 4, 5], [6, 7, 8, 9, 0]]
    result = read(workbook(rows, ["A1:B1", "C1:D1", "E1:E2"]))
    assert result.schema.feature_names() == names
    assert_array_equal(result.y, [5, 0])


def test_one_name_above_two_columns_is_refused(workbook):
    with pytest.raises(InputError, match="columns 1, 2 are all named 'size'"):
        read(workbook([["size", None, "y"], [1, 2, 3], [4, 5, 6]], ["A1:B1"]))


@pytest.mark.parametrize("last", [[3, 7], ["Total", "=SUBTOTAL(101,T[y])"], [None, 4]])
def test_the_totals_row_of_a_table_is_left_out(workbook, last, capsys):
    result = read(workbook([["a", "y"], [1, 3], [2, 4], last], table="A1:B4"), missing="mean")
    assert_array_equal(np.c_[result.X, result.y], [[1, 3], [2, 4]])
    assert "left out the totals in row 4" in capsys.readouterr().out


def test_rows_that_sum_their_own_column_are_left_out(workbook):
    rows = [["a", "y"], [1, 3], [2, 4], [9, "=SUM(B2:B3)"], [5, "=SUM(A2:A3)"]]
    assert_array_equal(read(store_results(workbook(rows), 7, 3)).X, [[1], [2], [5]])


@pytest.mark.parametrize("name", ["AVERAGE", "MAX", "_xlfn.STDEV.S"])
def test_so_are_rows_of_other_statistics_unless_one_fills_a_gap(workbook, name):
    rows = [["g", "a", "y"], ["p", 1, 3], ["q", 3, 5], ["p", f"={name}(B2:B3)", 6]]
    rows += [["All", f"={name}(B2:B4)", f"={name}(C$2:C$4)"]]
    assert_array_equal(read(store_results(workbook(rows), 2, 2, 4)).y, [3, 5, 6])


FORMULAS = [["a", "b", "y"], [0, "=A2^2", 1], [2, "=A3^2", 5]]


@pytest.mark.parametrize("stored", ["", 0])
def test_uncalculated_formulas_are_refused_where_they_are_used(workbook, stored):
    schema = read(store_results(workbook(FORMULAS), 0, 4)).schema
    path = store_results(workbook(FORMULAS), stored)
    with pytest.raises(Problems, match=r"column 'b': formulas .* B3 were never calculated"):
        read(path, missing="mean")
    with pytest.raises(Problems, match="never calculated"):
        predict(schema, path)
    assert_array_equal(read(path, drop=("b",)).X, [[0], [2]])


def test_calculated_zeros_are_read(workbook):
    assert_array_equal(read(store_results(workbook(FORMULAS), 0, 4)).X[:, 1], [0, 4])
    path = edit(store_results(workbook(FORMULAS), 0), "xl/workbook.xml", 'fullCalcOnLoad="1"', "")
    assert_array_equal(read(path).X[:, 1], [0, 0])


def test_formulas_matter_only_from_the_header_on(workbook):
    assert_array_equal(read(workbook([["=TODAY()"], ["a", "y"], [1, 2]])).X, [[1]])
    with pytest.raises(InputError, match="never calculated"):
        read(workbook([["a", "y"], ["=1+1", "=2+2"]]))


def test_strict_ooxml_is_named(workbook):
    usual, strict = (
        "schemas.openxmlformats.org/spreadsheetml/2006",
        "purl.oclc.org/ooxml/spreadsheetml",
    )
    with pytest.raises(InputError, match=r"is a Strict Open XML .* save it as"):
        read(edit(workbook(FORMULAS), "xl/workbook.xml", usual, strict))
