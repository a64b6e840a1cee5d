"""What is not read is named, with a way to convert it."""

import gzip
import shutil
import sqlite3
import zipfile
from contextlib import closing
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from input_helpers import predict, read, write
from scipy.io import netcdf_file

from wgc_mpi.errors import InputError

FRAME = pd.DataFrame({"a": [1.5, 2, 3], "y": [0, 1, 1]})


def save_sqlite(path):
    with closing(sqlite3.connect(path)) as database:
        FRAME.to_sql("t", database)


def save_zip(*members):
    def save(path):
        with zipfile.ZipFile(path, "w") as archive:
            for member in members:
                archive.writestr(member, "<x/>")

    return save


def begin(start):
    return partial(write, content=start + bytes(600))


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (partial(FRAME.to_stata, version=114), "a Stata file.*read_stata"),
        (partial(FRAME.to_stata, version=114, byteorder=">"), "a Stata file"),
        (partial(FRAME.to_stata, version=118), "a Stata file"),
        (begin(bytes(12) + bytes.fromhex("c2ea8160b31411cfbd920800")), "a SAS dataset.*read_sas"),
        (begin(b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!"), "a SAS transport file"),
        (begin(b"HEADER RECORD*******LIBV8   HEADER RECORD!!!!!!!"), "a SAS transport file"),
        (begin(b"$FL2@(#) IBM SPSS STATISTICS"), "an SPSS file.*read_sav"),
        (begin(b"$FL3@(#) IBM SPSS STATISTICS"), "an SPSS file"),
        (begin((b"0" * 80 + b"\r\n") * 5 + b"0" * 56 + b"SPSSPORTA8/"), "an SPSS portable file"),
        (begin(gzip.compress(b"X\n\0\0\0\3\0\4\3\1" + bytes(9))), "an R data file"),
        (begin(gzip.compress(b"RDX3\nX\n\0\0\0\3")), "an R data file"),
        (lambda path: netcdf_file(path, "w").close(), "a classic netCDF file.*nccopy"),
        (FRAME.to_orc, "an ORC file"),
        (begin(b"Obj\1\4\x14avro.codec"), "an Avro file"),
        (save_sqlite, "an SQLite database"),
        (begin(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"), r"an old \(.xls\)"),
        (save_zip("[Content_Types].xml", "xl/workbook.bin"), r"a binary Excel workbook"),
        (save_zip("content.xml", "mimetype"), "an OpenDocument file"),
    ],
)
def test_a_foreign_format_is_named(tmp_path, save, message):
    save(path := tmp_path / "data")
    for source in (path, tmp_path):
        with pytest.raises(InputError, match=f"data is {message}"):
            read(source)


@pytest.mark.parametrize("name", ["ORC", "CDF", "Obj", "PARENT", "X", "A", "RDX2", "SPSSPORT"])
def test_a_header_is_no_signature(tmp_path, name):
    path = write(tmp_path / "t", f"{name}\ty\n2\t0\n3\t1\n")
    assert read(path).schema.feature_names() == [name]


@pytest.mark.parametrize(
    ("kind", "log"),
    [
        ("Delta Lake", "_delta_log/00000000000000000000.json"),
        ("Hudi", ".hoodie/hoodie.properties"),
        ("Iceberg", "metadata/v1.metadata.json"),
        ("Iceberg", "metadata/00001-5e0f.gz.metadata.json"),
    ],
)
def test_a_lake_is_refused_however_it_is_reached(tmp_path, monkeypatch, kind, log):
    lake, folder = tmp_path / "lake", tmp_path / "lake" / "data" / "p=x"
    for made in (folder, (lake / log).parent, tmp_path / "links"):
        made.mkdir(parents=True)
    write(lake / log, "{}")
    parts = [write(folder / f"{number}.parquet", FRAME.to_parquet()) for number in range(2)]
    (tmp_path / "links" / "part").symlink_to(parts[0])
    (tmp_path / "shortcut").symlink_to(folder)
    packed = shutil.make_archive(tmp_path / "packed", "zip", tmp_path, "lake")
    own = write(tmp_path / "own", FRAME.to_parquet())
    schema = read(own).schema
    monkeypatch.chdir(folder)
    sources = [lake, folder, Path(), Path("0.parquet"), tmp_path / "links", tmp_path / "shortcut"]
    for paths in ([own, *parts], [packed], *([source] for source in sources)):
        for use in (read, partial(predict, schema)):
            with pytest.raises(InputError, match=f"holds a table of {kind}.*export"):
                use(*paths)
    assert len(read(write(lake / "export.csv", FRAME.to_csv(index=False))).y) == 3
    assert len(read(Path("../../../own")).y) == 3


def test_other_metadata_is_no_lake(tmp_path):
    (tmp_path / "metadata").mkdir()
    write(tmp_path / "metadata" / "survey.metadata.json", "{}")
    assert len(read(write(tmp_path / "t", FRAME.to_parquet())).y) == 3
