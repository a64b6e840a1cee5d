"""Files that hold several named arrays: .npz, HDF5 and MATLAB."""

from __future__ import annotations

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.readers.arrays import FileArray, Sliceable, open_npy
from wgc_mpi.readers.files import copy_to_scratch, reading
from wgc_mpi.readers.reader import Request
from wgc_mpi.readers.sparse import CsrArrays, Matrix
from wgc_mpi.rows import Array
from wgc_mpi.schema import FIRST_RULES

# Arrays are opened on demand, because that may mean unpacking them.
Archive: TypeAlias = dict[str, Callable[[], Matrix]]

_SCIPY_MEMBERS = {"format", "shape", "data"}


def open_npz(path: Path, request: Request) -> Archive:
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
    from wgc_mpi.readers.formats.matlab import stage_variable, variable_names

    stage = partial(stage_variable, path, request.path, request.scratch)
    return _on_demand(stage, variable_names(path, request.path))


@dataclass(frozen=True)
class Hdf5Array:
    path: Path
    key: str
    dtype: np.dtype
    shape: tuple[int, ...]
    axes_reversed: bool
    is_linked: bool  # whether the values lie in other files

    @property
    def T(self) -> Hdf5Array:
        return replace(self, shape=self.shape[::-1], axes_reversed=not self.axes_reversed)

    def __getitem__(self, rows: slice) -> Array:
        with _hdf5_file(self.path, self.path) as file:
            return file[self.key][..., rows].T if self.axes_reversed else file[self.key][rows]


def open_hdf5(path: Path, request: Request) -> Archive:
    import h5py

    name, scratch = request.path, request.scratch

    def array(key: str) -> Matrix:
        with _hdf5_file(path, name) as file:
            node = file[key]
            if "MATLAB_sparse" in node.attrs:
                return _matlab_sparse(node, scratch)
            matlab_class = node.attrs.get("MATLAB_class")
            if matlab_class in (b"char", b"cell", b"string", b"categorical", b"table"):
                raise InputError(f"{name}: {key!r} is not numeric; save it with the option -v7")
            shape = (0,) if "MATLAB_empty" in node.attrs else node.shape or ()
            is_linked = bool(node.is_virtual or node.external)
            stored: Sliceable = Hdf5Array(path, key, node.dtype, shape, False, is_linked)
            if shape == node.shape and _is_one_plain_run(node):
                stored = FileArray(path, node.id.get_offset(), node.dtype, shape)
            return stored if matlab_class is None else stored.T

    def note(key: str, node: Any) -> None:
        is_array = isinstance(node, h5py.Dataset) or "MATLAB_sparse" in node.attrs
        if is_array and not key.startswith("#") and "MATLAB_sparse" not in node.parent.attrs:
            keys.append(key)
        if "pandas_type" in node.attrs:
            frames[f"{key}/"] = node.attrs.get("nblocks")

    keys: list[str] = []
    frames: dict[str, int | None] = {}
    with _hdf5_file(path, name) as file:
        file.visititems(note)
    _refuse_pandas(request, frames, keys)
    return _on_demand(array, keys)


def _refuse_pandas(request: Request, frames: dict[str, int | None], keys: list[str]) -> None:
    """pandas keeps a block of columns for each type, and pickles text. One block may be all."""
    features = (request.options.features or "").lstrip("/")
    if features:
        is_part = any(features.startswith(f) and blocks != 1 for f, blocks in frames.items())
        is_refused = is_part and request.rules != FIRST_RULES
    else:
        is_refused = bool(frames) and all(key.startswith(tuple(frames)) for key in keys)
    if is_refused:
        raise InputError(
            f"{request.path} was written by pandas, whose HDF5 files split a table by type and "
            "hold pickles; save the frame with to_parquet"
        )


def _is_one_plain_run(node: Any) -> bool:
    """Whether the file holds these numbers just as NumPy would, so that they can be mapped."""
    from h5py import h5t

    return (
        node.dtype.kind in "uif"
        and node.id.get_offset() is not None
        and node.id.get_storage_size() == node.nbytes > 0
        and node.id.get_type() == h5t.py_create(node.dtype)
    )


def _matlab_sparse(group: Any, scratch: Path) -> CsrArrays:
    from scipy.sparse import csc_array

    data, rows, starts = (group[key][:] for key in ("data", "ir", "jc"))
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    matrix = csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)
    return CsrArrays.from_scipy(matrix, scratch)


@contextmanager
def _hdf5_file(path: Path, name: Path) -> Iterator[Any]:
    from wgc_mpi.storage.read_only import open_read_only

    with reading(name, KeyError, RuntimeError, TypeError), open_read_only(path) as file:
        yield file


def _on_demand(open_array: Callable[[str], Matrix], keys: list[str]) -> Archive:
    return {key: partial(open_array, key) for key in keys}
