"""The page's account of a model term by term: levels in their order, curves, and their fit."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from wgc_mpi.design.formula.numerics import Spline
from wgc_mpi.design.formula.terms import splines_of
from wgc_mpi.reporting import term_charts
from wgc_mpi.reporting.cells import bar, number
from wgc_mpi.reporting.markup import Html, note, table, tag
from wgc_mpi.reporting.shown_coefficients import harmless, shortened
from wgc_mpi.rows import Array
from wgc_mpi.runs.coefficients import reach_of_95
from wgc_mpi.runs.model import Model, family_of, schema_of, statistics_of, with_intercepts
from wgc_mpi.schema import Column

_MOST_TERMS, _MOST_ROWS, _MOST_CLASSES = 30, 40, 10
_DASH = "\N{EN DASH}"


def has_terms(model: Model | None) -> bool:
    """Tell whether a model has a formula, a text column or checks of its terms to show."""
    if not model or len(with_intercepts(model)) > _MOST_CLASSES:
        return False
    schema = schema_of(model).without_absorbed()
    return bool(schema.formula or schema.text_columns() or model.summary.get("term_checks"))


def term_panes(model: Model) -> list[Html]:
    """Return a pane for each of the first terms, and a note on how to read them."""
    view = _TermView(model)
    panes = [pane for pane, _ in zip(view.panes(), range(_MOST_TERMS), strict=False)]
    return [*panes, note(" ".join(view.remarks(len(panes))))]


class _TermView:
    def __init__(self, model: Model) -> None:
        self._model, self._schema = model, schema_of(model).without_absorbed()
        self._theta, known = with_intercepts(model), statistics_of(model)
        self._spread, self._factor = known.spread, math.nan
        self._errors = np.full(self._theta.shape, np.nan)
        if known.std_error is not None:
            self._errors, self._factor = known.std_error, reach_of_95(known.freedom)
        self._is_ratio, self._splines = family_of(model).has_log_link, splines_of(self._schema)
        self._checked = model.summary.get("term_checks") or {"terms": []}
        self._checks = {check["term"]: check for check in self._checked["terms"]}
        self._has_exposure = self._is_ratio and self._schema.has_offsets

    def panes(self) -> Iterator[Html]:
        first = 0
        for column in self._schema.columns or []:
            own, check = (
                slice(first, first := first + column.width),
                self._checks.get(column.name, {}),
            )
            parts = [self._effects(column, own, check)]
            if check.get("by") in ("value", "effect") and check["groups"]:
                along = "value" if check["by"] == "value" else "the term's effect"
                unit = "target per exposure" if self._has_exposure else "mean target"
                parts.append(term_charts.observed_and_expected(check["groups"], along, unit))
            title = tag("h4", harmless(column.term or column.name)[:200])
            yield tag("div", title, tag("div", *parts, class_="panes"), class_="term")

    def remarks(self, shown: int) -> Iterator[str]:
        if self._is_ratio:
            yield "A relativity is the factor on the expected target, exp(estimate)."
        if self._checks:
            step, rows = self._checked["step"], self._checked["rows"]
            some = f"one in {step} of " * (step > 1)
            yield f"Observed and expected are of {some}the {rows} rows."
        elif len(self._theta) == 1:
            yield "To see observed against expected targets, hold out rows with --test-rows."
        if (more := len(self._schema.columns or []) - shown) > 0:
            yield f"{more:,} more terms are left out."

    def _effects(self, column: Column, own: slice, check: dict[str, Any]) -> Html:
        if len(self._theta) == 1 and (spline := self._splines.get(column.name)):
            return self._curve(spline, own, check)
        labels = column.categories or column.entries or list(map(str, range(column.length or 0)))
        places = np.arange(column.width)
        if column.width > _MOST_ROWS:  # A level's spread grows with its share of the rows.
            sizes = np.abs(self._theta[0, own]) if self._spread is None else self._spread[own]
            places = np.array(check.get("levels") or np.sort(np.argsort(-sizes)[:_MOST_ROWS]))
            places = np.union1d(places, (column.references or [])[:1]).astype(int)
        names = [labels[place] for place in places] if labels else ["one unit more"]
        heading = "Level" if column.categories is not None else "Entry" if labels else ""
        if len(self._theta) > 1:
            cells = (
                [shortened(n), *map(number, self._theta[:, own.start + p])]
                for n, p in zip(names, places, strict=True)
            )
            shown = table([heading, *map(shortened, self._schema.labels or [])], cells)
        else:
            shown = self._table(
                heading, names, own.start + places, _by_level(column, check, places)
            )
        rest = f"{column.width - len(places):,} rarer ones are in coefficients.csv."
        content = [shown, *[note(rest)] * (len(places) < column.width)]
        return tag("div", *content, class_="terms levels" if labels else "terms single")

    def _table(self, heading: str, names: list[str], features: Array, groups: list[Any]) -> Html:
        coefs, reaches = self._theta[0, features], self._factor * self._errors[0, features]
        spans = coefs[:, None] + np.nan_to_num(reaches)[:, None] * [-1, 0, 1]
        low, high, references = min(spans.min(), 0), max(spans.max(), 0), self._references()
        has_intervals, has_groups = not math.isnan(self._factor), any(groups)
        titles = [tag("th", text, scope="col") for text in (heading, self._title)]
        titles += [tag("th", "95% interval", scope="col", class_="roomy")] * has_intervals
        titles += [
            tag("th", "Rows", scope="col", class_="roomy"),
            tag("th", "Observed / expected", scope="col", class_="wraps"),
        ] * has_groups
        rows = []
        for name, feature, span, reach, group in zip(
            names, features, spans.tolist(), reaches, groups, strict=True
        ):
            is_reference = feature in references
            interval = f"{self._shown(span[0])} to {self._shown(span[2])}"
            interval = "reference" if is_reference else _DASH if math.isnan(reach) else interval
            small = tag("small", interval, class_="cramped") if has_intervals else ""
            cells = [tag("th", shortened(name), scope="row", title=harmless(name))]
            cells.append(tag("td", self._shown(span[1]), small))
            cells += [tag("td", interval, class_="roomy")] * has_intervals
            cells += _group_cells(group) * has_groups
            drawn = bar([] if is_reference else span, low, high)
            rows.append(tag("tr", *cells, *[tag("td", drawn, class_="effect")] * bool(heading)))
        titles += [tag("th", "", scope="col", class_="effect")] * bool(heading)
        return tag("table", tag("thead", tag("tr", *titles)), tag("tbody", *rows))

    def _curve(self, spline: Spline, own: slice, check: dict[str, Any]) -> Html:
        x = np.linspace(spline.knots[0], spline.knots[-1], 120)
        basis, reach = spline.basis(x) - check.get("means", 0), None
        if statistics_of(self._model).covariance is not None:
            covariance = np.nan_to_num(self._model.covariance()[own, own])
            reach = self._factor * np.sqrt(((basis @ covariance) * basis).sum(axis=1).clip(0))
        return term_charts.curve(x, basis @ self._theta[0, own], reach, self._is_ratio)

    @property
    def _title(self) -> str:
        return "Relativity" if self._is_ratio else "Estimate"

    def _shown(self, effect: float) -> str:
        return number(math.exp(min(effect, 700)) if self._is_ratio else effect)

    def _references(self) -> set[int]:
        """Return the features that a formula holds at 0, or that standard errors have set to 0."""
        named = set((self._model.summary.get("standard_errors") or {}).get("reference_levels", ()))
        names = self._schema.feature_names() if named else None
        return {*self._schema.references(), *(j for j, n in enumerate(names or ()) if n in named)}


def _by_level(column: Column, check: dict[str, Any], places: Array) -> list[dict[str, Any] | None]:
    """Return the group of rows of each of these levels, where it has one to itself."""
    if check.get("by") != "level":
        return [None] * len(places)
    by_place = {group["place"]: group for group in check["groups"]}
    found = {level: by_place.get(n) for n, level in enumerate(check["levels"], 1)}
    if len(references := column.references or []) == 1 and len(found) == column.width:
        found[references[0]] = by_place.get(0)
    return [found.get(place) for place in places.tolist()]


def _group_cells(group: dict[str, Any] | None) -> list[Html]:
    rows = ratio = _DASH
    if group:
        rows, ratio = (
            f"{group['rows']:,}",
            " / ".join(number(group[k], 3) for k in ("observed", "expected")),
        )
    return [tag("td", rows, class_="roomy"), tag("td", ratio, class_="wraps")]
