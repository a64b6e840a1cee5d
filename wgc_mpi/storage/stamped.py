"""JSON and HDF5 files that say which format and version they have."""

import io
import json
import math
import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np
from h5py._objects import phil

from wgc_mpi.errors import InputError, Unreadable, WgcError
from wgc_mpi.native import compiled
from wgc_mpi.native.rows import take_rows
from wgc_mpi.rows import Array
from wgc_mpi.storage.atomic import atomic_writer
from wgc_mpi.storage.blank_chunks import (
    blanked,
    has_unlisted_blank,
    is_blank,
    lists_blank_chunks,
    note_blank_chunks,
)
from wgc_mpi.storage.read_only import open_read_only

FORMAT_VERSIONS = {
    "dataset": 3,
    "shard": 2,
    "columns": 1,
    "model": 3,
    "checkpoint": 2,
    "plan": 1,
    "summary": 1,
}
CHUNK_BYTES = 1 << 17  # the unit of checksums, and so of reading
# A chunk of dense features is trained on where it lies, so it must be large enough for a batch.
BATCH_CHUNK_BYTES = 2 << 20
_CHUNKS_PER_SLAB = 4
_MOST_INDENTED = 1 << 20  # characters of JSON
_ALIGNMENT = 64  # a cache line


def write_json(path: Path, kind: str, content: Mapping[str, Any]) -> None:
    """Write a JSON file of this kind, with its format's name and version."""
    text = json.dumps(stamped := {**_stamp(kind), **content})
    if len(text) < _MOST_INDENTED:  # Indenting is slow, and nobody reads a million levels.
        text = json.dumps(stamped, indent=2)
    with atomic_writer(path) as file:
        file.write(text.encode() + b"\n")


def read_json(path: Path, kind: str) -> dict[str, Any]:
    """Read a JSON file, and make sure that it is of this kind and of a known version."""
    with explain_read_errors(path):
        content = json.loads(path.read_bytes())
        _check_stamp(path, kind, content)
    return {key: value for key, value in content.items() if key not in _stamp(kind)}


class Reordered(NamedTuple):
    """The rows `array[order]`, which are made a few at a time, while they fit in the cache."""

    array: Array
    order: Array
    chunk_bytes: int | None = None  # by default `CHUNK_BYTES`

    def slabs(self) -> Iterator[Array]:
        """Yield the reordered rows, a few at a time."""
        step = _CHUNKS_PER_SLAB * chunk_rows(self.array[:1].nbytes)
        for start in range(0, len(self.order), step):
            yield take_rows(self.array, self.order[start : start + step])


def write_hdf5(
    path: Path, kind: str, arrays: Mapping[str, Any], details: Mapping[str, Any] | None = None
) -> None:
    """Store arrays with checksums, and `details` as JSON."""
    aligned = {"alignment_threshold": BATCH_CHUNK_BYTES // 4, "alignment_interval": _ALIGNMENT}
    # h5py flushes its chunk cache in a destructor, where an error would be lost.
    with (
        atomic_writer(path) as out,
        _sink(out) as sink,
        h5py.File(sink, "w", rdcc_nbytes=0, **aligned) as file,
    ):
        file.attrs.update({**_stamp(kind), "details": json.dumps(details or {})})
        for name, values in arrays.items():
            _write_array(file, name, values)


def _write_array(file: Any, name: str, values: Any) -> None:
    array = values.array if isinstance(values, Reordered) else np.asarray(values)
    if not (array.ndim and array.size):
        file[name] = array[values.order] if isinstance(values, Reordered) else array
        return
    shape = (len(values.order), *array.shape[1:]) if isinstance(values, Reordered) else array.shape
    most = chunk_rows(
        array[:1].nbytes, values.chunk_bytes if isinstance(values, Reordered) else None
    )
    # Even chunks waste the least, as the last one is stored at full size.
    chunk = (math.ceil(shape[0] / math.ceil(shape[0] / most)), *array.shape[1:])
    stored = file.create_dataset(name, shape, array.dtype, chunks=chunk, fletcher32=True)
    if isinstance(values, Reordered) and compiled:
        are_blank = list(_write_chunks(stored, values, chunk))
    else:
        stored[:] = array = array[values.order] if isinstance(values, Reordered) else array
        are_blank = [is_blank(array[row : row + chunk[0]]) for row in range(0, shape[0], chunk[0])]
    note_blank_chunks(stored, are_blank)


def _write_chunks(stored: Any, values: Reordered, chunk: tuple[int, ...]) -> Iterator[bool]:
    """Hand HDF5 each chunk with its checksum, which is several times quicker than its filter.

    It yields whether each is blank.
    """
    sealed = np.empty(chunk[0] * values.array[:1].nbytes + 4, np.uint8)
    content, checksum = sealed[:-4], sealed[-4:].view("<u4")
    rows, corner = content.view(values.array.dtype).reshape(chunk), (0,) * (len(chunk) - 1)
    for start in range(0, len(values.order), len(rows)):
        numbers = values.order[start : start + len(rows)]
        take_rows(values.array, numbers, rows[: len(numbers)])
        rows[len(numbers) :] = 0
        checksum[0] = compiled.fletcher32(content)
        with phil:  # h5py's lock, which its older releases do not take for this call
            stored.id.write_direct_chunk((start, *corner), sealed)
        yield is_blank(rows[: len(numbers)])


@contextmanager
def _sink(out: IO[bytes]) -> Iterator[IO[bytes]]:
    """Give HDF5 a file whose writes never raise, as it survives neither a full disk nor Ctrl-C.

    On the main thread a signal can raise in any Python code, so there the file is built in memory.
    """
    if threading.current_thread() is threading.main_thread():
        yield (image := io.BytesIO())
        out.write(image.getbuffer())
    else:
        with _LateFailingFile(out.fileno(), "r+", closefd=False) as file:
            yield file


class _LateFailingFile(io.FileIO):
    """A file that reports a failed write only when its `with` block ends."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        unwritten = memoryview(data)
        try:
            while unwritten and not self._failure:
                unwritten = unwritten[super().write(unwritten) :]
        except OSError as error:
            self._failure = error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self._failure:
            raise self._failure


def chunk_rows(row_bytes: float, chunk_bytes: int | None = None) -> int:
    """Return how many rows of this size a chunk holds."""
    return max(1, int((chunk_bytes or CHUNK_BYTES) / max(row_bytes, 1)))


@contextmanager
def open_hdf5(path: Path, kind: str) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Open a file of this kind, and give it with its details. A failed read names the file."""
    with explain_read_errors(path), open_read_only(path) as file:
        _check_stamp(path, kind, file.attrs)
        yield file, json.loads(file.attrs["details"])


def read_hdf5(path: Path, kind: str) -> tuple[dict[str, Array], dict[str, Any]]:
    """Return all arrays of a file of this kind, checked, and its details."""
    with open_hdf5(path, kind) as (file, details):
        arrays = {name: np.asarray(file[name][()]) for name in file}
        for name, values in arrays.items():
            if lists_blank_chunks(file[name]) and has_unlisted_blank(file[name], values):
                raise blanked(path)
    return arrays, details


def _stamp(kind: str) -> dict[str, Any]:
    return {"format": f"wgc_mpi {kind}", "format_version": FORMAT_VERSIONS[kind]}


def _check_stamp(path: Path, kind: str, found: Any) -> None:
    if not isinstance(found, Mapping) or found.get("format") != _stamp(kind)["format"]:
        raise InputError(f"{path} is not a {kind} file of wgc_mpi")
    if found["format_version"] > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{path} has format version {found['format_version']}, and this wgc_mpi reads up to "
            f"{FORMAT_VERSIONS[kind]}: upgrade it"
        )


@contextmanager
def explain_read_errors(path: Path) -> Iterator[None]:
    """Turn a failed read inside the block into a message that names the file and the cause."""
    try:
        yield
    except WgcError:
        raise
    except FileNotFoundError:
        raise Unreadable(f"{path} is missing") from None
    except (PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise Unreadable(f"cannot read {path}: {os.strerror(error.errno or 0)}") from None
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        is_mismatch = "filter returned failure" in str(error) or "Fletcher32" in str(error)
        cause = "a checksum does not match" if is_mismatch else error
        if isinstance(error, OSError) and error.errno:
            raise Unreadable(f"cannot read {path}: {os.strerror(error.errno)}") from error
        raise Unreadable(f"{path} is damaged: {cause}") from error
