"""The summary's `term_checks`: observed against expected targets, along each term of a model."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.design.formula.terms import splines_of
from wgc_mpi.engine.statistic import PlainStatistic
from wgc_mpi.fitting.passes import Passes
from wgc_mpi.glm.term_totals import TOTALS, Grouping, TermTotals
from wgc_mpi.rows import Array
from wgc_mpi.schema import Column, Schema
from wgc_mpi.solvers.problem import Problem

_MOST_TERMS, _MOST_LEVELS, _BINS = 60, 40, 12
_MOST_VALUES = 10_000_000  # rows times terms, above which only some of the rows are taken


def check_terms(
    passes: Passes, problem: Problem, manifest: Manifest, theta: Array
) -> dict[str, Any] | None:
    """Sum up the test rows in one round, or without any the training rows of a formula."""
    schema, family, tests = manifest.schema, problem.family, manifest.test_rows
    if not (schema.columns and (tests or schema.formula)):
        return None
    if problem.outputs > 1 or not family.predicts_targets:
        return None
    theta = problem.objective.rescaled(theta).ravel()
    terms = [own for own, _ in zip(_groupings(problem, schema, theta), range(_MOST_TERMS))]  # noqa: B905
    step = math.ceil((tests or manifest.rows) * len(terms) / _MOST_VALUES)
    totals = TermTotals(family, [grouping for _, grouping, _ in terms], bool(tests), step)
    if tests:
        sums = passes.sum_over_all(PlainStatistic(totals), theta)
    else:
        sums = passes.sum(PlainStatistic(totals), theta) * passes.weight_of_one
    parts = np.split(sums.reshape(len(TOTALS), -1), totals.starts[1:-1], axis=1)
    checks = [
        {"term": column.name, **details, "groups": _records(own, grouping)}
        for (column, grouping, details), own in zip(terms, parts, strict=True)
    ]
    return {"rows": "test" if tests else "training", "step": step, "terms": checks}


def _groupings(
    problem: Problem, schema: Schema, theta: Array
) -> Iterator[tuple[Column, Grouping, dict[str, Any]]]:
    """Yield each term that is shown, with its grouping and what the report needs to know of it."""
    first, texts, splines, means = 0, 0, splines_of(schema), problem.moments.mean
    for column in schema.columns or []:
        own = slice(first, first := first + column.width)
        texts += column.categories is not None
        if column.name in schema.absorbed or not column.width:
            continue
        if column.categories is not None:
            # Group 0 has the rows that set no feature of the other groups, as a reference's do.
            levels = np.sort(np.argsort(-means[own], kind="stable")[:_MOST_LEVELS])
            (groups := np.zeros(column.width))[levels] = 1 + np.arange(len(levels))
            grouping = Grouping(own.start, groups, position=texts - 1)
            yield column, grouping, {"by": "level", "levels": levels.tolist()}
        elif spline := splines.get(column.name):
            grouping = _binned(problem, Grouping(own.start, *spline.inverse()))
            yield column, grouping, {"by": "value", "means": means[own].tolist()}
        else:
            by, direction = ("value", np.ones(1)) if column.width == 1 else ("effect", theta[own])
            yield column, _binned(problem, Grouping(own.start, direction)), {"by": by}


def _binned(problem: Problem, grouping: Grouping) -> Grouping:
    """Add edges that cut the row sample into about equal groups, and never part equal values."""
    places = np.concatenate([grouping.places(tile.rows) for tile in problem.small_sample().tiles])
    places = np.sort(places)
    gaps = np.flatnonzero(np.diff(places) > 1e-9 * (places[-1] - places[0]))
    if len(gaps) >= _BINS:
        wanted = np.arange(1, _BINS) * len(places) // _BINS
        gaps = np.unique(gaps[gaps.searchsorted(wanted).clip(max=len(gaps) - 1)])
    return replace(grouping, edges=(places[gaps] + places[gaps + 1]) / 2)


def _records(sums: Array, grouping: Grouping) -> list[dict[str, Any]]:
    """Describe each group that has rows by its means. A count is rounded, as decoding blurs it."""
    found = []
    for group, (rows, base, *totals) in enumerate(sums.T.tolist()):
        if round(rows) and base > 0 and all(map(math.isfinite, totals)):
            place, observed, expected = (total / base for total in totals)
            place = group if grouping.edges is None else place
            found.append(
                dict(zip(TOTALS, (round(rows), base, place, observed, expected), strict=True))
            )
    return found
