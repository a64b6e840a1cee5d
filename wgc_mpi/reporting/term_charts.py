"""The charts of one term: a spline's curve, and observed against expected targets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from wgc_mpi.reporting.canvas import BLUE, INK, SKY, VERMILION, chart
from wgc_mpi.reporting.markup import Html, glyph, legend, swatch
from wgc_mpi.rows import Array


@chart("Effect")
def curve(axes: Axes, x: Array, effects: Array, reach: Array | None, is_ratio: bool) -> Html:
    """Draw a spline's effect, with a band that has this reach to each side."""
    shown = (lambda values: np.exp(values.clip(-30, 30))) if is_ratio else np.asarray
    axes.axhline(float(is_ratio), color=INK, linewidth=1, linestyle="dotted")
    entries = [(swatch(BLUE, "solid"), "against the average row")]
    if reach is not None:
        axes.fill_between(
            x, shown(effects - reach), shown(effects + reach), color=SKY, alpha=0.3, lw=0
        )
        entries.append((swatch(f"{SKY}4d"), "95% band"))
    axes.plot(x, shown(effects), color=BLUE)
    axes.set(xlabel="value", ylabel="relativity" if is_ratio else "added to the linear prediction")
    low, high = axes.get_ylim()
    if is_ratio and high > 10 * max(low, shown(effects).min()):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_locator(MaxNLocator(6))
    return legend(entries)


@chart("Observed and expected")
def observed_and_expected(
    axes: Axes, groups: Sequence[dict[str, Any]], along: str, unit: str
) -> Html:
    """Draw the mean target and the mean prediction of each group of rows."""
    places, observed, expected = ([g[k] for g in groups] for k in ("place", "observed", "expected"))
    axes.plot(places, expected, color=BLUE, marker="." if len(groups) < 3 else "")
    axes.plot(places, observed, "o", color=VERMILION, markersize=4)
    axes.set(xlabel=along, ylabel=unit)
    axes.xaxis.set_major_locator(MaxNLocator(6))
    return legend([(glyph(VERMILION, "●"), "observed"), (swatch(BLUE, "solid"), "expected")])
