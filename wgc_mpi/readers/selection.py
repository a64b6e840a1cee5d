"""Which rows of a block are kept, and the checks that they must pass."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.native.rows import are_finite
from wgc_mpi.readers.blocks import Block, Numbers, Words, first_cell
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import Layout
from wgc_mpi.readers.spelling import is_number
from wgc_mpi.rows import Array

MISSING_ADVICE = "the value is missing (empty or NaN); choose --missing drop, mean or zero"


def is_of_class(labels: Numbers | Words, classes: Sequence[str]) -> Array:
    if isinstance(labels, Words):
        return labels.look_up(dict.fromkeys(classes, 1), unknown=0, missing=0) == 1
    values = [float(name) for name in classes if is_number(name)]
    values += [value for name, value in labels.spellings.items() if name in classes]
    return np.isin(labels.values, values)


def keep_classes(block: Block, classes: Sequence[str]) -> Block:
    """A row without a label is kept, so that it is reported or predicted like any other."""
    if not classes:
        return block
    if block.labels is None:
        raise InputError(f"--classes needs labels, and {block.origin.file} has none")
    return block[is_of_class(block.labels, classes) | block.labels.missing()]


def keep_complete(block: Block, layout: Layout, options: ReadOptions) -> Block:
    """Drop or refuse the training rows with gaps that will not be filled."""
    gaps = np.zeros(len(block), bool)
    essentials = [] if block.labels is None else [(layout.target, "target", block.labels.missing())]
    if block.weights is not None:
        essentials.append((layout.weights, "weight", np.isnan(block.weights)))
    for name, role, missing in essentials:
        if missing.any() and not options.tolerates_missing:
            advice = "" if layout.sparse else "; --missing drop leaves such rows out"
            column = name if layout.features else None
            raise block.origin.error(missing.argmax(), column, f"the {role} is missing{advice}")
        gaps |= missing

    if not options.tolerates_missing:
        _refuse_gaps(block, layout)
    elif options.missing == "drop" and isinstance(block.numbers, np.ndarray):
        gaps |= np.isnan(block.numbers).any(axis=1)
        for words in block.words.values():
            gaps |= words.missing()
    block = block[~gaps] if gaps.any() else block
    check_targets_and_weights(block)
    return block


def _refuse_gaps(block: Block, layout: Layout) -> None:
    """Tables are checked as they are parsed, so that a gap does not wait for the second pass."""
    names, numbers = layout.number_names, block.numbers
    if names and isinstance(numbers, np.ndarray) and not are_finite(numbers):
        missing = np.isnan(numbers)
        if missing.any():
            row, column, _ = first_cell(numbers, missing)
            raise block.origin.error(row, names[column], MISSING_ADVICE)
    for name, words in block.words.items():
        if words.missing().any():
            advice = f"{MISSING_ADVICE}, or --categorical to keep a mark such as NA as a category"
            raise block.origin.error(words.missing().argmax(), name, advice)


def check_targets_and_weights(block: Block) -> None:
    if isinstance(block.labels, Numbers) and (bad := np.isinf(block.labels.values)).any():
        raise block.origin.error(bad.argmax(), None, "the target is infinite")
    if block.weights is not None and (bad := np.isinf(block.weights) | (block.weights < 0)).any():
        weight = block.weights[bad.argmax()]
        problem = f"the weight is {weight:g}; weights must be finite and not negative"
        raise block.origin.error(bad.argmax(), None, problem)
