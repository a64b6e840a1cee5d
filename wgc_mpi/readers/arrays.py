"""Arrays that stay on disk and are read a run of rows at a time: .npy and IDX."""

from __future__ import annotations

import math
import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.native.rows import take_rows
from wgc_mpi.readers.files import reading, scratch_file
from wgc_mpi.readers.maps import map_bytes
from wgc_mpi.rows import Array

_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_WINDOW_BYTES = 128 << 20  # mapped pages count as resident memory


class Sliceable(Protocol):
    """The little that readers need of an array, whether it is in memory or in a file."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""

    @property
    def dtype(self) -> np.dtype:
        """The type of the values that a slice returns."""

    @property
    def T(self) -> Sliceable:
        """The same array with its axes reversed."""

    def __getitem__(self, rows: slice, /) -> Any: ...


@dataclass(frozen=True)
class FileArray:
    """An array whose values lie in a file, one after another. Slicing it reads those rows."""

    path: Path
    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]
    fortran: bool = False

    @property
    def T(self) -> FileArray:
        """The same array with its axes reversed."""
        return replace(self, shape=self.shape[::-1], fortran=not self.fortran)

    def __getitem__(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(self.shape[0])
        count, width = stop - start, math.prod(self.shape[1:])
        if self.fortran:
            runs = np.empty((width, count), self.dtype)
            starts = range(start, start + width * self.shape[0], self.shape[0] or 1)
        else:
            runs = np.empty((1, count * width), self.dtype)
            starts = range(start * width, start * width + 1)
        with reading(self.path), self.path.open("rb") as file:
            for first, run in zip(starts, runs, strict=False):
                file.seek(self.offset + first * self.dtype.itemsize)
                if file.readinto(run.view(np.uint8).data) != run.nbytes:
                    raise EOFError("it ends early")
        if self.fortran:
            return runs.reshape(*self.shape[:0:-1], count).T
        return runs.reshape(count, *self.shape[1:])

    @property
    def can_be_mapped(self) -> bool:
        """Whether the rows are aligned numbers that lie one after another, as a map needs them."""
        is_by_rows = not self.fortran or math.prod(self.shape[1:]) == 1
        return is_by_rows and self.dtype.kind in "biuf" and not self.offset % self.dtype.itemsize

    def mapped(self, start: int, stop: int) -> Array | None:
        """Map these rows into memory, or return None if they have to be read."""
        with reading(self.path), self.path.open("rb") as file:
            return self._map(file, start, stop)

    def take(self, rows: Array) -> Array:
        """Copy the rows with these ascending numbers, mapping one stretch of the file at a time."""
        taken = np.empty((len(rows), *self.shape[1:]), self.dtype)
        step, done = max(1, _WINDOW_BYTES // max(taken[:1].nbytes, 1)), 0
        with reading(self.path), self.path.open("rb") as file:
            while done < len(rows):
                start, end = int(rows[done]), int(np.searchsorted(rows, rows[done] + step))
                stop = int(rows[end - 1]) + 1
                window = self._map(file, start, stop)
                window = self[start:stop] if window is None else window
                take_rows(window, rows[done:end] - start, taken[done:end])
                done = end
        return taken

    def _map(self, file: IO[bytes], start: int, stop: int) -> Array | None:
        if not self.can_be_mapped:
            return None
        row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        data = map_bytes(file, self.offset + start * row_bytes, (stop - start) * row_bytes)
        return None if data is None else data.view(self.dtype).reshape(-1, *self.shape[1:])

    def checked(self, name: object) -> FileArray:
        """Make sure that the file has the length that its header promises."""
        expected = self.offset + math.prod(self.shape) * self.dtype.itemsize
        if (actual := self.path.stat().st_size) != expected or min(self.shape, default=0) < 0:
            raise InputError(
                f"{name} is truncated or corrupt: an array of shape {self.shape} "
                f"takes {expected} bytes, and there are {actual}"
            )
        return self


def open_npy(path: Path, name: object) -> FileArray:
    """Open a .npy file by its header. Messages call it `name`."""
    from tokenize import TokenError

    with reading(name, SyntaxError, TokenError, TypeError), path.open("rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.hasobject:
            raise InputError(
                f"{name} holds pickled Python objects, which are never loaded; "
                "save it after .astype(float) or .astype(str)"
            )
        return FileArray(path, file.tell(), dtype, shape, fortran).checked(name)


def open_idx(path: Path, name: object) -> FileArray:
    """Open an IDX file, such as those of MNIST, by its header. Messages call it `name`."""
    with reading(name, struct.error), path.open("rb") as file:
        kind, axes = struct.unpack(">xxBB", file.read(4))
        shape = struct.unpack(f">{axes}I", file.read(4 * axes))
        return FileArray(path, file.tell(), np.dtype(_IDX_TYPES[kind]), shape).checked(name)


def spill(array: Array, scratch: Path) -> FileArray:
    """Move an array out of memory, to where every rank can read it."""
    path = scratch_file(scratch)
    with path.open("wb") as file:
        np.save(file, array, allow_pickle=False)
    return open_npy(path, path)
