"""A dataset that stays in the user's own files or arrays, of which each worker reads its part."""

import operator
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import TypeVar

import numpy as np

from wgc_mpi.dataset import held_partition
from wgc_mpi.dataset.dataset import Blocks, Classes, Dataset, Order, Scanning
from wgc_mpi.dataset.derived import Features
from wgc_mpi.dataset.description import describe
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.partitioning import Held
from wgc_mpi.dataset.placed_moments import placed_moments
from wgc_mpi.dataset.recipe import Recipe
from wgc_mpi.dataset.survey import survey
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import RowError
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.readers.splits import LEEWAY, count_rows, cut_inputs
from wgc_mpi.rows import EVERY_ROW, Array, Batch, run_starts
from wgc_mpi.sketch.moments import Moments

T = TypeVar("T")

_MOST_VARIANCE_RATIO = 1.5


class InPlace(Dataset):
    """Rows that workers read straight from the input. Making one surveys and places them.

    Its partitions are runs of rows in the inputs' order, and with `evenly` of equal length.
    Files have a `recipe` that names them; arrays in memory have none.
    """

    pieces: int

    def __init__(
        self,
        inputs: Inputs,
        layout: Layout,
        server: Server,
        scheme: Scheme,
        partitions: int,
        pieces: int,
        *,
        evenly: bool = False,
        recipe: Recipe | None = None,
        folder: Path | None = None,
    ) -> None:
        def cut(inputs: Inputs) -> Held:
            # Test rows at the end are shared out too, if it is known where they start.
            is_open = inputs.has_text or inputs.spec.may_drop_rows(inputs.options)
            tail = 0 if layout.shuffle or is_open else layout.test_rows
            if not inputs.has_text:
                layout.training_rows(count_rows(inputs.readers))
            splits = cut_inputs(inputs.readers, partitions, tail, pieces, 0 if evenly else LEEWAY)
            return Held(inputs, splits, server, scheme)

        surveyed = survey(inputs.counted(server) if evenly else inputs, layout, cut, server.console)
        server.refine([held_partition.hold_batches] * partitions * pieces)
        shape = partitions * pieces, surveyed.schema.width
        moments = partial(placed_moments, server, held_partition.moments_of, *shape)
        self._described = describe(surveyed, layout, held_partition.summary_of, moments)
        self._surveyed, self._row_bytes = surveyed, surveyed.row_bytes()
        self._source: Dataset = self
        self.manifest = replace(self._described.manifest, recipe=recipe)
        self.partitions, self.pieces, self.folder = partitions, pieces, folder

    @property
    def row_bytes(self) -> float:
        return self._row_bytes

    @property
    def source(self) -> Dataset:
        return self._source

    def scan(self, server: Server, function: Scanning, merge: Callable[[T, T], T]) -> T:
        try:
            return server.collect(partial(held_partition.scan, function), merge)
        except RowError as error:
            raise self._surveyed.located(error) from None

    def with_features(self, server: Server, features: Features) -> Dataset:
        """Have the workers replace the features that they hold, and return the dataset of those."""
        shape = len(self._described.rows), features.schema.width
        server.refine([partial(held_partition.with_features, features.encode, shape[1])] * shape[0])
        (moments := placed_moments(server, held_partition.moments_of, *shape)).check()
        derived = copy(self)
        derived.manifest = replace(self.manifest, schema=features.schema)
        derived._described = replace(self._described, moments=moments)
        derived._row_bytes = features.row_bytes(self)
        return derived

    def moments(self) -> Moments:
        return self._described.moments

    def bounds(self, blocks: int) -> Array:
        return run_starts(self._described.rows)[:: self.pieces]

    def block_totals(self, server: Server, order: Order, bounds: Array) -> Array:
        weights = np.reshape(self._described.weights, (-1, self.pieces)).sum(axis=1)
        return np.stack([np.zeros(len(weights)), weights])

    def place(self, server: Server, blocks: Blocks, scheme: Scheme, classes: Classes) -> None:
        digests = enumerate(self._described.digests)
        server.refine([partial(held_partition.accept, j, digest, classes) for j, digest in digests])

    def check_held_rows(self, server: Server) -> None:
        if self.manifest.recipe:
            server.collect(held_partition.check_digests, lambda *_: None)

    def draw(self, server: Server, blocks: Blocks, size: int, seed: int) -> list[Batch]:
        factors = np.repeat(blocks.factors, self.pieces)
        rate = size / float(factors @ self._described.weights)
        draw = partial(held_partition.draw, factors, rate, seed)
        sample: list[Batch] = server.collect(partial(draw, None), operator.add)
        if size >= EVERY_ROW or self._is_typical(sample):
            return sample
        sample.clear()
        return server.collect(partial(draw, self.moments()), operator.add)

    def _is_typical(self, sample: list[Batch]) -> bool:
        """Say whether a sample has the true variances. One that misses rare rows has not."""
        true = self.moments().variance
        if sum(map(len, sample)) < 2 * len(true):
            return True  # no sample of this size could do much better
        found = reduce(Moments.merge, map(Moments.of, sample)).variance
        return bool(
            (
                (true <= _MOST_VARIANCE_RATIO * found) & (found <= _MOST_VARIANCE_RATIO * true)
                | (true == 0)
            ).all()
        )
