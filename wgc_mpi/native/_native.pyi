from collections.abc import Callable

from wgc_mpi.rows import Array

def instruction_sets() -> tuple[str, ...]:
    """What this processor runs, fastest first."""

def bind(
    kernel: int, is_complex: bool, threads: int, terms: tuple[tuple, ...], /
) -> Callable[..., None]:
    """A kernel for a sum of terms (scale, loss, width, values, indptr, indices, y, weights)."""

def sum_columns(values: Array, weights: Array | None, origin: Array, out: Array, /) -> None:
    """Add the weighted sums of `values - origin`, and of their squares, to the rows of `out`."""

def digest(values: Array, first: int, /) -> int:
    """Of values whose places start at `first`."""

def map_file(descriptor: int, offset: int, length: int, /) -> bytes:
    """A read-only buffer, which turns to zeros if a page of it cannot be read."""

def map_faults() -> int:
    """How often that has happened in this process."""
