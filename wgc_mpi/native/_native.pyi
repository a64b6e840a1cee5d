"""The signatures of the C extension, whose sources are in csrc/."""

from collections.abc import Callable

from wgc_mpi.rows import Array

def instruction_sets() -> tuple[str, ...]:
    """Name the kernel's instruction sets that this processor runs, fastest first."""

def bind(
    kernel: int, is_complex: bool, threads: int, terms: tuple[tuple, ...], /
) -> Callable[..., None]:
    """Return a kernel for a sum of terms, which sum.h and kernel.h describe.

    A term is (scale, subtotal, loss, parameter, models, width, values, indptr, indices, codes,
    places, y, weights, offsets, folds).
    """

def sum_columns(values: Array, weights: Array, origin: Array, out: Array, /) -> None:
    """Add the weighted sums of `values - origin`, and of their squares, to the rows of `out`."""

def sum_sparse_columns(
    values: Array, indptr: Array, indices: Array, weights: Array, origin: Array, out: Array, /
) -> None:
    """Over a column's stored entries, add to its row of `out` the weighted sums of 1, of
    `value - origin` and of its square."""

def measure_rows(values: Array, shift: Array, scale: Array, out: Array, /) -> None:
    """Write the squared length of each row of `(values - shift) * scale`."""

def sketch_rows(
    values: Array,
    shift: Array,
    scale: Array,
    norms: Array,
    weights: Array,
    least_load: float,
    least_taken: float,
    out: Array,
    counts: Array,
    /,
) -> None:
    """Write a sketch for each row of `weights`, one after the other: see kernel.h."""

def add_bfloat_panel(
    rows: Array, order: int, first: int, end: int, factor: float, out: Array, /
) -> None:
    """Add the upper part of factor * rows[:, first:end].T @ rows[:, first:], on some CPUs."""

def add_sparse_gram(
    values: Array,
    indptr: Array,
    indices: Array,
    weights: Array,
    variables: Array,
    shift: Array,
    scale: Array,
    starts: Array,
    part: int,
    parts: int,
    out: Array,
    /,
) -> None:
    """Add one part of the weighted Gram matrix of CSR rows: see `gram_loops.add_sparse_gram`."""

def descend(
    matrix: Array,
    l1: Array,
    lower: Array,
    upper: Array,
    theta: Array,
    gradient: Array,
    sweeps: int,
    /,
) -> None:
    """Run sweeps of coordinate descent on a quadratic with L1 terms and bounds.

    `matrix` is its Hessian. Both `theta` and the quadratic's `gradient` are updated in place.
    """

def sum_levels(codes: Array, weights: Array, out: Array, /) -> None:
    """Add each row's weight to the features that its codes name."""

def one_hot(
    rows: int,
    numbers: Array,
    codes: Array,
    places: Array,
    out: Array,
    indptr: Array = ...,
    indices: Array = ...,
    /,
) -> None:
    """Write a table's rows into dense zeros, or with `indptr` and `indices` as a CSR matrix."""

def count_bytes(text: bytes, byte: bytes, /) -> int:
    """Count how often one byte occurs in the text."""

def find_quoting(text: bytes, marks: bytes, ends_record: Array, /) -> bool:
    """Clear the flag of each line feed within quotes, and say whether a quote is padded."""

def cut_entries(text: bytes, /, *arrays: Array) -> int:
    """Fill the arrays of `native.text.Entries`, and return the number of rows, or -1."""

def probe_levels(slots: Array, offsets: Array, levels: Array, /, *words_and_found: Array) -> None:
    """Enter levels into a hash table, or with three more arrays look words up in it."""

def gather_levels(rows: int, codes: Array, tables: Array, out: Array, /) -> None:
    """Add each row's entries of some tables to `out`: see `levels.gather_levels`."""

def scatter_levels(rows: int, codes: Array, values: Array, out: Array, /) -> None:
    """Add each row's values to its levels' entries of `out`: see `levels.scatter_levels`."""

def multiply_levels(
    codes: Array, weights: Array, scale: float, count: int, table: Array, out: Array, /
) -> None:
    """Add scale * D'W D V to `out`: see `levels.multiply_levels`."""

def are_finite(values: Array, /) -> bool:
    """Say whether a contiguous array has no NaN and no infinity."""

def digest(values: Array, first: int, /) -> int:
    """Return a checksum of values and their places, which are counted from `first`."""

def take_rows(rows: Array, numbers: Array, out: Array, /) -> None:
    """Write `rows[numbers]` to `out`."""

def add_rows(
    width: int, values: Array, sources: Array, targets: Array, factors: Array, out: Array, /
) -> None:
    """Add factor * [1, values[source]] to out[target], for each source, target and factor."""

def add_replies(
    table: Array, stride: int, start: int, rows: Array, factors: Array, out: Array, /
) -> None:
    """Add some rows of a table, times their factors, to `out`: see `replies.add_replies`."""

def fletcher32(data: Array, /) -> int:
    """Return the Fletcher-32 checksum, as HDF5's filter computes it."""

def map_file(descriptor: int, offset: int, length: int, /) -> bytes:
    """Map part of a file as a read-only buffer, which turns to zeros if a page cannot be read."""

def map_faults() -> int:
    """Return how often a page of a mapped file could not be read in this process."""
