"""The formats, and how to tell them apart by content.

A reader is imported only when its format turns up, with the libraries that it needs.
"""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from wgc_mpi.errors import InputError
from wgc_mpi.readers.files import first_bytes


class Format(NamedTuple):
    opener: str  # in `formats`: a function from a `Request` to a `Reader`
    signature: bytes | None = None  # a pattern for its first bytes; None for text
    also: str | None = None  # another format that --format may call it


# HDF5 may follow a block of the user's own, which is where MATLAB v7.3 has its header.
_HDF5_SIGNATURE = rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n|MATLAB 7\.3 MAT"
FORMATS = {
    "csv": Format("delimited:open_delimited"),
    "libsvm": Format("libsvm:open_libsvm"),
    "parquet": Format("parquet:open_parquet", rb"PAR1[\x00-\x1f]"),
    "npy": Format("matrices:read_npy", rb"\x93NUMPY"),
    "npz": Format("matrices:read_npz", rb"PK(\x03\x04|\x05\x06)"),
    "idx": Format("matrices:read_idx", rb"\x00\x00[\x08\x09\x0b-\x0e][\x01-\x08]"),
    "hdf5": Format("matrices:read_hdf5", _HDF5_SIGNATURE, also="mat"),
    "mat": Format("matrices:read_mat", rb"MATLAB 5\.0 MAT"),
}
_UNREADABLE = {
    "an Excel workbook; save the sheet as CSV": rb"\xd0\xcf\x11\xe0",
    "a Python pickle, which is never loaded; save it as .npz or Parquet": rb"\x80[\x02-\x05]",
    "an Arrow or Feather file; save it as Parquet": rb"ARROW1",
    "a tar archive; unpack it first": rb".{257}ustar[\x00 ]",
    "JSON; save it as CSV": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"',
}


def binary_format(path: Path) -> str | None:
    """The name of the file's format, or None for what may be text."""
    start = first_bytes(path, 4096)
    for name, entry in FORMATS.items():
        if entry.signature and re.match(entry.signature, start, re.DOTALL):
            return name
    for advice, signature in _UNREADABLE.items():
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"{path} is {advice}")
    return None
