"""Fixing a formula's knots, levels and references, once and from all training rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from wgc_mpi.design.formula.factors import TextLevels
from wgc_mpi.design.formula.raw_columns import ColumnPlaces, RawColumns
from wgc_mpi.design.formula.term import Term
from wgc_mpi.design.formula.term_encoding import row_error
from wgc_mpi.design.formula.terms import Terms
from wgc_mpi.design.formula.variable import Factor, Variable
from wgc_mpi.glm.histogram import Histogram
from wgc_mpi.packing import PackedOnce
from wgc_mpi.rows import Batch
from wgc_mpi.schema import Schema
from wgc_mpi.threads import Steps

Tallies: TypeAlias = list[Histogram]
# Takes a pass: it gives a function the batches of each part of the rows, and merges the results.
Scan: TypeAlias = Callable[[Callable[[Iterable[Batch]], Steps[Any]], Callable], Any]

_ROWS_AT_ONCE = 1 << 19  # so many outweigh the merging of a histogram


def fix_terms(terms: Terms, source: Schema, scan: Scan, *, all_rows_count: bool) -> Terms:
    """Take passes until nothing is open. The first one also checks every row's arithmetic.

    If `all_rows_count`, the training rows have every level of the source's text columns.
    """
    if all_rows_count:
        gapless = {column.name for column in source.columns or [] if column.fill is None}
        texts = [v for v in terms.variables if isinstance(v, TextLevels) and v.name in gapless]
        known = [v for v in texts if v.is_open]
        levels = (v.in_order(list(range(len(v.words)))) for v in known)
        terms = _with(terms, {v: replace(v, levels=own) for v, own in zip(known, levels)})  # noqa: B905
    checked = [v for v in terms.variables if isinstance(v.expression, list)]
    while (unknown := _open_parts(terms)) or checked:
        one_pass = _Pass(terms.places_in(source), unknown, checked)
        found = zip(unknown, scan(one_pass, _merged), strict=True)
        terms, checked = _with(terms, {each: each.settled(own) for each, own in found}), []
    return _with_distinct_names(terms)


def with_references(
    terms: Terms, absorbed: Sequence[str], *, has_intercept: bool, is_penalized: bool
) -> Terms:
    """Hold a reference level at 0 wherever other terms do its work, by the rule of R.

    A factor has a reference in a term if that term without the factor is in the model too. A
    penalty should treat all levels alike, so under one only a named reference is held.
    """
    present = {frozenset(term.variables) for term in terms.terms}
    present |= {frozenset()} if has_intercept else set()
    places = {v: v.reference() for v in terms.variables if isinstance(v, Factor)}
    found = []
    for term in terms.terms:
        if not term.factors or term.name in absorbed:
            found.append(term)
            continue
        wanted = [factor for factor in term.factors if factor.ref is not None or not is_penalized]
        held = [factor for factor in wanted if frozenset(term.variables) - {factor} in present]
        digits = dict(zip(term.factors, term.digits(), strict=True))
        is_reference = np.any([digits[factor] == places[factor] for factor in held], axis=0)
        # The cells of any term add up to its numeric part, which may be in the model itself.
        if not held and wanted == term.factors and frozenset(term.numerics) in present:
            is_reference = np.all([digits[factor] == places[factor] for factor in wanted], axis=0)
        present.add(frozenset(term.numerics))
        found.append(replace(term, references=np.flatnonzero(is_reference).tolist()))
    return Terms(found)


def _open_parts(terms: Terms) -> list[Variable | Term]:
    parts: list[Variable | Term] = [*terms.variables, *terms.terms]
    return [part for part in parts if part.is_open]


def _with(terms: Terms, changed: dict[Any, Any]) -> Terms:
    """Return the terms with some of them, or of their variables, replaced."""
    each = (changed.get(term, term) for term in terms.terms)
    return Terms([replace(t, variables=[changed.get(v, v) for v in t.variables]) for t in each])


def _with_distinct_names(terms: Terms) -> Terms:
    """Name two variables in full where they differ only in their arguments, as two splines may."""
    names = [variable.name for variable in terms.variables]
    repeated = {name for name in set(names) if names.count(name) > 1}
    return _with(terms, {v: replace(v, name=v.text) for v in terms.variables if v.name in repeated})


def _merged(first: list[Tallies], second: list[Tallies]) -> list[Tallies]:
    """Add the tallies of two parts of the rows. Those of no rows are empty lists."""
    pairs = zip(first, second, strict=True)
    return [list(map(Histogram.__add__, a, b)) if a and b else a or b for a, b in pairs]


class _Pass(PackedOnce):
    """What one pass does with a part of the rows."""

    def __init__(
        self, source: ColumnPlaces, unknown: Sequence[Variable | Term], checked: Sequence[Variable]
    ) -> None:
        self._source, self._unknown, self._checked = source, unknown, checked

    def __call__(self, batches: Iterable[Batch]) -> Steps[list[Tallies]]:
        total: list[Tallies] = [[] for _ in self._unknown]
        for group in _groups(batches):
            input_rows = np.concatenate([batch.sides["input_rows"] for batch in group])
            refuse = partial(row_error, input_rows)
            columns = RawColumns(self._source, [batch.rows for batch in group], refuse)
            for variable in self._checked:
                columns.evaluate(variable)
            counts = np.concatenate([batch.weights_or_ones() for batch in group]) > 0
            if counts.any():
                columns = replace(columns, chosen=None if counts.all() else counts)
                total = _merged(total, [each.tally(columns) for each in self._unknown])
            yield
        return total


def _groups(batches: Iterable[Batch]) -> Iterator[list[Batch]]:
    group: list[Batch] = []
    for batch in filter(len, batches):
        group.append(batch)
        if sum(map(len, group)) >= _ROWS_AT_ONCE:
            yield group
            group = []
    if group:
        yield group
