"""The formats, and how to tell them apart by content.

A reader is imported only when its format turns up, with the libraries that it needs.
"""

from __future__ import annotations

import io
import re
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from wgc_mpi.errors import InputError
from wgc_mpi.readers.files import first_bytes


class Format(NamedTuple):
    opener: str  # in `formats`: a function from a `Request` to a `Reader` or a `Table`
    signature: bytes | None = None  # a pattern for its first bytes; None for text
    also: str | None = None  # another format that --format may call it
    is_table: bool = False


# HDF5 may follow a block of the user's own, which is where MATLAB v7.3 has its header.
_HDF5_SIGNATURE = rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n|MATLAB 7\.3 MAT"
_ZIP_SIGNATURE = rb"PK(\x03\x04|\x05\x06)"
FORMATS = {
    "csv": Format("delimited:open_delimited", is_table=True),
    "arff": Format("arff:open_arff", is_table=True),
    "libsvm": Format("libsvm:open_libsvm"),
    "parquet": Format("parquet:open_parquet", rb"PAR1[\x00-\x1f]", is_table=True),
    "arrow": Format("arrow:open_arrow", rb"ARROW1\0|\xff{4}...\0", is_table=True),
    "npy": Format("matrices:read_npy", rb"\x93NUMPY"),
    "npz": Format("matrices:read_npz", _ZIP_SIGNATURE),
    "xlsx": Format("workbook:open_workbook", _ZIP_SIGNATURE, is_table=True),
    "idx": Format("matrices:read_idx", rb"\x00\x00[\x08\x09\x0b-\x0e][\x01-\x08]"),
    "hdf5": Format("matrices:read_hdf5", _HDF5_SIGNATURE, also="mat"),
    "mat": Format("matrices:read_mat", rb"MATLAB 5\.0 MAT"),
}
_UNREADABLE = {
    "an old or locked Excel workbook; save the sheet as .xlsx or CSV": rb"\xd0\xcf\x11\xe0",
    "a Python pickle, which is never loaded; save it as .npz or Parquet": rb"\x80[\x02-\x05]",
    "Feather of version 1; save it again": rb"FEA1\0",
    "an OpenDocument file; save the sheet as .xlsx or CSV": rb"PK.{28}mimetypeapplication/vnd",
    "a tar archive; unpack it first": rb".{257}ustar[\x00 ]",
    "JSON; save it as CSV": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"',
}


def binary_format(path: Path, name: Path | None = None) -> str | None:
    """The name of the file's format, or None for what may be text."""
    start = first_bytes(path, 4096, name)
    for advice, signature in _UNREADABLE.items():
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"{name or path} is {advice}")
    if re.match(_ZIP_SIGNATURE, start):
        return "xlsx" if "xl/workbook.xml" in (_zip_members(path) or ()) else "npz"
    for found, entry in FORMATS.items():
        if entry.signature and re.match(entry.signature, start, re.DOTALL):
            return found
    return None


def is_zip_of_files(path: Path) -> bool:
    """Workbooks and .npz files are zip archives too."""
    if (members := _zip_members(path)) is None or {"xl/workbook.xml", "mimetype"} & set(members):
        return False
    return not any(member.endswith(".npy") for member in members)


def _zip_members(path: Path) -> list[str] | None:
    """None for any other file, and for a damaged archive, which the reader of .npz will report."""
    unreadable = zipfile.BadZipFile, OSError, ValueError, NotImplementedError
    with suppress(*unreadable), path.open("rb") if path.is_file() else io.BytesIO() as file:
        if re.match(_ZIP_SIGNATURE, file.read(4)):
            return zipfile.ZipFile(file).namelist()
    return None
