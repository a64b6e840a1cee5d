"""The benchmarks' plots, in the style of the report."""

import matplotlib.style
from matplotlib.figure import Figure

from wgc_mpi.reporting.canvas import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, SKY, STYLE, VERMILION

SCHEME_COLOURS = {
    "allreduce": INK,
    "uncoded": GREY,
    "ignore": PURPLE,
    "reed-solomon": BLUE,
    "reed-solomon earliest": SKY,
    "binary": VERMILION,
    "binary earliest": ORANGE,
    "staggered": GREEN,
}


def save_plot(draw, path):
    with matplotlib.style.context(["default", STYLE, {"legend.frameon": False}]):
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        draw(figure)
        figure.savefig(path, dpi=110)


def column(rows, name, **where):
    return [row[name] for row in rows if all(row[key] == value for key, value in where.items())]


def distinct(rows, name):
    return list(dict.fromkeys(column(rows, name)))
