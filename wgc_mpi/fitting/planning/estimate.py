"""The shape of raw input, estimated from a few megabytes of it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from wgc_mpi.dataset.layout import Layout
from wgc_mpi.design.tally import Count, Vocabulary, screen
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.planning.shape import DataShape
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import ParsedBlock
from wgc_mpi.readers.extent import Span
from wgc_mpi.readers.memory import Arrays
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.readers.side_columns import side_flags
from wgc_mpi.readers.splits import Split, count_rows, cut_inputs
from wgc_mpi.rows import stored_values
from wgc_mpi.schema import KeyColumn, Schema

_PLACES = 4  # in the input, at each of which `limits.SAMPLE_BYTES` are read


class _Sample:
    """What some stretches of the input hold, and how they take up memory."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self.vocabulary = inputs, Vocabulary(inputs.spec, inputs.options)
        self.counts: list[Count] = []
        self.nominal_rows = 0.0  # that the inputs' extents reckon for the same stretches
        self.word_bytes = 0  # of the levels that each block lists for itself
        self.is_copied = False  # whether rows are copied as they are read, before any conversion
        self.mapped_rows = self.shared_rows = 0  # in a map of a file; in the caller's arrays

    def read(self, split: Split) -> None:
        """Add a split's rows."""
        screened = [screen(block, self.vocabulary) for block in split.blocks()]
        extent, span = split.reader.extent, split.span
        self.nominal_rows += (span.stop - span.start) / (extent.row_bytes if extent.text else 1)
        for block, count in screened:
            self.counts.append(count)
            self.word_bytes += sum(column.levels.nbytes for column in block.words.values())
        self.is_copied |= any(stored_values(b.numbers).flags.writeable for b, _ in screened)
        if screened and self._is_in_stored_form(first := screened[0][0]):
            rows, values = sum(count.rows for _, count in screened), stored_values(first.numbers)
            if isinstance(split.reader, Arrays):
                again = stored_values(next(split.blocks()).numbers)
                self.shared_rows += rows * bool(np.may_share_memory(values, again))
            else:
                self.mapped_rows += rows * (not values.flags.writeable)

    def _is_in_stored_form(self, block: ParsedBlock) -> bool:
        values, dtype = stored_values(block.numbers), self._inputs.options.dtype
        return values.flags.c_contiguous and values.dtype == (dtype or self._inputs.spec.dtype)


def input_bytes(inputs: Inputs) -> float:
    """Return the size of the inputs, as text or as arrays."""
    return sum(reader.extent.rows * reader.extent.row_bytes for reader in inputs.readers)


def estimate_shape(inputs: Inputs, layout: Layout) -> DataShape:
    """Read a few stretches of the input on this rank, and scale up what they hold.

    A stretch with a fault is passed over, as the survey reports that with its line. Rows that
    lie on other ranks cannot be read, and are judged by their number and their columns alone.
    """
    sample, spec = _Sample(inputs), inputs.spec
    for split in () if inputs.supply else _stretches(inputs):
        with suppress(InputError):
            sample.read(split)
    count, rows = Count.total(sample.counts), count_rows(inputs.readers)
    seen, size = max(count.rows, 1), input_bytes(inputs)
    if count.rows:
        rows = round(rows * count.rows / sample.nominal_rows)
    words = {name: own.merged()[1] for name, own in sample.vocabulary.words.items()}
    levels = {name: _extrapolated_levels(own, rows / seen, inputs) for name, own in words.items()}
    schema = _schema(inputs, count, sample.vocabulary, sum(levels.values()))

    item, beside = np.dtype(schema.dtype).itemsize, 8 * (1 + len(spec.sides))
    texts = sum(kind.is_category for kind in (spec.features or {}).values())
    numbers = len(spec.number_names) if spec.features else 0 if spec.sparse else spec.width or 0
    entries = count.entries / seen
    if not count.rows and not spec.features:
        entries = size / rows / 12 * (not numbers)
    # Until the survey has ended, numbers keep the type in which they were read. A table's is float.
    is_own = sample.is_copied and not isinstance(inputs.readers[0], Arrays)
    as_read = max(np.dtype(spec.dtype).itemsize * is_own, 4 * bool(spec.features))
    features: float = numbers * max(item, as_read) + 4 * texts
    features += (8 + entries * (4 + item)) * bool(entries)
    mapped, shared = (features * own / seen for own in (sample.mapped_rows, sample.shared_rows))
    one_hot = 8 + (numbers + texts + entries) * (4 + item) if schema.sparse else schema.width * item
    is_parsed = inputs.has_text or spec.features is not None
    is_partial = rows > 1.01 * seen or bool(inputs.options.min_count)
    has_rare_levels = is_partial and any((own == 1).any() for own in words.values())
    return DataShape(
        schema,
        max(rows - layout.test_rows, 1),
        beside + one_hot,
        size / max(rows, 1),
        beside + features - mapped - shared + 2 * sample.word_bytes / seen,
        mapped,
        shared,
        layout.test_rows,
        levels,
        is_parsed=is_parsed,
        is_estimate=is_parsed or spec.may_drop_rows(inputs.options),
        has_unseen_levels=has_rare_levels if count.rows else bool(texts or not spec.width),
    )


def _stretches(inputs: Inputs) -> Iterator[Split]:
    """Yield splits from evenly spread places, each of at most `limits.SAMPLE_BYTES`."""
    places = min(_PLACES, count_rows(inputs.readers))
    for run in filter(None, cut_inputs(inputs.readers, places, leeway=np.inf)):
        (start, stop, *_), extent = run[0].span, run[0].reader.extent
        most = limits.SAMPLE_BYTES if extent.text else int(limits.SAMPLE_BYTES / extent.row_bytes)
        first_line = extent.text.first_line if extent.text and start == extent.text.start else None
        yield replace(run[0], span=Span(start, min(stop, start + max(most, 1)), first_line))


def _extrapolated_levels(counts: np.ndarray, growth: float, inputs: Inputs) -> int:
    """Estimate a column's levels in `growth` times as many rows, by Heaps' law.

    Their number grows as rows^b, where b is the share of the sample's levels that occur once.
    """
    if not (levels := np.count_nonzero(counts)):
        return 0
    exponent = np.count_nonzero(counts == 1) / levels
    found = min(levels * max(growth, 1) ** exponent, limits.MAX_CATEGORIES)
    if least := inputs.options.min_count:  # By Zipf's law, the share least^-b has so many rows.
        found = min(found, found / least**exponent + 1)
    return round(found)


def _schema(inputs: Inputs, count: Count, vocabulary: Vocabulary, levels: int) -> Schema:
    """Return a design without columns, which has only the width, the type and the labels."""
    spec = inputs.spec
    width, is_sparse = spec.width or (count.index_range or (0, 1))[1], spec.sparse or not spec.width
    if spec.features:
        kinds = spec.features.values()
        width = levels + sum(kind.length or 1 for kind in kinds if not kind.is_category)
        is_sparse = width >= max(limits.SPARSE_WIDTH, (spec.width or 0) / limits.SPARSE_SHARE)
        is_sparse |= count.entries > 0
    labels = list(vocabulary.labels)
    if count.classes is not None and not spec.word_labels:
        labels = list(map(count.classes.spell, count.classes.values.tolist()))
    return Schema(
        max(width, 1),
        inputs.options.dtype or spec.dtype,
        is_sparse,
        labels or (["0", "1"] if spec.word_labels else None),  # Classes are at least two.
        labels_are_words=spec.word_labels,
        offset_columns={side: None for side in spec.sides if side == "exposure"},
        whole_targets=count.whole_targets,
        keys={side: KeyColumn(side, 0) for side in spec.sides if side in side_flags()["cluster"]},
        absorbed=spec.absorbed,
    )
