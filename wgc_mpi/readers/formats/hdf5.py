"""The named arrays of an HDF5 file, and so of netCDF-4 and MATLAB v7.3."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.readers.arrays import FileArray, Sliceable
from wgc_mpi.readers.files import reading
from wgc_mpi.readers.formats import netcdf
from wgc_mpi.readers.formats.hdf5_sources import checked_sources, follow_links
from wgc_mpi.readers.reader import TARGET_NAMES, Request
from wgc_mpi.readers.sparse import CsrArrays, StoredMatrix
from wgc_mpi.rows import Array
from wgc_mpi.schema import FIRST_RULES, SECOND_RULES
from wgc_mpi.storage.read_only import open_read_only


@dataclass(frozen=True)
class Hdf5Array:
    """An array that cannot be mapped, so that the HDF5 library reads each slice of it."""

    path: Path
    key: str
    dtype: np.dtype
    shape: tuple[int, ...]
    sources: frozenset[Path]  # the other files that hold its values
    axes_reversed: bool = False

    @property
    def T(self) -> Hdf5Array:
        """The same array with its axes reversed."""
        return replace(self, shape=self.shape[::-1], axes_reversed=not self.axes_reversed)

    def __getitem__(self, rows: slice) -> Array:
        for source in self.sources:  # one may have gone since, or be missing on this node
            with reading(source):
                source.stat()
        with _hdf5_file(self.path, self.path) as file:
            return file[self.key][..., rows].T if self.axes_reversed else file[self.key][rows]


def hdf5_arrays(path: Path, request: Request) -> dict[str, Callable[[], StoredMatrix]]:
    """Map each array's name to a function that opens it. Names of one array share a function."""
    arrays: dict[str, Callable[[], StoredMatrix]] = {}
    openers: dict[object, Callable[[], StoredMatrix]] = {}
    frames: dict[str, int | None] = {}
    with _hdf5_file(path, request.path) as file:
        for key, node in _members(file):
            if node is not None and "pandas_type" in node.attrs:
                frames[f"{key}/"] = node.attrs.get("nblocks")
            # A broken link is listed, so that whoever uses it learns what is wrong.
            if not key.startswith("#") and (node is None or _is_array(node)):
                address = key if node is None else _address(node)
                opener = openers.setdefault(address, partial(_open_array, path, request, key))
                arrays[key.replace(netcdf.RENAMED_PREFIX, "")] = opener
        if {"obs", "var"} <= set(file) - set(arrays):
            _refuse_anndata(request, list(arrays))
    _refuse_pandas(request, frames, list(arrays))
    return arrays


def _members(group: Any, prefix: str = "", links_left: int = 2) -> Iterator[tuple[str, Any]]:
    """Yield members at any depth, with None for a broken link. Links may lead in a circle."""
    links: list[bytes] = []
    group.id.links.visit(links.append)  # which enters no group twice, and none through a link
    entered = {link.rpartition(b"/")[0] for link in links}
    for link in links:
        key, node = prefix + link.decode(errors="replace"), None
        with suppress(KeyError, RuntimeError):
            node = group[link]
        yield key, node
        if isinstance(node, h5py.Group) and link not in entered and links_left and node != group:
            yield from _members(node, f"{key}/", links_left - 1)


def _address(node: Any) -> tuple[str, object]:
    return node.file.filename, h5py.h5g.get_objinfo(node.id).objno


def _is_array(node: Any) -> bool:
    if not isinstance(node, h5py.Dataset):
        return "MATLAB_sparse" in node.attrs
    is_sparse_part = node.name.endswith(("/data", "/ir", "/jc"))
    if is_sparse_part and "MATLAB_sparse" in node.parent.attrs:
        return False
    return not netcdf.is_bare_dimension(node)


def _open_array(path: Path, request: Request, key: str) -> StoredMatrix:
    name = f"array {key!r} of {request.path}"
    with _hdf5_file(path, request.path) as file:
        node = follow_links(file, key, name)
        if "MATLAB_sparse" in node.attrs:
            return _matlab_sparse(node, request.scratch)
        matlab_class = node.attrs.get("MATLAB_class")
        if matlab_class in (b"char", b"cell", b"string", b"categorical", b"table"):
            raise InputError(f"{request.path}: {key!r} is not numeric; save it with the option -v7")
        shape = (0,) if "MATLAB_empty" in node.attrs else node.shape or ()
        sources = checked_sources(node, name)
        if node.id.fileno != file.id.fileno:
            sources.add(Path(node.file.filename).absolute())
        stored: Sliceable = Hdf5Array(path, key, node.dtype, shape, frozenset(sources))
        if shape == node.shape and not sources and _is_one_plain_run(node):
            stored = FileArray(path, node.id.get_offset(), node.dtype, shape)
        if request.rules > SECOND_RULES:
            stored = netcdf.unpacked_array(stored, node, name)
        elif "scale_factor" in node.attrs or "add_offset" in node.attrs:
            request.notice(f"{key!r} is not unpacked, as the model began without that")
        return stored if matlab_class is None else stored.T


def _refuse_anndata(request: Request, keys: list[str]) -> None:
    """Refuse an AnnData file, unless its features are dense and its targets a plain array."""
    options, found = request.options, {key.lower() for key in keys}
    has_features = (options.features or "X").lstrip("/").lower() in found
    targets = [options.target.lstrip("/").lower()] if options.target else TARGET_NAMES
    has_targets = request.has_labels or request.predicting or not found.isdisjoint(targets)
    if not (has_features and has_targets):
        raise InputError(
            f"{request.path} is an AnnData file; with data = anndata.read_h5ad(path), save "
            "data.to_df().join(data.obs[[TARGET]]).to_parquet(...), or save a sparse data.X "
            "with scipy.sparse.save_npz and give --labels"
        )


def _refuse_pandas(request: Request, frames: dict[str, int | None], keys: list[str]) -> None:
    """Refuse a file of pandas, which splits a table by type, unless one block is all of it."""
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
    return (
        node.dtype.kind in "uif"
        and node.id.get_offset() is not None
        and node.id.get_storage_size() == node.nbytes > 0
        and node.id.get_type() == h5py.h5t.py_create(node.dtype)
    )


def _matlab_sparse(group: Any, scratch: Path) -> CsrArrays:
    from scipy.sparse import csc_array

    data, rows, starts = (group[key][:] for key in ("data", "ir", "jc"))
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    matrix = csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)
    return CsrArrays.from_scipy(matrix, scratch)


@contextmanager
def _hdf5_file(path: Path, name: Path) -> Iterator[Any]:
    with reading(name, KeyError, RuntimeError, TypeError), open_read_only(path) as file:
        try:
            yield file
        except (OSError, KeyError) as error:
            # HDF5 opens other files without a lock too, unless this process has locked them.
            if "locking flag" not in str(error):
                raise
            problem = "draws on a file that this program holds open; close that file first"
            raise InputError(f"{name} {problem}") from error
