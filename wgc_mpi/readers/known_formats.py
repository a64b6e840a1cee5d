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
from wgc_mpi.readers.files import first_bytes, open_stream
from wgc_mpi.readers.foreign_formats import describe_foreign


class Format(NamedTuple):
    """How a format is recognised and opened. A function is named as `file:name` in `formats`."""

    opener: str  # a function from a `Request` to a `Table`, or unless `is_table` to a `Reader`
    signature: bytes | None = None  # a pattern for its first bytes; None for text
    also: str | None = None  # another format that --format may call it
    is_table: bool = False
    # For text: a function that knows the format by its first (number, line) pairs.
    recogniser: str | None = None


_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ZIP_SIGNATURE = rb"PK(\x03\x04|\x05\x06)"
FORMATS = {
    "csv": Format("delimited:open_delimited", is_table=True),
    "arff": Format("arff:open_arff", is_table=True, recogniser="arff:looks_like_arff"),
    "libsvm": Format("libsvm:open_libsvm", recogniser="libsvm:looks_like_libsvm"),
    "parquet": Format("parquet:open_parquet", rb"PAR1[\x00-\x1f]", is_table=True),
    "arrow": Format("arrow:open_arrow", rb"ARROW1\0|\xff{4}...\0", is_table=True),
    "npy": Format("matrices:read_npy", rb"\x93NUMPY"),
    "npz": Format("matrices:read_npz", _ZIP_SIGNATURE),
    "xlsx": Format("workbook:open_workbook", _ZIP_SIGNATURE, is_table=True),
    "idx": Format("matrices:read_idx", rb"\x00\x00[\x08\x09\x0b-\x0e][\x01-\x08]"),
    "hdf5": Format("matrices:read_hdf5", _HDF5_SIGNATURE + rb"|MATLAB 7\.3 MAT", also="mat"),
    "mat": Format("matrices:read_mat", rb"MATLAB 5\.0 MAT"),
}
_JSON_SIGNATURE = rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"'
_TEXT_SEARCHED = 1 << 20  # how much compressed text is unpacked to look for HDF5 behind it


def binary_format(path: Path, name: Path | None = None) -> str | None:
    """Name a file's format by its first bytes, or return None for what may be text."""
    start, name = first_bytes(path, 4096, name), name or path
    members = _zip_members(path) or ()
    if foreign := describe_foreign(start, members):
        raise InputError(f"{name} is {foreign}")
    if re.match(_ZIP_SIGNATURE, start):
        return "xlsx" if "xl/workbook.xml" in members else "npz"
    for found, entry in FORMATS.items():
        if entry.signature and re.match(entry.signature, start, re.DOTALL):
            return found
    if _has_user_block(path, name, may_be_text=bytes(8) not in start):
        return "hdf5"
    if re.match(_JSON_SIGNATURE, start):
        raise InputError(f"{name} is JSON; save it as CSV")
    return None


def _has_user_block(path: Path, name: Path, may_be_text: bool) -> bool:
    """Tell whether HDF5 follows a user block, whose size is a power of two from 512 on."""
    with open_stream(path, name) as (content, file):
        size, at = 512, 0
        while content is file or not may_be_text or size <= _TEXT_SEARCHED:
            if content is file:
                at = file.seek(size)
            while at < size and (skipped := content.read(min(size - at, 1 << 20))):
                at += len(skipped)
            if (found := content.read(8)) == _HDF5_SIGNATURE or not found:
                return bool(found)
            size, at = 2 * size, at + len(found)
    return False


def is_zip_of_files(path: Path) -> bool:
    """Tell whether a file is a zip archive of inputs, and not a workbook or an .npz file."""
    if (members := _zip_members(path)) is None or "xl/workbook.xml" in members:
        return False
    return not (describe_foreign(b"", members) or any(m.endswith(".npy") for m in members))


def _zip_members(path: Path) -> list[str] | None:
    """List a zip archive's members. Return None for a damaged one, and for any other file."""
    unreadable = zipfile.BadZipFile, OSError, ValueError, NotImplementedError
    with suppress(*unreadable), path.open("rb") if path.is_file() else io.BytesIO() as file:
        if re.match(_ZIP_SIGNATURE, file.read(4)):
            return zipfile.ZipFile(file).namelist()
    return None
