"""The charts of the section on the model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from wgc_mpi.reporting.canvas import BLUE, GREY, INK, MOST_POINTS, SKY, VERMILION, chart
from wgc_mpi.reporting.markup import Html, glyph, legend, swatch
from wgc_mpi.rows import Array

_NORMAL_95 = 1.959964

Records = Sequence[dict[str, Any]]


@chart("All effects, by size")
def effect_sizes(axes: Axes, sizes: Array, shown: int) -> Html:
    """Draw the falling sizes of all effects, and mark the first `shown` ones."""
    ranks = np.unique(np.geomspace(1, len(sizes), MOST_POINTS).round().astype(int))
    axes.plot(ranks, sizes[ranks - 1], color=GREY)
    axes.plot(np.arange(shown) + 1, sizes[:shown], ".", color=BLUE)
    axes.set(xlabel="place, from the largest", ylabel="size", xscale="log", ylim=(0, None))
    _plain_log_ticks(axes.xaxis, len(sizes))
    rest = f"the other {len(sizes) - shown:,} that are not zero"
    return legend([(glyph(BLUE, "●"), "in the table"), (swatch(GREY, "solid"), rest)])


class PenaltyPath:
    """The penalties that were tried, as curves along L1, or along L2 if only that was searched."""

    def __init__(self, points: Records, l1: float, l2: float) -> None:
        self.along = "l1" if len({point["l1"] for point in points}) > 1 else "l2"
        self.across = "l2" if self.along == "l1" else "l1"
        self.chosen = {"l1": l1, "l2": l2}
        self._points = sorted(points, key=lambda point: point[self.along])
        self.levels = sorted({point[self.across] for point in points})
        self.chosen_level = min(self.levels, key=lambda x: abs(x - self.chosen[self.across]))
        positive = [point[self.along] for point in points if point[self.along] > 0]
        # A logarithmic axis has no zero, so that stands a decade below the others.
        self.zero = 10 ** (np.floor(np.log10(min(positive, default=1))) - 1)
        self.has_zero = len(positive) < len(points)

    def curve(self, key: str, level: float) -> Array:
        """Return one figure of the points at which the other penalty has this level."""
        return np.array([p[key] for p in self._points if p[self.across] == level], float)

    def places(self, level: float) -> Array:
        """Return where those points of `curve` stand on the logarithmic axis."""
        return np.maximum(self.curve(self.along, level), self.zero)

    @property
    def selects_features(self) -> bool:
        """Whether the number of coefficients that are not zero changes along the path."""
        return len({point["nonzeros"] for point in self._points}) > 1


@chart("Cross-validation")
def validation_curve(axes: Axes, path: PenaltyPath) -> Html:
    """Draw the held-out loss against the penalty, with a band of one standard error."""
    level = path.chosen_level
    loss, error = path.curve("validation_loss", level), path.curve("validation_se", level)
    axes.fill_between(path.places(level), loss - error, loss + error, color=SKY, alpha=0.3, lw=0)
    entries = _along_path(axes, path, "validation_loss")
    axes.set_ylabel("loss on held-out rows")
    finite = loss[np.isfinite(loss)]
    # A penalty that is far off would flatten the curve around the best one.
    if len(finite) and finite.max() > 20 * finite.min() > 0:
        axes.set_yscale("log")
        _plain_log_ticks(axes.yaxis, finite.max() / finite.min())
    return legend([*entries, (swatch(f"{SKY}4d"), "± 1 standard error")])


@chart("Coefficients that are not zero")
def nonzeros(axes: Axes, path: PenaltyPath) -> Html:
    """Draw the number of coefficients that are not zero against the penalty."""
    entries = _along_path(axes, path, "nonzeros")
    axes.set_ylim(0, None)
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    return legend(entries)


def _along_path(axes: Axes, path: PenaltyPath, key: str) -> list[tuple[Html, str]]:
    level, chosen = path.chosen_level, path.chosen[path.along]
    for other in path.levels:
        if other != level:
            axes.plot(path.places(other), path.curve(key, other), color=GREY, linewidth=0.8)
    places = path.places(level)
    axes.plot(places, path.curve(key, level), color=BLUE, marker="." if len(places) < 40 else "")
    axes.axvline(max(chosen, path.zero), color=VERMILION, linewidth=1.2, linestyle="dashed")
    axes.set(xscale="log", xlabel=f"penalty {path.along}")
    _plain_log_ticks(axes.xaxis, places[-1] / places[0], path.zero if path.has_zero else None)
    entries = [(swatch(VERMILION, "dashed"), f"chosen: {path.along} = {chosen:.3g}")]
    if len(path.levels) > 1:
        entries.append((swatch(BLUE, "solid"), f"at {path.across} = {level:.3g}"))
        entries.append((swatch(GREY, "solid"), f"at other {path.across}"))
    return entries


@chart("Calibration on the test rows")
def chances(axes: Axes, bins: Records, is_likeliest: bool) -> Html:
    """Draw each bin's observed share against its predicted chance, with Wilson's interval."""
    rows, (predicted, observed) = _effective_rows(bins), _columns(bins, "predicted", "observed")
    # Wilson's interval, which keeps a width where a group has only one outcome.
    shrink = _NORMAL_95**2 / rows
    middle = (observed + shrink / 2) / (1 + shrink)
    half = np.sqrt(shrink * observed * (1 - observed) + shrink**2 / 4) / (1 + shrink)
    axes.set_xlabel("chance given to the likeliest class" if is_likeliest else "predicted chance")
    axes.set_ylabel("share that was right" if is_likeliest else "observed share")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    return _against_diagonal(axes, predicted, observed, middle, half)


@chart("Calibration on the test rows")
def means(axes: Axes, bins: Records) -> Html:
    """Draw each bin's mean target against its mean prediction, with a 95% interval."""
    predicted, observed, spread = _columns(bins, "predicted", "observed", "spread")
    axes.set(xlabel="mean prediction", ylabel="mean target")
    half = _NORMAL_95 * spread / np.sqrt(np.maximum(_effective_rows(bins) - 1, 1))
    return _against_diagonal(axes, predicted, observed, observed, half)


@chart("Residuals on the test rows")
def residuals(axes: Axes, bins: Records) -> Html:
    """Draw the mean and the standard deviation of each bin's residuals."""
    predicted, observed, spread = _columns(bins, "predicted", "observed", "spread")
    mean = observed - predicted
    axes.axhline(0, color=INK, linewidth=1, linestyle="dotted")
    axes.vlines(predicted, mean - spread, mean + spread, color=SKY, linewidth=5, alpha=0.5)
    axes.plot(predicted, mean, "o", color=BLUE, markersize=4)
    axes.set(xlabel="mean prediction", ylabel="target \N{MINUS SIGN} prediction")
    axes.locator_params(axis="x", nbins=5)
    return legend([(glyph(BLUE, "●"), "mean"), (swatch(f"{SKY}80"), "± 1 standard deviation")])


def _against_diagonal(
    axes: Axes, predicted: Array, observed: Array, middle: Array, half: Array
) -> Html:
    ends = [predicted.min(), predicted.max()]
    if ends[0] == ends[1]:
        ends = [min(ends[0], (middle - half).min()), max(ends[1], (middle + half).max())]
    axes.plot(ends, ends, color=INK, linewidth=1, linestyle="dotted")
    axes.vlines(predicted, middle - half, middle + half, color=BLUE, linewidth=1)
    axes.plot(predicted, observed, "o", color=BLUE, markersize=4)
    axes.locator_params(axis="x", nbins=5)
    groups = "a group of rows, with its 95% interval"
    return legend([(glyph(BLUE, "●"), groups), (swatch(INK, "dotted"), "a perfect match")])


def _effective_rows(bins: Records) -> Array:
    return np.array([own.get("effective_rows", own["rows"]) for own in bins], float)


def _columns(records: Records, *keys: str) -> list[Array]:
    return [np.array([record[key] for record in records], float) for key in keys]


def _plain_log_ticks(axis: Axis, ratio: float, zero: float | None = None) -> None:
    def label(value: float, _: int) -> str:
        if zero and value < 9 * zero:
            return "0" if np.isclose(value, zero, atol=0) else ""
        return f"{value:g}"

    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if ratio < 50 else (1,), numticks=6))
    axis.set_major_formatter(FuncFormatter(label))
    axis.set_minor_formatter(NullFormatter())
