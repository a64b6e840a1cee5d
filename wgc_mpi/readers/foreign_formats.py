"""Formats that are not read: how to recognise each, and how to convert it."""

import re
from collections.abc import Collection

_OPEN_DOCUMENT = "an OpenDocument file; save the sheet as .xlsx or CSV"


def _via(what: str, table: str) -> str:
    return f"{what}; convert it in Python with {table}.to_parquet(...)"


# Each pattern is for a file's first bytes, and is long enough that no table of text begins so.
_SIGNATURES = {
    # Before Stata 13, a file began with its release, its byte order and the number 1.
    _via("a Stata file", "pandas.read_stata(path)"): rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01",
    _via("a SAS dataset", "pandas.read_sas(path, encoding='infer')"): (
        rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf"
    ),
    "a SAS catalog, which holds formats and no rows": rb"\0{12}\xc2\xea\x81\x63\xb3\x14\x11\xcf",
    _via("a SAS transport file", "pyreadstat.read_xport(path)[0]"): rb"HEADER RECORD\*{7}LIB",
    "a SAS CPORT file; restore it with PROC CIMPORT and export it as CSV": rb"\*\*COMPRESSED\*\* ",
    _via("an SPSS file", "pyreadstat.read_sav(path)[0]"): rb"\$FL[23]@\(#\)",
    _via("an SPSS portable file", "pyreadstat.read_por(path)[0]"): (
        rb".{40}ASCII SPSS PORT FILE|.{456,472}SPSSPORT[A-Z]\d"
    ),
    "an R data file (.rds or .RData); load it in R and save the table with write.csv": (
        rb"RD[ABX][23]\r?\n[ABX]\r?\n|X\n\0\0\0[\2\3]\0|A\r?\n[23]\r?\n\d{6}\r?\n1(31840|97888)\r?\n"
    ),
    "a classic netCDF file (netCDF-3); convert it with `nccopy -k nc4 old.nc new.nc`": (
        rb"CDF[\1\2\5]"
    ),
    "an HDF4 file; convert it with h4toh5": rb"\x0e\x03\x13\x01",
    _via("an ORC file", "pandas.read_orc(path)"): rb"ORC(?=.{0,32}[\0-\x08])",
    _via("an Avro file", "pandas.DataFrame(fastavro.reader(open(path, 'rb')))"): rb"Obj\x01",
    _via("an SQLite database", "pandas.read_sql('select * from NAME', sqlite3.connect(path))"): (
        rb"SQLite format 3\0"
    ),
    "a DuckDB database; export a table with COPY NAME TO 'table.parquet'": rb".{8}DUCK.\0\0\0",
    "an encrypted Parquet file; save it without encryption": rb"PARE.{0,32}[\0-\x08]",
    "an old (.xls) or locked Excel workbook; save the sheet as .xlsx or CSV": rb"\xd0\xcf\x11\xe0",
    _OPEN_DOCUMENT: rb"PK.{28}mimetypeapplication/vnd",
    "a Python pickle, which is never loaded; save it as .npz or Parquet": rb"\x80[\x02-\x05]",
    "Feather of version 1; save it again": rb"FEA1\0",
    "a tar archive; unpack it first": rb".{257}ustar[\x00 ]",
    "a 7z, RAR or LZ4 archive; unpack it first": rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07|\x04\x22M\x18",
}
_ZIP_MEMBERS = {
    "a binary Excel workbook (.xlsb); save the sheet as .xlsx or CSV": {"xl/workbook.bin"},
    _OPEN_DOCUMENT: {"mimetype", "content.xml"},
}


def describe_foreign(start: bytes, zip_members: Collection[str]) -> str | None:
    """Say what a file is and how to convert it, if its format is one that is not read."""
    found = [what for what, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL)]
    found += [what for what, members in _ZIP_MEMBERS.items() if members.issubset(zip_members)]
    return found[0] if found else None
