"""The page: its sections, and what each says about each run."""

import math
from collections.abc import Callable, Sequence
from importlib.resources import files

import numpy as np

from wgc_mpi import __version__
from wgc_mpi.reporting import charts
from wgc_mpi.reporting.cells import number
from wgc_mpi.reporting.comparison import compare
from wgc_mpi.reporting.lateness import measure_lateness
from wgc_mpi.reporting.markup import Html, note, swatch, table, tag
from wgc_mpi.reporting.model_section import model_panes
from wgc_mpi.reporting.overview import overview
from wgc_mpi.reporting.runs import Run
from wgc_mpi.reporting.shown_coefficients import harmless, shortened
from wgc_mpi.reporting.term_section import has_terms, term_panes
from wgc_mpi.reporting.verdict import ASSUMPTIONS, verdict
from wgc_mpi.storage.stamped import explain_read_errors

_NO_ROUNDS = "No round has ended yet."


def render_page(runs: Sequence[Run]) -> str:
    """Return the report on these runs as one self-contained HTML document."""
    title = runs[0].name if len(runs) == 1 else f"{len(runs)} runs side by side"
    style = files("wgc_mpi.reporting").joinpath("page.css").read_text(encoding="utf-8")
    head = tag(
        "head",
        Html('<meta charset="utf-8">'),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", f"{title} - training report"),
        tag("style", Html(style)),
    )
    body = tag(
        "body",
        tag("header", tag("p", "Training report"), tag("h1", title)),
        tag("main", *_sections(runs)),
        tag("footer", f"Written by wgc_mpi {__version__}"),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _sections(runs: Sequence[Run]) -> list[Html]:
    names = [tag("span", swatch(*charts.run_style(i)), run.name) for i, run in enumerate(runs)]

    is_logged = not all(run.is_saved_model for run in runs)
    return _model_sections(runs, names) + (_training_sections(runs, names) if is_logged else [])


def _cards(
    runs: Sequence[Run], names: Sequence[Html], content: Callable[[Run], list[Html]]
) -> Html:
    headings = [tag("h3", name) for name in names] if len(runs) > 1 else [""]
    cards = (_card(content(run), heading) for run, heading in zip(runs, headings, strict=True))
    return tag("div", *cards, class_="cards")


def _model_sections(runs: Sequence[Run], names: Sequence[Html]) -> list[Html]:
    return [
        tag("section", _card(overview(runs, names)), class_="wide" if len(runs) > 1 else ""),
        *_side_by_side(runs, names),
        _section(
            "The model",
            "An estimate is what one unit more of a feature adds to the linear prediction. An "
            "effect is the same for one standard deviation more, so effects can be compared "
            "whatever the features' units.",
            _cards(runs, names, model_panes),
        ),
        *_term_by_term(runs, names),
    ]


def _side_by_side(runs: Sequence[Run], names: Sequence[Html]) -> list[Html]:
    """Return the section that compares the finished runs' models, if there are several."""
    finished = [(run, run.model, name) for run, name in zip(runs, names, strict=True) if run.model]
    if len(finished) < 2:
        return []
    kept, models, headings = zip(*finished, strict=True)
    found = compare(models, [run.name for run in kept])
    formulas = (
        tag("p", name, ": ", tag("code", harmless(text)))
        for name, text in zip(headings, found.formulas, strict=True)
    )
    caveats = (tag("p", f"Take care: {harmless(text)}.", class_="caveat") for text in found.caveats)
    figures = ([title[0].upper() + title[1:], *cells] for title, *cells in found.figures)
    rows = ([shortened(name), *map(_estimate, entries)] for name, entries in found.coefficients)
    rest = [note(f"{found.left_out:,} smaller effects are left out.")] * bool(found.left_out)
    panes = [
        tag("div", *formulas, *caveats, class_="formulas"),
        table(["Figure", *headings], figures),
        tag("div", table(["Feature", *headings], rows), *rest),
    ]
    lead = "A lower deviance or AIC is better, and a higher Gini. Errors are in brackets."
    return [_section("The models side by side", lead, tag("div", _card(panes), class_="wide"))]


def _estimate(entry: tuple[float, float] | None) -> Html:
    if not entry:
        return Html()
    error = "" if math.isnan(entry[1]) else tag("small", f" ({number(entry[1], 2)})")
    return tag("span", number(entry[0]), error)


def _term_by_term(runs: Sequence[Run], names: Sequence[Html]) -> list[Html]:
    cards = []
    for run, name in zip(runs, names, strict=True):
        if run.model and has_terms(run.model):
            with explain_read_errors(run.folder.summary):
                heading = tag("h3", name) if len(runs) > 1 else ""
                cards.append(tag("article", heading, *term_panes(run.model)))
    lead = "What each term does with the others held fixed, and how well the model fits along it."
    return [_section("Term by term", lead, tag("div", *cards, class_="stack"))] * bool(cards)


def _training_sections(runs: Sequence[Run], names: Sequence[Html]) -> list[Html]:
    def each_run(content: Callable[[Run], list[Html]]) -> Html:
        saved = [note("A saved model has no log of its training.")]
        return _cards(runs, names, lambda run: saved if run.is_saved_model else content(run))

    assumptions = tag("ul", *(tag("li", sentence) for sentence in ASSUMPTIONS))
    return [
        _section(
            "What the delays favour",
            "An estimate: the logged delays, played again under three schemes and a range of "
            "s. Confirm it with a short run.",
            each_run(verdict),
            tag("details", tag("summary", "What the estimate assumes"), assumptions),
        ),
        _section(
            "Convergence",
            "At the end of each iteration. A sampled run shows the objective of its own sample.",
            _card(_convergence(runs)),
        ),
        _section(
            "Round times",
            "Compute is that of the busiest worker whose reply was used; wait is the network, "
            "delays and the server. The figures are medians. The first round includes loading "
            "and may run off the chart.",
            each_run(_round_times),
        ),
        _section(
            "Who was late",
            "A worker is left out when a round ends without it. It is slow when the round waited "
            "over twice the usual time, plus 1 ms, for its reply or its back-up work. Large runs "
            "blend neighbouring cells.",
            each_run(_lateness),
        ),
        _section(
            "Leverage and weights",
            "The rows are cut into blocks. A drawn block is weighted by how often it came up, "
            "divided by how likely it was.",
            each_run(_blocks),
        ),
    ]


def _section(heading: str, lead: str, *content: Html) -> Html:
    return tag("section", tag("h2", heading), tag("p", lead, class_="lead"), *content)


def _card(content: list[Html], heading: str = "") -> Html:
    return tag("article", heading, tag("div", *content, class_="panes"))


def _convergence(runs: Sequence[Run]) -> list[Html]:
    if not any(len(run.history) for run in runs):
        return [note(_NO_ROUNDS)]
    return [charts.objective(runs), charts.gradient_norm(runs)]


def _round_times(run: Run) -> list[Html]:
    if not len(run.history):
        return [note(_NO_ROUNDS)]
    return [charts.round_parts(run.history), charts.round_tail(run.history)]


def _lateness(run: Run) -> list[Html]:
    if not len(run.history):
        return [note(_NO_ROUNDS)]
    if run.workers == 1:
        return [note("With one worker, nobody is behind another.")]
    lateness = measure_lateness(run)
    return [charts.late_map(lateness, len(run.history)), charts.late_shares(lateness)]


def _blocks(run: Run) -> list[Html]:
    plan = run.plan
    scores = [charts.leverage(plan)] if plan.leverage.any() else []
    if run.is_sampled:
        text = (
            f"{plan.counts.sum():,.0f} draws gave {len(plan.blocks)} of {len(plan.leverage)} "
            f"blocks: {plan.rows:,} of {plan.bounds[-1]:,} rows, with "
            f"{plan.leverage[plan.blocks].sum():.0%} of the leverage."
        )
    else:
        text = "At rho = 1 nothing is sampled: every row is used"
        if not plan.leverage.any():
            text += ", read in place and without leverage scores"
        if np.ptp(plan.factors) == 0:
            return [*scores, note(f"{text}, and all blocks have the same weight.")]
        text += ", with the weights from --partition-weights."
    return [*scores, tag("div", charts.weights(plan), note(text))]
