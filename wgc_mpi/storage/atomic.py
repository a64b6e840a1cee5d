"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from wgc_mpi.errors import InputError, WgcError


def temporary_beside(path: Path) -> Path:
    """Return a hidden name beside a path. It is random, as process ids collide across nodes."""
    return path.with_name(f".{path.name}.{secrets.token_hex(6)}.partial")


@contextmanager
def explain_write_errors(path: Path) -> Iterator[None]:
    """Turn a failed write inside the block into a message that names the file."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or f"{error}; is the disk full?"  # NumPy's short writes name none
        raise WgcError(f"cannot write {path}: {cause}") from error


@contextmanager
def atomic_writer(path: Path) -> Iterator[IO[bytes]]:
    """Write under another name, and rename once all of it is on the disk."""
    temporary = temporary_beside(path)
    with explain_write_errors(path):
        try:
            with temporary.open("x+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def check_output(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse a user's --out that cannot be a file, or whose writing would destroy an input."""
    if path.exists() and not path.is_file():
        raise InputError(f"--out {path} is not a regular file")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"--out {path} would overwrite an input")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create {path.parent}: {error.strerror}") from error
