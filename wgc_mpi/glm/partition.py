"""One partition's rows as a worker holds them, which is what every statistic is computed from."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from wgc_mpi.rows import Array, Batch


@dataclass(frozen=True)
class Partition:
    """The training rows of a partition that a worker has loaded, and a way to its test rows."""

    batches: Sequence[Batch]
    test_batches: Callable[[], Iterable[Batch]]
    counts: Sequence[int] | None = None  # of training rows, where test rows lie among the batches'
    # Raises if the rows can no longer be trusted. It follows every use, so it must be quick.
    check: Callable[[], None] | None = None
    # For each batch, its rows' places in the dataset, which no cut into partitions changes.
    row_numbers: Callable[[], Sequence[range | Array]] = tuple
    # With absorbed effects: the rows with weight in the order of their levels, and their codes.
    by_level: tuple[Array, Array] | None = None
