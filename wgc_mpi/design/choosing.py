"""Choosing the design from what the survey has counted."""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.design.tally import Count, Tallied, Vocabulary
from wgc_mpi.errors import InputError, Problems
from wgc_mpi.readers import limits
from wgc_mpi.readers.options import ReadOptions, as_pattern
from wgc_mpi.readers.reader import InputSpec, listing
from wgc_mpi.readers.side_columns import SIDE_COLUMNS, needed_sides
from wgc_mpi.readers.spelling import DOTTED_GAPS, is_number, label_key
from wgc_mpi.schema import FIRST_RULES, Column, Schema

_POOL = "(rare)"


def choose_design(
    count: Count, vocabulary: Vocabulary, console: Console, training: Tallied | None = None
) -> Schema:
    """Make the design from the count and the words of all rows.

    Where some are test rows, `training` has those of the others, for the means and `--min-count`.
    """
    spec, options = vocabulary.spec, vocabulary.options
    labels, values = _classes(spec, count, vocabulary, console)
    for name in options.classes:
        by_value = not spec.word_labels and is_number(name) and float(name) in (values or [])
        if labels is not None and label_key(name) not in map(label_key, labels) and not by_value:
            raise InputError(f"--classes names {name!r}, but no row has that label")
    if dropped := count.dropped:
        console.say(f"dropped {dropped} rows with missing values")
    if count.unexposed:
        console.say(f"left out {count.unexposed} rows that have no exposure and no events")
    if count.unexposed and not count.rows:
        raise InputError("no row has any exposure")
    if not count.rows:
        raise InputError("every row has a missing value" if dropped else "the input has no rows")
    problems = vocabulary.problems(count.rows)
    problems += _empty_columns(spec, count) if options.missing == "mean" else []
    if problems:
        raise Problems.together(problems)
    for finding in totals_found(count, vocabulary):
        console.warn(f"{finding}; the row is read as data")

    width, sparse, columns, index_base = spec.width, spec.sparse, None, None
    if width is None:
        index_base, width = _index_base_and_width(count, options, console)
    elif spec.features is not None:
        columns = _columns(
            spec, training[1] if training and options.min_count else vocabulary, console
        )
        width, filled = sum(column.width for column in columns), spec.width or 0
        if not width:
            raise InputError(
                f"there is no feature: every value of {listing(spec.features)} is missing"
            )
        if width > limits.MAX_FEATURES:
            raise InputError(
                f"the columns make {width:,} features, and the limit is {limits.MAX_FEATURES:,}: "
                "pool rare levels with --min-count"
            )
        sparse = width >= limits.SPARSE_WIDTH and filled <= limits.SPARSE_SHARE * width
        sparse |= any(column.kind == "sparse vector" for column in columns)
    weights = spec.side_names.get("weights")
    schema = Schema(
        width,
        options.dtype or spec.dtype,
        sparse,
        labels,
        values,
        spec.word_labels,
        columns,
        spec.target,
        index_base,
        spec.header,
        rules=spec.rules,
        has_offsets=any(SIDE_COLUMNS[side].batch_side == "offsets" for side in spec.sides),
        offset_columns=needed_sides(spec.sides),
        weights=None if weights in (spec.features or ()) and not options.formula else weights,
        whole_targets=count.whole_targets,
        min_count=options.min_count,
        absorbed=spec.absorbed,
    )
    if options.missing not in ("mean", "zero"):
        return schema
    if gaps := int(np.sum(count.gaps)):
        filler = "0" if options.missing == "zero" else "the mean of their column"
        console.say(f"filled {gaps} missing numbers with {filler}")
    if options.missing == "zero":
        return with_fill(schema, 0.0)
    return _with_means(schema, training[0] if training else count)


def totals_found(count: Count, vocabulary: Vocabulary) -> list[str]:
    """Describe the training rows that are labelled as sums of other rows."""
    if count.totals.rows:
        return [str(count.totals)]
    return [
        f"{word!r} in column {name!r} looks like the label of a row of sums"
        for name, words in vocabulary.words.items()
        if (word := words.first_total())
    ]


def with_fill(schema: Schema, fill: float | None) -> Schema:
    """Return the design with one value for all missing numbers, or with None for an error."""
    if formula := schema.formula:
        columns = [replace(column, fill=fill) for column in formula.columns]
        return replace(schema, formula=formula._replace(columns=columns))
    if schema.columns is not None:
        return replace(schema, columns=[replace(column, fill=fill) for column in schema.columns])
    return replace(schema, fills=None if fill is None else [fill] * schema.width)


def _with_means(schema: Schema, count: Count) -> Schema:
    """Return the design with these rows' means as its fill values, or 0 where they have none."""
    means = map(float, np.asarray(count.sums / np.maximum(count.rows - count.gaps, 1)))
    if schema.columns is None:
        return replace(schema, fills=list(means))

    def fill_of(column: Column) -> float | list[float]:
        if column.categories is not None or column.kind == "sparse vector":
            return 0.0  # it takes gaps, which set none of its features
        return next(means) if column.length is None else list(islice(means, column.length))

    return replace(schema, columns=[replace(c, fill=fill_of(c)) for c in schema.columns])


def _empty_columns(spec: InputSpec, count: Count) -> Iterator[Problems]:
    for column in np.flatnonzero(np.equal(count.gaps, count.rows)).tolist():
        name = spec.number_names[column] if spec.number_names else column + 1
        is_whole = name in (spec.features or ())  # and no entry of an array or a vector
        yield Problems(
            f"column {name!r} has no values, so --missing mean cannot fill it",
            remedy={"drop": (as_pattern(str(name)),)} if is_whole else {"missing": "zero"},
        )


def _merged(counts: Counter[str], key: Callable[[str], str]) -> tuple[list[str], list[str]]:
    """Return the commonest spelling of each word, sorted, and a description of each merge."""
    usual: dict[str, str] = {}
    merges = []
    for word in sorted(counts, key=lambda word: (-counts[word], word)):
        if (first := usual.setdefault(key(word), word)) != word:
            merges.append(f"{word!r} as {first!r}")
    return sorted(usual.values()), merges[:10]


def _classes(
    spec: InputSpec, count: Count, vocabulary: Vocabulary, console: Console
) -> tuple[list[str], list[float]] | tuple[None, None]:
    if spec.word_labels:
        is_exact = vocabulary.options.exact_labels or spec.rules == FIRST_RULES
        key = partial(label_key, rules=spec.rules)
        words, merges = _merged(vocabulary.labels, str if is_exact else key)
        if merges:
            console.warn(f"took the labels {', '.join(merges)}; --exact-labels keeps them apart")
        return words, [float(code) for code in range(len(words))]
    if count.classes is None:
        return None, None
    spellings = count.classes.every_spelling()
    first = {value: text for text, value in reversed(spellings.items())}
    if merged := next((text for text, value in spellings.items() if text != first[value]), None):
        is_one_code = label_key(merged) == label_key(first[spellings[merged]])
        advice = (
            f"; --categorical {spec.target!r}{' --exact-labels' * is_one_code} keeps them apart"
        )
        console.say(
            f"took the targets {first[spellings[merged]]!r} and {merged!r} as the same number"
            + (advice if spec.features and spec.target else "")
        )
    values = sorted(first)
    return [first[value] for value in values], values


def _columns(spec: InputSpec, vocabulary: Vocabulary, console: Console) -> list[Column]:
    columns = [
        _text_column(name, vocabulary, console) if kind.is_category else kind.column(name)
        for name, kind in (spec.features or {}).items()
    ]
    texts = (c for c in columns if c.categories is not None and c.name not in spec.absorbed)
    encoded = [f"{c.name} ({c.width} values)" for c in texts]
    if encoded and not vocabulary.options.formula:
        console.say("one-hot encoded: " + listing(encoded).replace("'", ""))
    return columns


def _text_column(name: str, vocabulary: Vocabulary, console: Console) -> Column:
    from wgc_mpi.design.levels import as_list, commonest_spellings, level_keys, look_alikes
    from wgc_mpi.readers.cells import as_arrow

    words, counts = vocabulary.words[name].sorted()
    keys = level_keys(words, vocabulary.spec.rules)(words)
    found, counts, merges = commonest_spellings(words, counts, keys)
    spec, options = vocabulary.spec, vocabulary.options
    is_spared = name in spec.absorbed or (options.formula and name in options.formula.hashed)
    least, order = 0 if is_spared else options.min_count or 0, spec.orders.get(name)
    if (is_rare := counts < least).any():
        found = found.filter(as_arrow(~is_rare))
    if merges:
        console.say(f"in column {name!r}, took {', '.join(f'{a!r} as {b!r}' for a, b in merges)}")
    for one, other, likeness in look_alikes(found):
        console.warn(
            f"column {name!r} has {one!r} and {other!r}, which {likeness} and are kept apart"
        )
    levels = as_list(found)
    if (dotted := levels[bisect_left(levels, ".") : bisect_left(levels, "/")]) and (
        set(dotted) <= set(DOTTED_GAPS)
    ):
        console.say(f"in column {name!r}, kept {listing(dotted)} as levels, not as gaps")
    if not is_rare.any():
        return Column(name, levels, order=order)
    pool = _POOL
    while pool in levels:
        pool = f"({pool})"
    console.say(
        f"in column {name!r}, pooled {is_rare.sum()} of {len(is_rare)} levels, "
        f"with {counts[is_rare].sum():.0f} rows, as {pool!r}"
    )
    return Column(name, [*levels, pool], has_pool=True, order=order)


def _index_base_and_width(count: Count, options: ReadOptions, console: Console) -> tuple[int, int]:
    if not count.index_range:
        raise InputError("the input has labels but no features")
    base, (lowest, highest) = options.index_base, count.index_range
    if base is None:
        base = min(1, lowest)
        console.say(f"feature indices start at {base} (--index-base)")
    return base, max(1, highest + 1 - base)
