from collections.abc import Callable

from wgc_mpi.rows import Array

def instruction_sets() -> tuple[str, ...]:
    """What this processor runs, fastest first."""

def bind(
    kernel: int, is_complex: bool, threads: int, terms: tuple[tuple, ...], /
) -> Callable[..., None]:
    """A kernel for a sum of terms (scale, loss, width, values, indptr, indices, y, weights)."""

def sum_columns(values: Array, weights: Array, origin: Array, out: Array, /) -> None:
    """Add the weighted sums of `values - origin`, and of their squares, to the rows of `out`."""

def are_finite(values: Array, /) -> bool: ...
def digest(values: Array, first: int, /) -> int:
    """Of values whose places start at `first`."""

def take_rows(rows: Array, numbers: Array, out: Array, /) -> None: ...
def add_rows(
    width: int, values: Array, sources: Array, targets: Array, factors: Array, out: Array, /
) -> None:
    """For each entry: out[target] += factor * [1, values[source]]."""

def fletcher32(data: Array, /) -> int:
    """As HDF5's filter has it."""

def map_file(descriptor: int, offset: int, length: int, /) -> bytes:
    """A read-only buffer, which turns to zeros if a page of it cannot be read."""

def map_faults() -> int:
    """How often that has happened in this process."""
