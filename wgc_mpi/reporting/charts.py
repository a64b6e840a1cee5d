"""The charts of a run's rounds. A line has at most a few hundred points, however long the run."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.ticker import (
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    PercentFormatter,
)

from wgc_mpi.reporting.advice import SCHEMES, Advice
from wgc_mpi.reporting.canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    MIST,
    MOST_POINTS,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    chart,
)
from wgc_mpi.reporting.history import History
from wgc_mpi.reporting.lateness import STATES, Lateness
from wgc_mpi.reporting.markup import Html, duration, glyph, legend, swatch, time_unit
from wgc_mpi.reporting.runs import Run
from wgc_mpi.rows import Array, even_bounds
from wgc_mpi.runs.plan import Plan

_RUN_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INK)
_RUN_LINES = ("solid", "dashed", "dotted")
_STATE_COLOURS = (MIST, SKY, VERMILION, INK)
_SCHEME_STYLES = ((INK, "s", "■"), (GREEN, "o", "●"), (BLUE, "^", "▲"))


def run_style(index: int) -> tuple[str, str]:
    """Return the colour and the line style of a run, in words that matplotlib and CSS know."""
    lap, place = divmod(index, len(_RUN_COLOURS))
    return _RUN_COLOURS[place], _RUN_LINES[lap % len(_RUN_LINES)]


@chart("Objective")
def objective(axes: Axes, runs: Sequence[Run]) -> Html:
    """Draw each run's objective against time."""
    return _progress(axes, runs, [run.history.objective for run in runs])


@chart("Gradient norm")
def gradient_norm(axes: Axes, runs: Sequence[Run]) -> Html:
    """Draw each run's gradient norm against time."""
    return _progress(axes, runs, [run.history.gradient_norm for run in runs])


@chart("Where the time goes")
def round_parts(axes: Axes, history: History) -> Html:
    """Draw the rounds' times for computing, waiting and decoding, stacked."""
    parts = {
        "compute": (history.compute_seconds, BLUE),
        "wait": (history.wait_seconds, ORANGE),
        "decode": (history.decode_seconds, PURPLE),
    }
    bounds = _bins(len(history))
    tops = np.cumsum([_bin_means(seconds, bounds) for seconds, _ in parts.values()], axis=0)
    # The first round includes loading, and would flatten all the others.
    highest = tops[-1, 1:].max(initial=0) or tops[-1, 0] or 1.0
    scale, unit = time_unit(highest)
    _stack(axes, bounds, tops * scale, [colour for _, colour in parts.values()], "round")
    axes.set(ylabel=unit, ylim=(0, 1.08 * highest * scale))
    return legend(
        (swatch(colour), f"{name} {duration(np.median(seconds))}")
        for name, (seconds, colour) in parts.items()
    )


@chart("Rounds that took at least so long")
def round_tail(axes: Axes, history: History) -> Html:
    """Draw the share of rounds that took at least each time, without the first of several."""
    after_loading = history.round_seconds[1:] if len(history) > 1 else history.round_seconds
    seconds = np.sort(after_loading)[::-1]
    places = np.unique(np.geomspace(1, len(seconds), MOST_POINTS).round().astype(int))
    scale, unit = time_unit(seconds[0])
    slowest, shares = seconds[places - 1] * scale, places / len(seconds)
    axes.step(np.append(slowest, 0), np.append(shares, 1), where="post", color=BLUE)
    axes.set(xlabel=f"round time ({unit})", xlim=(0, 1.05 * slowest[0] or 1))
    axes.set(yscale="log", ylim=(min(0.7 * shares[0], 0.09), 1.3))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    return Html()


@chart("Workers by round")
def late_map(axes: Axes, lateness: Lateness, rounds: int) -> Html:
    """Draw a grid of ranks by rounds, coloured by how late each was."""
    colours = np.clip(lateness.cells @ np.array([to_rgb(c) for c in _STATE_COLOURS]), 0, 1)
    extent = (0.5, rounds + 0.5, len(lateness.by_worker) + 0.5, 0.5)
    axes.imshow(colours, aspect="auto", interpolation="none", extent=extent)
    axes.set(xlabel="round", ylabel="rank")
    axes.grid(False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(_whole_numbers())
    return legend(zip(map(swatch, _STATE_COLOURS), STATES, strict=True))


@chart("Share of rounds spent behind")
def late_shares(axes: Axes, lateness: Lateness) -> Html:
    """Draw the share of rounds in which each rank was slow, left out or lost."""
    behind, bounds = lateness.by_worker[:, 1:], _bins(len(lateness.by_worker))
    # A mean over neighbours would hide one slow worker among thousands.
    worst = [group[group.sum(axis=1).argmax()] for group in np.split(behind, bounds[1:-1])]
    _stack(axes, bounds, np.cumsum(worst, axis=1).T, _STATE_COLOURS[1:], "rank")
    axes.set_ylim(0, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return Html()


@chart("Share of the leverage")
def leverage(axes: Axes, plan: Plan) -> Html:
    """Draw each block's share of the leverage, and mark the blocks in use."""
    count = len(plan.leverage)
    bounds, drawn = _bins(count), np.isin(np.arange(count), plan.blocks)
    tops = [np.maximum.reduceat(s, bounds[:-1]) for s in (plan.leverage * drawn, plan.leverage)]
    _stack(axes, bounds, np.array(tops), [BLUE, GREY], "block")
    axes.axhline(1 / count, color=INK, linewidth=1, linestyle="dotted")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    entries = [(swatch(BLUE), "in use"), (swatch(INK, "dotted"), "equal shares")]
    return legend(entries if drawn.all() else [*entries, (swatch(GREY), "not drawn")])


@chart("Weight of each block")
def weights(axes: Axes, plan: Plan) -> Html:
    """Draw the factor on each block's loss, relative to the mean of those in use."""
    factors = np.zeros(len(plan.leverage))
    factors[plan.blocks] = plan.factors / plan.factors.mean()
    bounds = _bins(len(factors))
    _stack(axes, bounds, np.maximum.reduceat(factors, bounds[:-1])[None], [BLUE], "block")
    axes.set_ylabel("factor on its loss (mean 1)")
    return Html()


@chart("Estimated mean round")
def estimates(axes: Axes, advice: Advice) -> Html:
    """Draw each scheme's estimated round time against s, beside the measured time."""
    finite = [e.seconds for e in advice.estimates if e.seconds < np.inf]
    scale, unit = time_unit(advice.best.seconds)
    key = []
    for scheme, (colour, marker, character) in zip(SCHEMES, _SCHEME_STYLES, strict=True):
        points = [(e.stragglers, e.seconds * scale) for e in advice.of_scheme(scheme)]
        axes.plot(*np.transpose(points), color=colour, marker=marker, markersize=4)
        stalls = all(seconds == np.inf for _, seconds in points)
        key.append((glyph(colour, character), f"{scheme} (stalls)" if stalls else scheme))
    best, measured = advice.best, advice.measured_seconds
    axes.plot(best.stragglers, best.seconds * scale, "o", ms=13, mfc="none", mec=INK)
    axes.plot(advice.code.stragglers, measured * scale, "x", ms=8, mew=2, color=VERMILION)
    most = advice.estimates[-1].stragglers
    if most > 12:
        axes.set_xscale("symlog", linthresh=2, linscale=0.6)
        axes.set_xticks([0, 1, 2, 5, *(10**i for i in range(1, len(str(most))))])
        axes.xaxis.set_major_formatter("{x:g}")
    else:
        axes.xaxis.set_major_locator(_whole_numbers())
    axes.set(xlabel="stragglers tolerated, s", ylabel=unit, xlim=(-0.4, 1.1 * most + 0.3))
    _scale_to_fit(axes, np.array([*finite, measured]))
    return legend([*key, (glyph(INK, "○"), "favoured"), (glyph(VERMILION, "✕"), "measured")])


def _progress(axes: Axes, runs: Sequence[Run], columns: Sequence[Array]) -> Html:
    lengths = [run.history.time[-1] for run in runs if len(run.history)]
    scale, unit = time_unit(max(lengths))
    if max(lengths) > 10 * min(lengths) > 0:  # the quick runs would shrink to a vertical line
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
    shown = []
    for index, (run, values) in enumerate(zip(runs, columns, strict=True)):
        # The earlier rounds of an iteration are trial steps; a diverging run overflows the axis.
        ends = np.diff(run.history.iteration, append=np.inf) != 0
        rounds = _thin(np.flatnonzero(ends & (np.abs(values) < 1e100)))
        colour, line = run_style(index)
        times, marker = run.history.time[rounds] * scale, "." if len(rounds) < 30 else ""
        axes.plot(times, values[rounds], color=colour, linestyle=line, marker=marker)
        shown.append(values[rounds])
    axes.set_xlabel(f"time ({unit})")
    if axes.get_xscale() == "linear":
        axes.set_xlim(left=0)  # after a search for a penalty, the steps are late and close together
    _scale_to_fit(axes, np.concatenate(shown))
    entries = [(swatch(*run_style(index)), run.name) for index, run in enumerate(runs)]
    return legend(entries) if len(runs) > 1 else Html()


def _thin(rounds: Array) -> Array:
    """Keep all of the first rounds, where most happens, and evenly spaced later ones."""
    head, tail = rounds[:MOST_POINTS], rounds[MOST_POINTS:]
    return np.append(head, tail[_bins(len(tail))[1:] - 1]) if len(tail) else head


def _scale_to_fit(axes: Axes, values: Array) -> None:
    """Make the y axis logarithmic if the values span over a decade and none is negative."""
    positive = values[values > 0]
    if len(positive) and values.min() >= 0 and positive.max() > 10 * positive.min():
        axes.set_yscale("log", nonpositive="mask")
        is_narrow = positive.max() < 200 * positive.min()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_narrow else (1,), numticks=8))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())


def _stack(axes: Axes, bounds: Array, tops: Array, colours: Sequence[str], label: str) -> None:
    """Draw stacked bars over things that are numbered from 1."""
    for top, colour in reversed(list(zip(tops, colours, strict=True))):
        axes.stairs(top, bounds + 0.5, fill=True, color=colour, linewidth=0)
    axes.set(xlabel=label, xlim=(0.5, bounds[-1] + 0.5))
    axes.xaxis.set_major_locator(_whole_numbers())


def _whole_numbers() -> MaxNLocator:
    return MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])


def _bins(count: int) -> Array:
    return even_bounds(count, min(count, MOST_POINTS))


def _bin_means(values: Array, bounds: Array) -> Array:
    return np.add.reduceat(values, bounds[:-1]) / np.diff(bounds)
