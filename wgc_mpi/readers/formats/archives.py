"""Files that hold several named arrays: .npz, HDF5 and MATLAB."""

from __future__ import annotations

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.readers.arrays import Sliceable, open_npy
from wgc_mpi.readers.files import copy_to_scratch, reading
from wgc_mpi.readers.reader import Request
from wgc_mpi.readers.sparse import CsrArrays, StoredMatrix

# Arrays are opened on demand, because that may mean unpacking them.
Archive: TypeAlias = dict[str, Callable[[], StoredMatrix]]

_SCIPY_MEMBERS = {"format", "shape", "data"}


def open_npz(path: Path, request: Request) -> Archive:
    """List the arrays of an .npz file. A matrix that SciPy saved counts as the one array X."""
    name, scratch = request.path, request.scratch

    def member(key: str) -> Sliceable:
        with reading(name, RuntimeError, KeyError), zipfile.ZipFile(path) as archive:
            # Even a member that is not compressed is copied, which verifies its checksum.
            copy = copy_to_scratch(archive.open(f"{key}.npy"), scratch)
        return open_npy(copy, f"array {key!r} of {name}")

    def scipy_matrix() -> CsrArrays:
        with reading(name, KeyError, TypeError, NotImplementedError):
            with np.load(path, allow_pickle=False) as members:
                is_csr = members["format"].item() in (b"csr", "csr")
                rows, width = members["shape"].tolist()
            if is_csr:
                return CsrArrays(member("indptr"), member("indices"), member("data"), (rows, width))
            from scipy.sparse import load_npz

            return CsrArrays.from_scipy(load_npz(path), scratch)

    with reading(name, NotImplementedError), zipfile.ZipFile(path) as archive:
        files = archive.namelist()
    keys = [file.removesuffix(".npy") for file in files if file.endswith(".npy")]
    if not keys:
        raise InputError(f"{name} is a zip archive within another wrapping; unpack it first")
    if set(keys) >= _SCIPY_MEMBERS:
        own = {*_SCIPY_MEMBERS, "indptr", "indices", "row", "col", "coords", "offsets", "_is_array"}
        return {"X": scipy_matrix, **_on_demand(member, [key for key in keys if key not in own])}
    return _on_demand(member, keys)


def open_mat(path: Path, request: Request) -> Archive:
    """List the variables of a MATLAB file up to version 7."""
    from wgc_mpi.readers.formats.matlab import stage_variable, variable_names

    stage = partial(stage_variable, path, request.path, request.scratch)
    return _on_demand(stage, variable_names(path, request.path))


def open_hdf5(path: Path, request: Request) -> Archive:
    """List the arrays of an HDF5 file. Only this imports h5py."""
    from wgc_mpi.readers.formats.hdf5 import hdf5_arrays

    return hdf5_arrays(path, request)


def _on_demand(open_array: Callable[[str], StoredMatrix], keys: list[str]) -> Archive:
    return {key: partial(open_array, key) for key in keys}
