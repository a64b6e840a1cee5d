"""Telling formats apart by content, and opening a file with the right reader."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

from wgc_mpi.dataset.inputs.files import first_bytes
from wgc_mpi.dataset.inputs.options import ReadOptions
from wgc_mpi.dataset.inputs.reader import Reader, Request
from wgc_mpi.errors import InputError

_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "npz": rb"PK(\x03\x04|\x05\x06)",
    "parquet": rb"PAR1[\x00-\x1f]",
    # HDF5 may follow a block of the user's own, which is where MATLAB v7.3 has its header.
    "hdf5": rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n|MATLAB 7\.3 MAT",
    "mat": rb"MATLAB 5\.0 MAT",
    "idx": rb"\x00\x00[\x08\x09\x0b-\x0e][\x01-\x08]",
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
    for name, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return name
    for advice, signature in _UNREADABLE.items():
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"{path} is {advice}")
    return None


def requests_for(paths: Sequence[Path], options: ReadOptions, scratch: Path) -> list[Request]:
    if not paths:
        raise InputError("no input files were given")
    if options.labels and len(options.labels) != len(paths):
        raise InputError(
            f"give --labels once for each input: there are {len(paths)} inputs "
            f"and {len(options.labels)} label files"
        )
    if options.labels and options.target is not None:
        raise InputError("--target and --labels both say where the targets are; give only one")
    return [
        Request(Path(path), options, scratch, labels_path and Path(labels_path))
        for path, labels_path in zip_longest(paths, options.labels)
    ]


def open_reader(request: Request) -> Reader:
    """Each reader is imported here, so that a format loads only the libraries that it needs."""
    found, named = binary_format(request.path), request.options.format
    agreeing = {None: ("csv", "libsvm"), "hdf5": ("hdf5", "mat")}.get(found, (found,))
    if named is not None and named not in agreeing:
        raise InputError(f"--format {named} does not fit {request.path}: it is {found or 'text'}")
    if found == "parquet":
        from wgc_mpi.dataset.inputs.parquet import open_parquet

        return open_parquet(request)
    if found is not None:
        from wgc_mpi.dataset.inputs.matrices import open_matrix

        return open_matrix(request, found)

    from wgc_mpi.dataset.inputs import delimited, libsvm, text

    file = text.open_text(request)
    if named == "libsvm" or (named is None and libsvm.looks_like_libsvm(file.sample())):
        return libsvm.open_libsvm(request, file)
    return delimited.open_delimited(request, file)
