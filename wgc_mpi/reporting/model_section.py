"""What the page says about a run's model."""

import math
from typing import Any

from wgc_mpi.reporting import model_charts
from wgc_mpi.reporting.cells import bar, number
from wgc_mpi.reporting.markup import Html, note, tag
from wgc_mpi.reporting.model_charts import PenaltyPath
from wgc_mpi.reporting.runs import Run
from wgc_mpi.reporting.shown_coefficients import (
    Coefficient,
    Shown,
    choose_coefficients,
    harmless,
    p_text,
    shortened,
)
from wgc_mpi.runs.model import Model, family_of, schema_of
from wgc_mpi.runs.outcome import describe_absorbed, describe_errors
from wgc_mpi.storage.stamped import explain_read_errors


def model_panes(run: Run) -> list[Html]:
    """Return the table of a run's coefficients, and the charts of its search and test rows."""
    if run.outcome is None:
        return [note("The run has not finished, so it has no model yet.")]
    if not (model := run.model):
        return [note(f"The run's folder has no {run.folder.model.name}.")]
    with explain_read_errors(run.folder.summary):
        shown = choose_coefficients(model)
        remarks = " ".join(_remarks(model, shown, run.folder.coefficients.exists()))
        layout = "" if shown.has_errors else " bare"
        panes = [tag("div", _table(shown), note(remarks), class_=f"terms{layout}")]
        in_table = sum(not math.isnan(entry.spread) for entry in shown.coefficients)
        if shown.left_out and len(shown.effects) > in_table:
            panes.append(model_charts.effect_sizes(shown.effects, in_table))
        return [*panes, *_path(model.summary), *_test_rows(model.summary)]


def _table(shown: Shown) -> Html:
    """Return the table. Its bars are HTML, so names wrap and never reach matplotlib."""
    ranges = [_effect_range(entry) for entry in shown.coefficients]
    ends = [0.0, *(end for ends in ranges for end in ends)]
    low, high = min(ends), max(ends)
    titles = [tag("th", "Feature", scope="col"), tag("th", "Estimate", scope="col")]
    if shown.has_errors:
        titles += [tag("th", t, scope="col", class_="roomy") for t in ("95% interval", "p")]
    scale = tag("div", *(tag("span", number(end, 2)) for end in (low, high)), class_="ends")
    effect = "Effect" if shown.has_spreads else ""
    titles.append(tag("th", effect, scale, scope="col", class_="effect"))
    rows = (
        tag(
            "tr",
            *_cells(entry, shown.has_errors),
            tag("td", bar(ends, low, high), class_="effect"),
        )
        for entry, ends in zip(shown.coefficients, ranges, strict=True)
    )
    return tag("table", tag("thead", tag("tr", *titles)), tag("tbody", *rows))


def _cells(entry: Coefficient, has_errors: bool) -> list[Html]:
    label = "" if entry.label is None else tag("small", f" for {shortened(entry.label)}")
    name = tag("th", shortened(entry.feature), label, scope="row", title=harmless(entry.feature))
    if not has_errors:
        return [name, tag("td", number(entry.coef))]
    reach = entry.reach
    # Enough digits to tell the ends of a narrow interval apart.
    digits = 2 + math.ceil(math.log10(min(abs(entry.z), 1e8))) if abs(entry.z) > 10 else 3
    interval = entry.remark or " to ".join(number(entry.coef + r, digits) for r in (-reach, reach))
    estimate = number(entry.coef, max(digits, 4))
    return [
        name,
        tag("td", estimate, tag("small", interval, class_="cramped")),
        tag("td", interval, class_="roomy"),
        tag("td", p_text(entry.p_value), class_="roomy"),
    ]


def _effect_range(entry: Coefficient) -> list[float]:
    """Return the low end, the estimate and the high end of an effect, or [] if it has none."""
    reach = entry.reach if math.isfinite(entry.reach) else 0
    effects = [(entry.coef + shift) * entry.spread for shift in (-reach, 0, reach)]
    return effects if not entry.remark and all(map(math.isfinite, effects)) else []


def _remarks(model: Model, shown: Shown, has_file: bool) -> list[str]:
    remarks = [f"Fitted with the {harmless(family_of(model).describe(schema_of(model)))}."]
    remarks += [
        f"{harmless(line[0].upper() + line[1:])}." for line in describe_absorbed(model.summary)
    ]
    if shown.left_out:
        rest = "are in coefficients.csv" if has_file else "are left out"
        chosen = f"The table has {shown.order}" if len(shown.effects) else "No feature is in use"
        remarks.append(f"{chosen}; {shown.left_out:,} more coefficients {rest}.")
    if not shown.has_spreads:
        remarks.append("This model has no standard deviations, so the dots show the estimates.")
    inference = model.summary.get("standard_errors") or {}
    if shown.has_errors:
        source = harmless(describe_errors({"kind": "its"} | inference))
        remarks.append(f"The intervals come from {source}, and are grey where they include zero.")
        if model.summary.get("l2"):
            remarks.append("They leave out the bias towards zero that the penalty causes.")
    elif refusal := inference.get("refused"):
        remarks.append(f"There are no intervals: {harmless(refusal).removesuffix('.')}.")
    elif not (model.summary["settings"] | model.summary)["l1"]:
        remarks.append("For intervals, train with --standard-errors.")
    marks = {entry.remark for entry in shown.coefficients}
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
