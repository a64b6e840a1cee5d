"""The advice on stragglers, in the words of the page."""

from wgc_mpi.reporting import charts
from wgc_mpi.reporting.advice import (
    SCHEMES,
    TIE_SECONDS,
    TIE_SHARE,
    Advice,
    NoAdvice,
    advise,
    slow_workers,
)
from wgc_mpi.reporting.history import WARM_UP_ROUNDS
from wgc_mpi.reporting.markup import Html, duration, note, table, tag
from wgc_mpi.reporting.runs import Run

ASSUMPTIONS = (
    "A reply takes the time to compute its partitions, plus a delay that does not depend on the "
    "code. So each worker is taken to have a core of its own.",
    "Each worker's delays and paces are drawn from its own, independently from round to round. "
    f"The first {WARM_UP_ROUNDS} rounds warm up and are left out, as are those that bring "
    "a Hessian if there are enough others. A short run misses rare delays.",
    "A late reply counts in full, and its worker takes no new task until then. A task still open "
    "at the end counts for at least as long as it had lasted.",
    "A task that was cancelled while it computed is given the least delay that fits. So a run "
    "with a large s can hide short delays, which an uncoded run shows in full.",
    "A worker that was lost or never answered stays away, and a scheme that needs it stalls. In "
    "practice such a run waits up to --worker-timeout and goes on with the others.",
    "With reed-solomon, a worker computes s + 1 shares and a round ends with the first n - s "
    "replies; binary costs about the same. With staggered it computes one share, and then "
    "pieces of the shares that would be late.",
    "The server's own time stays as in this run, and memory holds s + 1 shares. Of estimates "
    f"within {TIE_SHARE:.0%} or {duration(TIE_SECONDS)} of the fastest, the least s is favoured.",
)


def verdict(run: Run) -> list[Html]:
    """Return the favoured flags with their reasons and their chart, or why there is no advice."""
    try:
        advice = advise(run)
    except NoAdvice as reason:
        return [note(str(reason))]
    words = tag(
        "div",
        tag("p", *(tag("code", f"{flag} ") for flag in advice.best.flags), class_="flags"),
        tag("p", _reason(advice)),
        note(_caveat(run, advice)),
        tag("details", tag("summary", "All estimates"), _table(advice)),
    )
    return [words, charts.estimates(advice)]


def _reason(advice: Advice) -> str:
    best, timing, code = advice.best, advice.timing, advice.code
    if not best.stragglers:
        return (
            "Leaving workers behind would gain little or nothing here: waiting for all of them "
            f"takes an estimated {duration(best.seconds)} a round. Only a code rides out a "
            "worker that dies or hangs, though."
        )
    cause = "No worker is slow throughout, but some replies come well after the rest."
    if slow := slow_workers(timing):
        cause = f"{slow} of {code.workers} workers {'is' if slow == 1 else 'are'} usually slow"
        silent = timing.silent_workers
        cause += f" or away ({silent} lost or never heard from)." if silent else "."
    (uncoded,) = advice.of_scheme("uncoded")
    rival = next(scheme for scheme in SCHEMES[1:] if scheme != best.scheme)
    second = min(advice.of_scheme(rival), key=lambda estimate: estimate.seconds)
    return (
        f"{cause} A round would take about {duration(best.seconds)}, while waiting for everyone "
        f"{_takes(uncoded.seconds)} and {rival} at its best, s = {second.stragglers}, "
        f"{_takes(second.seconds)}. Each worker would hold "
        f"{100 * (best.stragglers + 1) / code.workers:.3g}% of the rows in use."
    )


def _takes(seconds: float) -> str:
    return "stalls" if seconds == float("inf") else f"takes {duration(seconds)}"


def _caveat(run: Run, advice: Advice) -> str:
    stragglers = advice.code.stragglers
    text = f"This run's mean round took {duration(advice.measured_seconds)}"
    if run.outcome is None:
        return (
            f"{text}. It has no summary yet, and is taken to use a classical code with "
            f"s = {stragglers}. If it does not, the estimates are off."
        )
    own = [e for e in advice.of_scheme(run.outcome.scheme) if e.stragglers == stragglers]
    text += f"; by the estimate, such a run {_takes(own[0].seconds)}." if own else "."
    if stragglers and not advice.best.stragglers:
        text += " Its code may have hidden delays shorter than a round; an uncoded run shows them."
    return text


def _table(advice: Advice) -> Html:
    cells = {(e.scheme, e.stragglers): duration(e.seconds) for e in advice.estimates}
    tried = sorted({stragglers for _, stragglers in cells})
    rows = ([str(s), *(cells.get((scheme, s), "") for scheme in SCHEMES)] for s in tried)
    return table(["s", *SCHEMES], rows)
