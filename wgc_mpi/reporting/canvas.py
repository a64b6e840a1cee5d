"""The style of all charts, and their conversion to inline SVG."""

import functools
import io
import re
from collections.abc import Callable
from hashlib import sha256
from typing import Any, Concatenate, ParamSpec

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wgc_mpi.reporting.markup import Html, tag

# The palette of Okabe and Ito, whose colours stay apart with any common colour blindness.
BLUE, VERMILION, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
ORANGE, SKY = "#e69f00", "#56b4e9"
INK, GREY, MIST = "#22303c", "#b4bec8", "#e9eef3"

MOST_POINTS = 300  # of a line

_MUTED = "#566573"
STYLE: dict[str, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "wgc",  # so that the same runs give the same page
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.labelcolor": _MUTED,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": MIST,
    "lines.linewidth": 1.6,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": _MUTED,
    "ytick.labelcolor": _MUTED,
}
_P = ParamSpec("_P")


def chart(
    title: str,
) -> Callable[[Callable[Concatenate[Axes, _P], Html]], Callable[_P, Html]]:
    """Turn a function that draws on axes and returns a legend into one that returns a figure.

    Legends are HTML: they wrap on a narrow screen, and users' text never reaches matplotlib.
    """

    def decorate(draw: Callable[Concatenate[Axes, _P], Html]) -> Callable[_P, Html]:
        @functools.wraps(draw)
        def render(*args: _P.args, **kwargs: _P.kwargs) -> Html:
            with matplotlib.style.context(["default", STYLE]):
                figure = Figure(figsize=(4.3, 2.7), layout="constrained")
                key = draw(figure.subplots(), *args, **kwargs)
                picture = tag("div", _inline_svg(figure), role="img", title=title)
            return tag("figure", tag("figcaption", title), picture, key)

        return render

    return decorate


def _inline_svg(figure: Figure) -> Html:
    out = io.StringIO()
    figure.savefig(out, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    svg = out.getvalue()
    svg = svg[svg.index("<svg") :]
    # All charts of a page share one space of ids.
    prefix = f"c{sha256(svg.encode()).hexdigest()[:8]}-"
    return Html(re.sub(r' id="|url\(#|href="#', lambda start: start[0] + prefix, svg))
