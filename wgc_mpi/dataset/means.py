"""The means that fill gaps are of the training rows, which are known only once all are counted."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np

from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.shuffle import Shuffle
from wgc_mpi.engine.server import Server
from wgc_mpi.readers.blocks import Block
from wgc_mpi.readers.describing import with_means
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.source import Scanned, Source
from wgc_mpi.readers.tally import Count
from wgc_mpi.schema import FIRST_RULES


@dataclass(frozen=True)
class Split:
    shuffle: Shuffle
    options: ReadOptions

    def count(self, first_row: int, blocks: Iterable[Block]) -> Count:
        """Of the training rows among these blocks, which follow each other."""
        counts = []
        for block in blocks:
            is_training = np.ones(len(block), bool)
            is_training[self.shuffle.test_rows_among(first_row, first_row + len(block))] = False
            counts.append(Count.of(block[is_training], 0, 0, self.options))
            first_row += len(block)
        return Count.total(counts)


def need_own_means(inputs: Inputs, layout: Layout) -> bool:
    is_split = bool(layout.test_rows) and inputs.layout.rules != FIRST_RULES
    return is_split and inputs.options.missing == "mean"


def with_training_means(source: Source, layout: Layout, server: Server) -> Source:
    layout.training_rows(source.rows)
    split = Split(Shuffle(source.rows, layout), source.inputs.options)
    first_rows = accumulate((part.count.rows for part in source.parts), initial=0)
    tasks = [
        partial(_count_part, split, *start) for start in zip(source.parts, first_rows, strict=False)
    ]
    schema = with_means(source.schema, Count.total(server.map(tasks)))
    return Source(source.inputs, schema, source.parts)


def _count_part(split: Split, part: Scanned, first_row: int) -> Count:
    return split.count(first_row, [part.read()])
