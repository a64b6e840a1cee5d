"""What a fit needs of its rows, wherever they are."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Literal, TypeAlias, TypeVar

import numpy as np

from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import InputError
from wgc_mpi.native.one_hot import one_hot_batch
from wgc_mpi.rows import EVERY_ROW, Array, Batch, cut_evenly, even_bounds, regroup
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.threads import Steps

# Blocks are runs of rows in one of three orders:
#   stored    as in the files: the quickest to read, for when any split will do
#   shuffled  as after the shuffle (or as in the input, without one): the paper's blocks
#   sorted    by falling leverage: the first row of every shard, then the second, and so on
Order: TypeAlias = Literal["stored", "shuffled", "sorted"]
# The stored targets of the classes, where workers are to see class numbers in their place.
Classes: TypeAlias = Sequence[float] | None

# What a pass does with some rows. Their batches have `input_rows`, and test rows have no weight.
Scanning: TypeAlias = Callable[[Iterable[Batch]], Steps[Any]]
T = TypeVar("T")

_TILE_ROWS = 1024


@dataclass(frozen=True)
class Block:
    """One of the paper's blocks: the rows from place `start` to `stop` in some order."""

    order: Order
    start: int
    stop: int


@dataclass(frozen=True)
class Blocks:
    """The blocks that become partitions, and the factor on the loss of each."""

    order: Order
    bounds: Array  # of all blocks
    chosen: Array
    factors: Array

    def __iter__(self) -> Iterator[Block]:
        return (Block(self.order, *self.bounds[b : b + 2].tolist()) for b in self.chosen)

    def cut(self, pieces: int) -> "Blocks":
        """Return the same rows with each block cut into so many, which keep its factor."""
        chosen = (pieces * self.chosen[:, None] + np.arange(pieces)).ravel()
        bounds = cut_evenly(self.bounds, pieces)
        return Blocks(self.order, bounds, chosen, np.repeat(self.factors, pieces))

    def row_factors(self, places: Array) -> Array:
        """Return the factor on the rows at these places, which is zero outside chosen blocks."""
        by_block = np.zeros(len(self.bounds) - 1)
        by_block[self.chosen] = self.factors
        return by_block[block_of(self.bounds, places)]


class Dataset(ABC):
    """The rows of a fit. A method that takes a pass over them has the server's workers do it."""

    manifest: Manifest
    folder: Path | None = None
    # Where the rows are cut up already:
    partitions: int | None = None
    pieces: int | None = None  # of each partition

    @property
    @abstractmethod
    def row_bytes(self) -> float:
        """The mean size of a row in one-hot form, from which the cost of a pass is estimated."""

    @abstractmethod
    def moments(self) -> Moments:
        """Return the features' means and variances as they are stored, before `divide_by`."""

    def bounds(self, blocks: int) -> Array:
        """Return the places that cut the training rows into so many blocks."""
        return even_bounds(self.manifest.rows, blocks)

    @abstractmethod
    def block_totals(self, server: Server, order: Order, bounds: Array) -> Array:
        """Return two rows: each block's leverage, which is zero if unknown, and its weight."""

    @abstractmethod
    def place(self, server: Server, blocks: Blocks, scheme: Scheme, classes: Classes) -> None:
        """Have the workers hold these blocks, and the test rows, as `Partition`s."""

    @abstractmethod
    def scan(self, server: Server, function: Scanning, merge: Callable[[T, T], T]) -> T:
        """Take a pass over all rows before any are placed, and merge the results of its parts."""

    @property
    def source(self) -> "Dataset":
        """The dataset as it is stored, whose features are the input's columns."""
        return self

    def draw_sample(self, server: Server, blocks: Blocks, size: int, seed: int) -> list[Batch]:
        """Draw about `size` rows of the placed blocks, weighted to estimate their loss."""
        for tried in (size, 4 * size, EVERY_ROW):  # bad luck among very few rows can leave none
            if tiles := list(regroup(self.draw(server, blocks, tried, seed), _TILE_ROWS)):
                return list(map(one_hot_batch, tiles))
        raise InputError("no row of the sampled blocks has any weight")

    @abstractmethod
    def draw(self, server: Server, blocks: Blocks, size: int, seed: int) -> list[Batch]:
        """Draw one sample, as batches that may be empty, with the side column `chances`."""

    def watching(self) -> AbstractContextManager[None]:
        """Return a context that raises at its end if the input files have changed meanwhile."""
        recipe = self.manifest.recipe if self.manifest.is_in_place else None
        return recipe.watching() if recipe else nullcontext()

    def check_unchanged(self) -> None:
        """Raise if the input files have changed, without reading any rows."""
        with self.watching():
            pass

    def check_held_rows(self, server: Server) -> None:  # noqa: B027
        """Raise if the workers' rows have changed under them."""


class Merged(Generic[T]):
    """The `result` of merging all that was added, in order."""

    result: T

    def __init__(self, merge: Callable[[T, T], T]) -> None:
        self._merge = merge

    def add(self, part: T) -> None:
        """Merge one more part."""
        self.result = self._merge(self.result, part) if hasattr(self, "result") else part


def block_of(bounds: Array, places: Array) -> Array:
    """Return the number of the block that each of these places lies in."""
    return np.searchsorted(bounds, places, "right") - 1
