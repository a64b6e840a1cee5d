"""A dataset that stays in the user's own files or arrays, of which each worker reads its part."""

import operator
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path

import numpy as np

from wgc_mpi.dataset import held_rows
from wgc_mpi.dataset.dataset import Blocks, Classes, Dataset, Order
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.recipe import Recipe
from wgc_mpi.dataset.spans import cut_inputs
from wgc_mpi.dataset.survey import first_stages, seekable_readers, survey
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.native import kernel_problem
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.rows import EVERY_ROW, Array, Batch, offsets
from wgc_mpi.sketch.moments import Moments

_LEEWAY = 1.5


class InPlace(Dataset):
    """Making one places its partitions, as the checks of the input ride on rounds over them.

    They are runs of rows in the inputs' order. With `evenly`, they are equal to within one row.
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
        readers = seekable_readers(inputs)
        layout.training_rows(sum(reader.rows for reader in readers))
        tail = (
            0 if layout.shuffle or inputs.layout.may_drop_rows(inputs.options) else layout.test_rows
        )
        spans = cut_inputs(readers, partitions, tail, pieces=pieces, evenly=evenly)
        server.place(first_stages(inputs, spans), scheme, kernel_problem)
        self._survey = survey(inputs, layout, server, server.console)
        self.manifest = replace(self._survey.manifest, recipe=recipe)
        self.partitions, self.pieces, self.folder = partitions, pieces, folder

    @property
    def row_bytes(self) -> float:
        return self._survey.row_bytes

    def moments(self) -> Moments:
        return self._survey.moments

    def bounds(self, blocks: int) -> Array:
        return offsets(self._survey.rows)[:: self.pieces]

    def block_totals(self, server: Server, order: Order, bounds: Array) -> Array:
        weights = np.reshape(self._survey.weights, (-1, self.pieces)).sum(axis=1)
        return np.stack([np.zeros(len(weights)), weights])

    def place(self, server: Server, blocks: Blocks, scheme: Scheme, classes: Classes) -> None:
        digests = enumerate(self._survey.digests)
        server.refine([partial(held_rows.accept, j, digest, classes) for j, digest in digests])

    def check_held_rows(self, server: Server) -> None:
        if self.manifest.recipe:
            server.collect(held_rows.check_digests, lambda *_: None)

    def draw(self, server: Server, blocks: Blocks, size: int, seed: int) -> list[Batch]:
        factors = np.repeat(blocks.factors, self.pieces)
        rate = size / float(factors @ self._survey.weights)
        draw = partial(held_rows.draw, factors, rate, seed)
        sample: list[Batch] = server.collect(partial(draw, None), operator.add)
        if size >= EVERY_ROW or self._is_typical(sample):
            return sample
        sample.clear()
        return server.collect(partial(draw, self.moments()), operator.add)

    def _is_typical(self, sample: list[Batch]) -> bool:
        """A sample that misses rare or heavy rows shows it in the columns' variances."""
        true = self.moments().variance
        if sum(map(len, sample)) < 2 * len(true):
            return True  # no sample of this size could do much better
        found = reduce(Moments.merge, map(Moments.of, sample)).variance
        return bool(((true <= _LEEWAY * found) & (found <= _LEEWAY * true) | (true == 0)).all())


def why_not_in_place(inputs: Inputs, scratch: Path) -> str | None:
    if len(seekable_readers(inputs)) < len(inputs.readers):
        return "the input is text, or a stream of rows"
    if any(scratch.iterdir()):
        return "the input or its labels are text, compressed or packed"
    return "an array lies in other files than its own" if inputs.is_linked else None
