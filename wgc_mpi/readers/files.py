"""Opening files, compressed or not, and explaining why one cannot be read."""

from __future__ import annotations

import bz2
import errno
import gzip
import lzma
import re
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from wgc_mpi.errors import InputError, Unreadable

_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


class NoRows(InputError):
    """A file has no rows. Among several inputs, it is passed over."""


def _open_zstd(file: IO[bytes]) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(file, "zstd")


_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": _open_zstd,
}


@contextmanager
def reading(path: object, *also: type[Exception]) -> Iterator[None]:
    """Turn the many ways in which libraries report a bad file into one `InputError`."""
    expected: tuple[type[Exception], ...] = (*_DAMAGE, *also)
    try:
        yield
    except InputError:
        raise
    except expected as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise InputError(f"no room on disk to unpack {path}: {error.strerror}") from error
        if isinstance(error, OSError) and error.strerror and error.errno:
            raise Unreadable(f"cannot read {path}: {error.strerror}") from error
        raise Unreadable(f"{path} is truncated or corrupt ({error})") from error


@contextmanager
def open_stream(path: Path, name: Path | None = None) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Open a file, and give its unpacked content as well as the file itself."""
    with reading(name or path), path.open("rb") as file:
        start = file.peek(10)
        for magic, decompress in _DECOMPRESSORS.items():
            if re.match(magic, start):
                with decompress(file) as content:
                    yield content, file
                return
        yield file, file


def is_packed(path: Path) -> bool:
    """Say whether a file is compressed."""
    with open_stream(path) as (content, file):
        return content is not file


def first_bytes(path: Path, count: int, name: Path | None = None) -> bytes:
    """Return the start of a file's unpacked content, and refuse a file that has none."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a {'folder' if path.is_dir() else 'device'}, not a file")
    with open_stream(path, name) as (content, _):
        start = content.read(count)
    if not start:
        raise NoRows(f"{name or path} is empty")
    return start


def scratch_file(scratch: Path) -> Path:
    """Return a new name for a file in the scratch folder."""
    return scratch / f"input-{uuid.uuid4().hex}"


def copy_to_scratch(content: IO[bytes], scratch: Path) -> Path:
    """Save a stream in the scratch folder, and return its path."""
    copy = scratch_file(scratch)
    with copy.open("wb") as file:
        shutil.copyfileobj(content, file, 1 << 20)
    return copy


def unpacked(path: Path, scratch: Path, name: Path | None = None) -> Path:
    """Return a file that can be read at any position: this one, or an unpacked copy of it."""
    with open_stream(path, name) as (content, file):
        return path if content is file else copy_to_scratch(content, scratch)
