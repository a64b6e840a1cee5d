"""Checking input where it lies. Two rounds make its schema, its moments and its fingerprint."""

import hashlib
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

from wgc_mpi.console import Console
from wgc_mpi.dataset import held_rows
from wgc_mpi.dataset.held_rows import Encoding, Report, Tally
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.dataset.means import Split, need_own_means
from wgc_mpi.dataset.shuffle import Shuffle
from wgc_mpi.dataset.spans import Span, count_groups, cut_inputs
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.streaming import Streaming
from wgc_mpi.readers.describing import build_schema, with_means
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.readers.reader import Seekable
from wgc_mpi.readers.source import stored_bytes
from wgc_mpi.readers.tally import Count
from wgc_mpi.sketch.moments import Moments

# Of a partition that is not kept; more only so as not to decode a row group twice.
_STREAMED_BYTES, _MOST_STREAMED_BYTES = 64 << 20, 256 << 20


@dataclass(frozen=True)
class Survey:
    manifest: Manifest
    moments: Moments
    encoding: Encoding
    row_bytes: float
    # Of each partition:
    rows: Sequence[int]
    weights: Sequence[float]
    digests: Sequence[int]


def seekable_readers(inputs: Inputs) -> list[Seekable]:
    return [reader for reader in inputs.readers if isinstance(reader, Seekable)]


def first_stages(inputs: Inputs, partitions: Sequence[Sequence[Span]]) -> list[Callable]:
    screen = held_rows.screen_spans
    return [partial(screen, spans, inputs.layout, inputs.options) for spans in partitions]


def stream(inputs: Inputs, server: Server, row_bytes: float | None = None) -> Streaming:
    """The inputs in partitions that are read anew for each round, so in bounded memory."""
    readers = seekable_readers(inputs)
    rows = sum(reader.rows for reader in readers)
    size = rows * (row_bytes or 8 * (inputs.layout.width or 1))
    count = max(min(size / _STREAMED_BYTES, count_groups(readers)), size / _MOST_STREAMED_BYTES)
    partitions = cut_inputs(readers, max(1, min(math.ceil(count), rows)))
    return Streaming(server, first_stages(inputs, partitions))


def survey(inputs: Inputs, layout: Layout, rounds: Server | Streaming, console: Console) -> Survey:
    """The partitions must have been given their `first_stages`. They end up `Surveyed`."""
    tallies: list[Tally] = rounds.collect(held_rows.tally_of, operator.add)
    tally = Tally.total(tallies, inputs.layout, inputs.options)
    count, kept = tally.count, tally.kept
    schema = build_schema(inputs.layout, count, tally.vocabulary, inputs.options, console)
    layout.training_rows(count.rows)
    runs = sorted(kept)
    first_rows = dict(zip(runs, accumulate(map(kept.__getitem__, runs), initial=0), strict=False))
    shuffle = Shuffle(count.rows, layout)
    if need_own_means(inputs, layout):
        counting = partial(
            held_rows.count_training_rows, Split(shuffle, inputs.options), first_rows
        )
        schema = with_means(schema, Count.total(rounds.collect(counting, operator.add)))
    encoding = Encoding(schema, inputs.options, shuffle)
    rounds.refine(
        [partial(held_rows.encode, encoding, [first_rows[run] for run in t.kept]) for t in tallies]
    )
    report: Report = rounds.collect(held_rows.report_of, Report.merge)
    found = report.together
    found.moments.check()

    split = layout.test_rows and (layout.test_rows, layout.shuffle and layout.seed + 1)
    content = found.digest, count.rows, schema.width, schema.labels, split, layout.divide_by
    is_weighted = inputs.layout.weights is not None
    is_filled, names = inputs.options.missing == "mean", schema.feature_names() or ""
    manifest = Manifest(
        schema=schema,
        fingerprint=hashlib.sha256(f"{content} {is_filled}{names}".encode()).hexdigest()[:16],
        rows=found.rows,
        test_rows=layout.test_rows,
        weighted=is_weighted,
        total_weight=found.moments.weight,
        target_range=list(found.target_range),
        divide_by=layout.divide_by,
        shuffled=layout.shuffle,
        seed=layout.seed,
    )
    row_bytes = stored_bytes(schema, is_weighted, count) / count.rows
    each = report.rows, report.weights, report.digests
    return Survey(manifest, found.moments, encoding, row_bytes, *each)
