"""Tables in folders, archives, workbooks, ARFF, Arrow's own files and pipes."""

import datetime as dt
import os
import shutil
import threading
import zipfile
from unittest import mock

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pytest
from input_helpers import predict, read, write
from numpy.testing import assert_array_equal
from scipy.io import arff

from wgc_mpi.errors import InputError
from wgc_mpi.readers import limits

FRAME = pd.DataFrame({"a": [1.5, 2, 3, 4], "shade": ["red", "pale, blue"] * 2, "y": [0, 1, 1, 0]})
X = [[1.5, 0, 1], [2, 1, 0], [3, 0, 1], [4, 1, 0]]


def save_arrow(path, new, **options):
    table = pa.table(FRAME)
    with new(str(path), table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, 3)


def save_zip(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/2.parquet", FRAME[2:].to_parquet())
        archive.writestr("data/1.csv", FRAME[:2].to_csv(index=False))
        archive.writestr("data/0.csv", FRAME[:0].to_csv(index=False))
        archive.writestr("README.md", "Four invented rows.")
        archive.writestr("__MACOSX/data/._1.csv", b"\0\5\x16\7")


def save_workbook(path):
    with path.open("wb") as file:
        FRAME.to_excel(file, index=False, startrow=2, engine="openpyxl")


ARFF = """% Four invented rows
@RELATION 'a shop'
@attribute a real
@attribute 'shade' {red, 'pale, blue'}
@attribute y numeric
@data
1.5,red,0
% a remark
2, 'pale, blue', 1 % another
{0 3, 2 1}
{0 4,1 "pale, blue"}
"""
SAVERS = {
    "feather": lambda path: save_arrow(path, pa.ipc.new_file, compression="lz4"),
    "stream": lambda path: save_arrow(path, pa.ipc.new_stream),
    "zip": save_zip,
    "xlsx": save_workbook,
    "arff": lambda path: write(path, ARFF),
    "spaced arff": lambda path: write(
        path,
        ARFF.split("@data")[0]
        + "@data\n"
        + FRAME.to_csv(sep="\t", quoting=2, header=False, index=False),
    ),
    "single quotes": lambda path: FRAME.to_csv(path, index=False, quotechar="'", quoting=2),
}


@pytest.mark.parametrize("form", SAVERS)
def test_each_gives_the_same_table(tmp_path, form):
    SAVERS[form](path := tmp_path / "data")
    result = read(path)
    assert result.schema.feature_names() == ["a", "shade=pale, blue", "shade=red"]
    for rows in (result, predict(result.schema, path)):
        assert_array_equal(rows.X, X)
        assert_array_equal(rows.y, FRAME["y"])


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("form", ["feather", "stream", "zip", "xlsx"])
def test_a_truncated_one_is_an_input_error(tmp_path, form, share):
    SAVERS[form](path := tmp_path / "data")
    with pytest.raises(InputError, match="data is truncated or corrupt"):
        read(write(path, path.read_bytes()[: int(share * path.stat().st_size)]))


@pytest.mark.parametrize("form", [*SAVERS, "csv"])
def test_a_pipe(tmp_path, form):
    SAVERS.get(form, lambda path: FRAME.to_csv(path, index=False))(path := tmp_path / "data")
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[path.read_bytes()], daemon=True).start()
    assert_array_equal(read(pipe).X, X)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_partitioned_folders_keep_their_columns(tmp_path, form):
    keys = {"region": ["north east", "north east", "west", None], "year": [2023, 2024, 2024, 2024]}
    table, folder = pa.table(FRAME.assign(**keys)), tmp_path / "rate=0.1" / "sales"
    options = {"format": form, "partitioning": list(keys), "partitioning_flavor": "hive"}
    pyarrow.dataset.write_dataset(table, folder, **options)
    parts = sorted(folder.rglob("part-*"))
    for name in ("_SUCCESS", ".part-0.crc", "region=west/_temporary/part-9", "region=west/empty"):
        (folder / name).parent.mkdir(exist_ok=True)
        write(folder / name, "" if name.endswith("empty") else "\0\1")
    with zipfile.ZipFile(tmp_path / "sales.zip", "w") as archive:
        for part in parts:
            archive.write(part, part.relative_to(folder))
    expected = np.column_stack([X, [1, 1, 0, 0], [0, 0, 1, 0], keys["year"]])[[3, 0, 1, 2]]
    for paths in ([folder], parts, [tmp_path / "sales.zip"]):
        result = read(*paths, missing="zero")
        assert result.schema.feature_names()[3:] == ["region=north east", "region=west", "year"]
        assert_array_equal(result.X, expected)
        assert_array_equal(predict(result.schema, parts[-1]).X, expected[-1:])
    assert read(parts[1]).schema.width == 2
    assert read(folder, missing="zero", target="region").schema.labels == ["north east", "west"]


def test_a_folder_whose_log_says_what_counts_is_refused(tmp_path):
    FRAME.to_parquet(tmp_path / "part-0.parquet")
    (tmp_path / "_delta_log").mkdir()
    for path in (tmp_path, shutil.make_archive(tmp_path / "_packed", "zip", tmp_path)):
        with pytest.raises(InputError, match="Delta Lake"):
            read(path)


def test_parts_without_rows_add_nothing(tmp_path):
    rows = write(tmp_path / "rows", FRAME.to_csv(index=False))
    header = write(tmp_path / "header", "a,shade,y\n")
    FRAME[:0].to_parquet(none := tmp_path / "none")
    result = read(none, header, rows, header, none)
    assert_array_equal(result.X, X)
    assert_array_equal(predict(result.schema, header, rows, none).X, X)
    with pytest.raises(InputError, match="no rows"):
        read(header, none)


def test_what_is_unpacked_has_limits(tmp_path, monkeypatch):
    with zipfile.ZipFile(path := tmp_path / "data", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("../../long.csv", "1," * 2000)
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 1000)
    with pytest.raises(InputError, match=r"long\.csv, line 1: the line is longer"):
        read(path)
    no_room = mock.patch("shutil.disk_usage", return_value=mock.Mock(free=3999))
    with no_room, pytest.raises(InputError, match="no room on disk to unpack"):
        read(path)
    save_workbook(path)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 1000)
    with pytest.raises(InputError, match="past the limit"):
        read(path)


def test_a_workbooks_sheets_types_and_rows(tmp_path, capsys):
    book = openpyxl.Workbook()
    book.active.append(["A note"])
    sheet = book.create_sheet("Claims")
    sheet.append(["zip", "at", "wait", "flag", "y"])
    for day, code in enumerate([2108, 30301], 2):
        sheet.append([code, dt.datetime(1970, 1, day, 6), dt.timedelta(day, 5), day == 2, day])
        sheet.cell(day, 1).number_format = "00000"
    book.save(path := tmp_path / "data")
    result = read(path, sheet="claims")
    assert result.schema.feature_names()[:2] == ["zip=02108", "zip=30301"]
    assert_array_equal(result.X, [[1, 0, 1.25, 172805, 0, 1], [0, 1, 2.25, 259205, 1, 0]])
    with pytest.raises(InputError, match="no sheet 'other'; it has 'Sheet', 'Claims'"):
        read(path, sheet="other")
    sheet["E3"] = None
    book.save(path)
    with pytest.raises(InputError, match="row 3, column 'y': the target is missing"):
        read(path)
    assert "took the sheet 'Claims' of 'Sheet', 'Claims'" in capsys.readouterr().out


def test_a_workbooks_numbers_stay_numbers_beside_text_with_commas(tmp_path):
    frame = pd.DataFrame({"a": [1.234, 2.512], "price": ["1,50 €", "2,25 €"], "y": [0, 1]})
    frame.to_excel(tmp_path / "t.xlsx", index=False, startcol=2, startrow=2)
    for options in ({}, {"decimal": ","}):
        assert_array_equal(read(tmp_path / "t.xlsx", **options).X, [[1.234, 1.5], [2.512, 2.25]])


def test_arff_declares_its_kinds_as_scipy_reads_them(tmp_path):
    path = write(
        tmp_path / "data",
        '@relation r\n@attribute n numeric\n@attribute at date "dd/MM/yyyy"\n'
        "@attribute k {1,2,NA}\n@attribute class {1,2,3}\n@data\n"
        "?,01/02/1970,1,3\n007,02/01/1970,NA,1\n1.5,03/01/1970,?,2\n",
    )
    result, (peer, _) = read(path, missing="zero"), arff.loadarff(path)
    assert_array_equal(result.X[:, 0], np.nan_to_num(peer["n"]))
    assert_array_equal(result.X[:, 1], peer["at"].astype("M8[D]").astype(int))
    assert_array_equal(result.X[:, 2:], [[1, 0], [0, 1], [0, 0]])
    assert result.schema.labels_are_words and result.schema.labels == ["1", "2", "3"]
    with pytest.raises(InputError, match="line 10: 3 cells"):
        read(write(path, path.read_text() + "1,2,3\n"), missing="zero")


def test_apostrophes_are_no_quotes(tmp_path):
    path = write(tmp_path / "t", "era,who,y\n'80s,O'Neil,0\n'90s,\"'Al'\",1\n")
    assert read(path).schema.feature_names() == ["era='80s", "era='90s", "who='Al'", "who=O'Neil"]
    path = write(path, "'who';'y'\n'O''Neil; Jr';0\n'd\\'Arc';1\n'5\" disk';1\n")
    assert read(path).schema.columns[0].categories == ['5" disk', "O'Neil; Jr", "d'Arc"]


@pytest.mark.parametrize("options", [{}, {"features": "df/block0_values", "target": "df/axis1"}])
def test_a_pandas_hdf5_file_is_refused_as_such(tmp_path, options):
    with h5py.File(path := tmp_path / "data", "w") as file:
        file["df/block0_values"], file["df/block1_values"] = np.ones((4, 2)), np.ones((4, 1), int)
        file["df/axis1"] = np.arange(4)
        file["df"].attrs.update(pandas_type=np.bytes_("frame"), nblocks=2)
    with pytest.raises(InputError, match="written by pandas"):
        read(path, **options)


@pytest.mark.parametrize(
    ("typed", "kept"),
    [
        (("2-4",), ["id", "x-1", "b[1]"]),
        (("x1:X3",), ["id", "x-1", "b[1]"]),
        (("x*",), ["id", "b[1]"]),
        (("x-1", "b[1]", "?d"), ["x1", "x2", "x3"]),
        (("2:8",), ["id"]),
    ],
)
def test_ranges_and_patterns_spare_the_target_and_the_weights(tmp_path, typed, kept):
    path = write(tmp_path / "t", "id,x1,x2,x3,xw,x-1,y,b[1]\n1,2,3,4,5,6,7,8\n")
    turned = write(tmp_path / "u", "b[1],y,x-1,xw,x3,x2,x1,id\n8,7,6,5,4,3,2,1\n")
    result = read(path, turned, drop=typed, weights="xw")
    assert result.schema.feature_names() == kept
    assert_array_equal(result.X[0], result.X[1])
    levels = read(path, categorical=typed, weights="xw").schema
    assert [c.name for c in levels.columns if c.categories is None] == kept
    with pytest.raises(InputError, match=r"no column 'z\*' for --drop"):
        read(path, drop=("z*",))
