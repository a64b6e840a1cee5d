"""A run's summary in words."""

from collections.abc import Iterator
from typing import Any

from wgc_mpi.glm.families import FAMILIES
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.held_out_metrics import describe_metrics
from wgc_mpi.glm.metrics import format_error

_MOST_LISTED = 8


def listed(names: list[str]) -> str:
    """Join the first few names for a message."""
    return ", ".join(names[:_MOST_LISTED]) + (" and more" if len(names) > _MOST_LISTED else "")


def describe_test_error(summary: dict[str, Any]) -> str:
    """Name the test metric, with its value."""
    if (name := summary.get("test_metric")) is None:  # older summaries have none
        name = FAMILIES.get(summary["settings"]["loss"], Family).metric.name
    return format_error(name, summary["test_error"])


def describe_status(summary: dict[str, Any]) -> str:
    """Say in a few words why the fit ended."""
    return {
        "tolerance": "converged",
        "rounding": "converged",
        "stalled": "stalled short of the optimum",
        "separation": "stopped for separation",
        "max-iter": "reached --max-iter",
    }[summary["stop_reason"]]


def describe_outcome(summary: dict[str, Any]) -> list[str]:
    """Return the lines that report a run. Older summaries lack the keys read with `get`."""
    ending = describe_status(summary)
    if summary["stop_reason"] == "rounding":
        ending += " as far as rounding allows, short of --tol,"
    median = summary["median_round_seconds"]
    lines = [
        f"{ending} after {summary['iterations']} iterations, {summary['rounds']} rounds and "
        f"{summary['train_seconds']:.2f} s (median round {median * 1e3:.2f} ms)",
        f"objective {summary['objective']:.12g}, gradient norm {summary['gradient_norm']:.2e}",
    ]
    if (distance := summary.get("distance_from_optimum")) is not None:
        lines[-1] += f", about {distance:.0e} from the optimum"
    lines += _describe_model(summary)
    if check := summary.get("sample_check"):
        excess = (
            "unbounded" if check["excess_loss"] is None else f"about {check['excess_loss']:.2g}"
        )
        lines.append(
            f"excess loss from sampling: {excess}, or {check['excess_share']:.2%}, "
            f"judged by {check['rows']} rows from all blocks"
        )
    if summary["test_error"] is not None:
        lines.append(
            f"test {describe_test_error(summary)} on {summary['dataset']['test_rows']} rows"
        )
    if metrics := summary.get("test_metrics"):
        lines.append(f"test metrics: {describe_metrics(metrics)}")
    if summary["settings"]["stragglers"] and summary.get("confirmed") is False and summary["exact"]:
        lines.append("not confirmed: for some rows, no second worker answered in time")
    if summary["lost_workers"]:
        lines.append(f"lost workers: ranks {' '.join(map(str, summary['lost_workers']))}")
    return lines


def describe_absorbed(summary: dict[str, Any]) -> Iterator[str]:
    """Yield the lines that say what was absorbed, if anything was."""
    if not (absorbed := summary.get("absorbed")):
        return
    levels = ", ".join(f"{name} ({count} levels)" for name, count in absorbed["levels"].items())
    yield f"absorbed: {levels}"
    dropped, paired, found = absorbed["dropped_levels"], absorbed["dropped_by_pairs"], []
    if total := sum(dropped.values()):
        counts = ", ".join(f"{count} of {name}" for name, count in dropped.items() if count)
        rows = absorbed["dropped_rows"] - paired
        what, whose = (
            ("level that separates", "its") if total == 1 else ("levels that separate", "their")
        )
        found.append(f"{total} {what} ({counts}), with {whose} {rows} row{'s' * (rows != 1)}")
    if paired:
        found.append(f"{paired} rows that the levels of two columns separate together")
    if found:
        yield f"dropped {', and '.join(found)}; {absorbed['rows']} rows count"


def describe_errors(errors: dict[str, Any]) -> str:
    """Name the kind of standard errors, with any clusters."""
    if clusters := errors.get("clusters"):
        by = " and ".join(f"{name} ({count} clusters)" for name, count in clusters.items())
        return f"standard errors clustered by {by}"
    return f"{errors['kind']} standard errors"


def _describe_redundancy(named: dict[str, Any]) -> Iterator[str]:
    if named["reference_levels"]:
        yield f"reference levels: {listed(named['reference_levels'])}"
    if named["aliased_features"]:
        yield f"aliased, and so shown as 0: {listed(named['aliased_features'])}"


def _describe_model(summary: dict[str, Any]) -> Iterator[str]:
    settings = summary["settings"]
    yield from describe_absorbed(summary)
    if path := summary.get("path"):
        yield (
            f"chose l1 {summary['l1']:g} and l2 {summary['l2']:g} among {len(path)} penalties, by "
            f"{settings['folds']}-fold cross-validation"
        )
    if summary.get("dispersion") and settings["dispersion"] is None:
        yield f"dispersion {summary['dispersion']:.6g}, by maximum likelihood"
    if (explained := summary.get("deviance_explained")) is not None:
        yield f"deviance explained: {explained:.2%}"
    if (aic := summary.get("aic")) is not None:
        likelihood, count = summary["log_likelihood"], summary["parameters"]
        yield f"log-likelihood {likelihood:.2f} with {count} parameters, AIC {aic:.2f}"
    if (errors := summary.get("standard_errors")) and not errors["refused"]:
        scale = f", with Pearson's dispersion {errors['scale']:.6g}" * (errors["scale"] != 1)
        yield describe_errors(errors) + scale
        if summary["l2"]:
            yield "the errors and p values leave out the penalty's bias towards zero"
        if errors["reference_class"] is not None:
            yield f"reference class: {errors['reference_class']}"
        yield from _describe_redundancy(errors)
        if infinite := errors.get("infinite_features"):
            yield (
                f"separated, and so without errors: {listed(infinite)}; the other errors come "
                f"from {errors['rows']} rows"
            )
    elif summary.get("absorbed"):
        yield from _describe_redundancy(summary["absorbed"])
