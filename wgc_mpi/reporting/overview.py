"""The table at the top of the page: a column for each run."""

from collections.abc import Sequence

import numpy as np

from wgc_mpi.glm.held_out_metrics import METRIC_TITLES
from wgc_mpi.reporting.markup import Html, duration, table
from wgc_mpi.reporting.runs import Run

_RESULTS = (
    "Status",
    "Objective",
    "Gradient norm",
    "Deviance explained",
    "AIC",
    "Test error",
    *(f"Test {title}" for title in METRIC_TITLES.values()),
    "Iterations",
    "Rounds",
    "Training time",
    "Median round",
    "99th percentile",
    "Rows processed",
    "Lost workers",
)
_SETTINGS = (
    "Data",
    "Model",
    "Optimizer",
    "Sampling, rho",
    "Scheme",
    "Workers, n",
    "Partitions, k",
    "Stragglers, s",
    "Injected delays",
)


def overview(runs: Sequence[Run], names: Sequence[Html]) -> list[Html]:
    """Return the table of the runs' results, and the table of their settings."""
    columns = [_facts(run) for run in runs]

    def part(heading: str, titles: Sequence[str]) -> Html:
        known = [title for title in titles if any(title in column for column in columns)]
        rows = ([title, *(c.get(title, "\N{EN DASH}") for c in columns)] for title in known)
        return table([heading, *(names if len(runs) > 1 else [""])], rows)

    return [part("Result", _RESULTS), part("Setting", _SETTINGS)]


def _facts(run: Run) -> dict[str, str]:
    history, plan = run.history, run.plan
    facts = {"Status": "unfinished"}
    if not run.is_saved_model:
        facts |= {
            "Rounds": f"{len(history):,}",
            "Sampling, rho": f"{len(plan.leverage) / len(plan.blocks):.3g}",
            "Partitions, k": str(len(plan.blocks)),
        }
    if len(history):
        facts |= {
            "Objective": f"{history.objective[-1]:.8g}",
            "Gradient norm": f"{history.gradient_norm[-1]:.2e}",
            "Iterations": f"{history.iteration[-1]:,.0f}",
            "Training time": duration(history.time[-1]),
            "Median round": duration(float(np.median(history.round_seconds))),
            "99th percentile": duration(float(np.quantile(history.round_seconds, 0.99))),
            "Workers, n": f"at least {run.workers}",
        }
    if outcome := run.outcome:
        facts |= outcome.results | outcome.settings | {"Workers, n": str(outcome.code.workers)}
    return facts
