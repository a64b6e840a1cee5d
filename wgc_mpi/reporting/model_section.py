"""What the page says about a run's model."""

import math
from typing import Any

from wgc_mpi.reporting import model_charts
from wgc_mpi.reporting.markup import Html, note, tag
from wgc_mpi.reporting.model_charts import PenaltyPath
from wgc_mpi.reporting.runs import Run
from wgc_mpi.reporting.terms import Term, Terms, choose_terms, harmless, p_text, shortened
from wgc_mpi.runs.model import Model, family_of, load_model, schema_of
from wgc_mpi.runs.outcome import describe_absorbed, describe_errors
from wgc_mpi.storage.stamped import explain_read_errors

_MINUS = "\N{MINUS SIGN}"


def model_panes(run: Run) -> list[Html]:
    """Return the table of a run's coefficients, and the charts of its search and test rows."""
    if run.outcome is None:
        return [note("The run has not finished, so it has no model yet.")]
    if not run.folder.model.exists():
        return [note(f"The run's folder has no {run.folder.model.name}.")]
    model = load_model(run.folder.path)
    with explain_read_errors(run.folder.summary):
        terms = choose_terms(model)
        remarks = " ".join(_remarks(model, terms, run.folder.coefficients.exists()))
        layout = "" if terms.has_errors else " bare"
        panes = [tag("div", _table(terms), note(remarks), class_=f"terms{layout}")]
        in_table = sum(not math.isnan(term.spread) for term in terms.shown)
        if terms.left_out and len(terms.effects) > in_table:
            panes.append(model_charts.effect_sizes(terms.effects, in_table))
        return [*panes, *_path(model.summary), *_test_rows(model.summary)]


def _table(terms: Terms) -> Html:
    """Return the table of terms. Its bars are HTML, so names wrap and never reach matplotlib."""
    ranges = [_effect_range(term) for term in terms.shown]
    ends = [0.0, *(end for ends in ranges for end in ends)]
    low, high = min(ends), max(ends)
    titles = [tag("th", "Feature", scope="col"), tag("th", "Estimate", scope="col")]
    if terms.has_errors:
        titles += [tag("th", t, scope="col", class_="roomy") for t in ("95% interval", "p")]
    scale = tag("div", *(tag("span", _number(end, 2)) for end in (low, high)), class_="ends")
    effect = "Effect" if terms.has_spreads else ""
    titles.append(tag("th", effect, scale, scope="col", class_="effect"))
    rows = (
        tag(
            "tr", *_cells(term, terms.has_errors), tag("td", _bar(ends, low, high), class_="effect")
        )
        for term, ends in zip(terms.shown, ranges, strict=True)
    )
    return tag("table", tag("thead", tag("tr", *titles)), tag("tbody", *rows))


def _cells(term: Term, has_errors: bool) -> list[Html]:
    label = "" if term.label is None else tag("small", f" for {shortened(term.label)}")
    name = tag("th", shortened(term.feature), label, scope="row", title=harmless(term.feature))
    if not has_errors:
        return [name, tag("td", _number(term.coef))]
    reach = term.reach
    # Enough digits to tell the ends of a narrow interval apart.
    digits = 2 + math.ceil(math.log10(min(abs(term.z), 1e8))) if abs(term.z) > 10 else 3
    interval = term.remark or " to ".join(_number(term.coef + r, digits) for r in (-reach, reach))
    estimate = _number(term.coef, max(digits, 4))
    return [
        name,
        tag("td", estimate, tag("small", interval, class_="cramped")),
        tag("td", interval, class_="roomy"),
        tag("td", p_text(term.p_value), class_="roomy"),
    ]


def _effect_range(term: Term) -> list[float]:
    """Return the low end, the estimate and the high end of an effect, or [] if it has none."""
    reach = term.reach if math.isfinite(term.reach) else 0
    effects = [(term.coef + shift) * term.spread for shift in (-reach, 0, reach)]
    return effects if not term.remark and all(map(math.isfinite, effects)) else []


def _bar(effects: list[float], low: float, high: float) -> Html:
    def share(effect: float) -> float:
        return 100 * (effect - low) / (high - low) if high > low else 50

    marks = [tag("i", class_="zero", style=f"left: {share(0):.1f}%")]
    if effects:
        first, middle, last = map(share, effects)
        tone = " unsure" if effects[0] <= 0 <= effects[2] else ""
        span = f"left: {first:.1f}%; width: {last - first:.1f}%"
        marks.append(tag("i", class_=f"interval{tone}", style=span))
        marks.append(tag("i", class_=f"dot{tone}", style=f"left: {middle:.1f}%"))
    return tag("div", *marks, class_="track")


def _number(value: float, digits: int = 4) -> str:
    if not value:
        return "0"
    text = f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:#.{digits}g}"
    return text.removesuffix(".").replace("-", _MINUS)


def _remarks(model: Model, terms: Terms, has_file: bool) -> list[str]:
    remarks = [f"Fitted with the {harmless(family_of(model).describe(schema_of(model)))}."]
    remarks += [
        f"{harmless(line[0].upper() + line[1:])}." for line in describe_absorbed(model.summary)
    ]
    if terms.left_out:
        rest = "are in coefficients.csv" if has_file else "are left out"
        chosen = f"The table has {terms.order}" if len(terms.effects) else "No feature is in use"
        remarks.append(f"{chosen}; {terms.left_out:,} more coefficients {rest}.")
    if not terms.has_spreads:
        remarks.append("This model has no standard deviations, so the dots show the estimates.")
    inference = model.summary.get("standard_errors") or {}
    if terms.has_errors:
        source = harmless(describe_errors({"kind": "its"} | inference))
        remarks.append(f"The intervals come from {source}, and are grey where they include zero.")
        if model.summary.get("l2"):
            remarks.append("They leave out the bias towards zero that the penalty causes.")
    elif refusal := inference.get("refused"):
        remarks.append(f"There are no intervals: {harmless(refusal).removesuffix('.')}.")
    elif not (model.summary["settings"] | model.summary)["l1"]:
        remarks.append("For intervals, train with --standard-errors.")
    marks = {term.remark for term in terms.shown}
    if marks & {"reference", "reference class"}:
        remarks.append("A reference is held at 0, and the others are measured against it.")
    if "aliased" in marks:
        remarks.append("An aliased feature is a combination of others, and is held at 0.")
    if "mean effect" in marks:
        remarks.append("The intercept is the mean of the absorbed effects.")
    if "separated" in marks:
        remarks.append("A separated coefficient has no finite estimate: it grows as training runs.")
    if "no residuals" in marks:
        remarks.append("A robust error needs residuals, and some coefficients' rows have none.")
    return remarks


def _path(summary: dict[str, Any]) -> list[Html]:
    if not summary.get("path"):
        return []
    path = PenaltyPath(summary["path"], summary["l1"], summary["l2"])
    charts = [model_charts.validation_curve(path)]
    return [*charts, model_charts.nonzeros(path)] if path.selects_features else charts


def _test_rows(summary: dict[str, Any]) -> list[Html]:
    if not (calibration := summary.get("calibration")):
        if summary["dataset"]["test_rows"]:
            return []
        return [note("To see predictions against targets, hold out rows with --test-rows.")]
    kind, bins = calibration["kind"], calibration["bins"]
    if kind == "mean":
        return [model_charts.means(bins), model_charts.residuals(bins)]
    return [model_charts.chances(bins, kind == "likeliest")]
