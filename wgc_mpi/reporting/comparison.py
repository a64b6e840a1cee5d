"""Several models side by side: what they are, how well they do, and their coefficients in line."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.glm.held_out_metrics import METRIC_TITLES
from wgc_mpi.reporting.runs import describe_penalties
from wgc_mpi.runs.model import Model, coefficient_columns, statistics_of

_MOST_COEFFICIENTS = 100


class Comparison(NamedTuple):
    """Tables whose rows have a title, and then an entry for each model that may be empty."""

    formulas: list[str]  # for each model
    figures: list[list[str]]
    caveats: list[str]  # why some of the figures cannot be compared
    coefficients: list[tuple[str, list[tuple[float, float] | None]]]  # with their errors, or NaN
    left_out: int  # coefficients


def compare(models: Sequence[Model], names: Sequence[str]) -> Comparison:
    """Set finished models side by side."""
    summaries = [model.summary for model in models]
    figures = [_figures(summary) for summary in summaries]
    titles = [title for title in figures[0] if any(own[title] for own in figures)]
    return Comparison(
        [summary["settings"].get("formula") or _columns_used(summary) for summary in summaries],
        [[title, *(own[title] for own in figures)] for title in titles],
        _caveats(summaries, names),
        *_aligned(models),
    )


def _columns_used(summary: dict[str, Any]) -> str:
    dropped = summary["settings"].get("drop")
    return "no formula" + (f", and without {', '.join(dropped)}" if dropped else "")


def _figures(summary: dict[str, Any]) -> dict[str, str]:
    def written(value: float | None, form: str) -> str:
        return "" if value is None else format(value, form)

    data, metrics = summary["dataset"], summary.get("test_metrics") or {}
    return {
        "loss": str(summary["settings"]["loss"]),
        "penalty": describe_penalties(summary),
        "training rows": written(data["rows"], "d"),
        "parameters": written(summary.get("parameters"), "d"),
        "deviance explained": written(summary.get("deviance_explained"), ".2%"),
        "log-likelihood": written(summary.get("log_likelihood"), ".2f"),
        "AIC": written(summary.get("aic"), ".2f"),
        "test rows": written(data["test_rows"] or None, "d"),
    } | {f"test {title}": written(metrics.get(key), ".6g") for key, title in METRIC_TITLES.items()}


def _caveats(summaries: Sequence[dict[str, Any]], names: Sequence[str]) -> list[str]:
    first, caveats = summaries[0], []
    for name, other in zip(names[1:], summaries[1:], strict=True):
        both, mine, theirs = f"{names[0]} and {name}", first["dataset"], other["dataset"]
        prints = {data.get("test_fingerprint") for data in (mine, theirs)}
        if mine["test_rows"] != theirs["test_rows"] or (len(prints) > 1 and all(prints)):
            caveats.append(f"the test rows of {both} differ, so their test metrics do not compare")
        elif mine["test_rows"] and not all(prints):
            caveats.append(f"the test rows of {both} may differ: an earlier release kept no record")
        if _family(first) != _family(other):
            caveats.append(f"{both} have other losses, so their deviances do not compare")
        if mine["rows"] != theirs["rows"] or _have_other_targets(first, other):
            caveats.append(f"the training rows of {both} differ, so their AICs do not compare")
    return caveats


def _family(summary: dict[str, Any]) -> tuple[Any, ...]:
    return summary["settings"]["loss"], summary["settings"].get("power"), summary.get("dispersion")


def _have_other_targets(first: dict[str, Any], other: dict[str, Any]) -> bool:
    """Tell other rows by the deviance without features, where both models mean the same by it."""
    both = first, other
    forms = {(_family(s), s["settings"]["intercept"], s["settings"]["rho"]) for s in both}
    nulls = [summary.get("null_deviance") or np.nan for summary in both]
    return len(forms) == 1 and first["settings"]["rho"] == 1 and abs(nulls[0] / nulls[1] - 1) > 1e-7


def _aligned(models: Sequence[Model]) -> tuple[list[tuple[str, list[Any]]], int]:
    """Match coefficients by name. Of many, each model's largest effects are kept."""
    tables, wanted = [], {"intercept"}
    for model in models:
        columns, spread = coefficient_columns(model), statistics_of(model).spread
        names, coefs = list(columns["feature"]), np.asarray(columns["coef"])
        if "class" in columns:
            names = [
                f"{name} for {label}" for name, label in zip(names, columns["class"], strict=True)
            ]
        errors = np.asarray(columns.get("std_error", np.full(len(coefs), np.nan)))
        tables.append(
            dict(zip(names, zip(coefs.tolist(), errors.tolist(), strict=True), strict=True))
        )
        sizes = np.abs(coefs) * np.resize(1 if spread is None else np.append(spread, 0), len(coefs))
        largest = np.argsort(-sizes, kind="stable")[: _MOST_COEFFICIENTS // len(models)]
        wanted.update(names[place] for place in largest)
    every = list(dict.fromkeys(name for table in tables for name in table))
    shown = every if len(every) <= _MOST_COEFFICIENTS else [n for n in every if n in wanted]
    shown.sort(key=lambda name: name.partition(" for ")[0] == "intercept")
    return [(name, [table.get(name) for table in tables]) for name in shown], len(every) - len(
        shown
    )
