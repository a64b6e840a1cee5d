"""Which rows of a block are kept, and the checks that they must pass."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.native.rows import are_finite
from wgc_mpi.readers.blocks import Numbers, ParsedBlock, Words, first_cell
from wgc_mpi.readers.options import ReadOptions, as_pattern
from wgc_mpi.readers.reader import InputSpec
from wgc_mpi.readers.side_columns import SIDE_COLUMNS, check_sides, in_order
from wgc_mpi.readers.spelling import is_number, label_key
from wgc_mpi.rows import Array
from wgc_mpi.schema import FIRST_RULES, RULES

MISSING_ADVICE = "the value is missing (empty or NaN); choose --missing drop, mean or zero"


def is_of_class(labels: Numbers | Words, options: ReadOptions, rules: int) -> Array:
    """Say for each label whether --classes names it."""
    key = str if options.exact_labels or rules == FIRST_RULES else label_key
    classes = dict.fromkeys(map(key, options.classes), 1)
    if isinstance(labels, Words):
        return labels.look_up(lambda text: classes.get(key(text)), unknown=0, missing=0) == 1
    values = [float(name) for name in options.classes if is_number(name)]
    values += [value for name, value in labels.spellings.items() if key(name) in classes]
    return np.isin(labels.values, values)


def keep_classes(block: ParsedBlock, options: ReadOptions, rules: int = RULES) -> ParsedBlock:
    """Keep the rows of the --classes, and those without a label, which are dealt with later."""
    if not options.classes:
        return block
    if block.labels is None:
        raise InputError(f"--classes needs labels, and {block.origin.file} has none")
    return block[is_of_class(block.labels, options, rules) | block.labels.missing()]


def keep_wanted(block: ParsedBlock, spec: InputSpec, options: ReadOptions) -> ParsedBlock:
    """Return the rows that are trained on."""
    return keep_complete(keep_exposed(keep_classes(block, options, spec.rules)), spec, options)


def keep_exposed(block: ParsedBlock) -> ParsedBlock:
    """Leave out the rows with no exposure and no events, which say nothing of any rate."""
    if (exposure := block.sides.get("exposure")) is None or exposure.all():
        return block
    assert block.labels is not None
    is_idle = (exposure == 0) & (isinstance(block.labels, Numbers) and block.labels.values == 0)
    if (has_events := (exposure == 0) & ~is_idle & ~block.labels.missing()).any():
        problem = "the exposure is 0; it must be positive, unless the target is 0 too"
        raise block.origin.error(has_events.argmax(), None, problem)
    return block[~is_idle]


def keep_complete(block: ParsedBlock, spec: InputSpec, options: ReadOptions) -> ParsedBlock:
    """Drop or refuse the training rows with gaps that will not be filled."""
    gaps = np.zeros(len(block), bool)
    essentials = [] if block.labels is None else [(spec.target, "target", block.labels.missing())]
    for side, values in in_order(block.sides).items():
        essentials.append((spec.side_names.get(side), SIDE_COLUMNS[side].word, np.isnan(values)))
    for side, column in in_order(block.keys).items():
        essentials.append((spec.side_names[side], SIDE_COLUMNS[side].word, column.missing()))
    essentials += [(name, "absorbed level", block.words[name].missing()) for name in spec.absorbed]
    for name, role, missing in essentials:
        if missing.any() and not options.tolerates_missing:
            row, problem = missing.argmax(), f"the {role} is missing"
            if spec.sparse:
                raise block.origin.error(row, None, problem)
            problem += "; --missing drop, mean or zero leaves such rows out"
            raise block.origin.error(row, name if spec.features else None, problem, missing="mean")
        gaps |= missing

    if not options.tolerates_missing:
        _refuse_gaps(block, spec)
    elif options.missing == "drop" and isinstance(block.numbers, np.ndarray):
        gaps |= np.isnan(block.numbers).any(axis=1)
        for missing in block.other_gaps().values():
            gaps |= missing
    block = block[~gaps] if gaps.any() else block
    check_beside_features(block)
    return block


def _refuse_gaps(block: ParsedBlock, spec: InputSpec) -> None:
    """Refuse a table's missing value during the survey, so that it is reported early."""
    names, numbers = spec.number_names, block.numbers
    if names and isinstance(numbers, np.ndarray) and not are_finite(numbers):
        missing = np.isnan(numbers)
        if missing.any():
            row, column, _ = first_cell(numbers, missing)
            raise block.origin.error(row, names[column], MISSING_ADVICE, missing="mean")
    for name, missing in block.other_gaps().items():
        if missing.any():
            advice = f"{MISSING_ADVICE}, or --categorical to keep a mark such as NA as a category"
            raise block.origin.error(missing.argmax(), name, advice, missing="mean")


def refuse_infinities(block: ParsedBlock, names: Sequence[str]) -> None:
    """Refuse an infinite number in a table, whose numeric columns have these names."""
    if names and isinstance(block.numbers, np.ndarray) and (bad := np.isinf(block.numbers)).any():
        row, column, _ = first_cell(block.numbers, bad)
        whole = as_pattern(re.sub(r"\[\d+\]$", "", names[column]))
        raise block.origin.error(row, names[column], "the value is infinite", drop=(whole,))


def check_beside_features(block: ParsedBlock) -> None:
    """Refuse an infinite target, and a side column's value that is out of its range."""
    if isinstance(block.labels, Numbers) and (bad := np.isinf(block.labels.values)).any():
        raise block.origin.error(bad.argmax(), None, "the target is infinite")
    check_sides(block.sides, block.origin)
