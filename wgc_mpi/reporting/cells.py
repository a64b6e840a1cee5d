"""The cells of the page's tables of coefficients: numbers, and bars with an interval."""

from wgc_mpi.reporting.markup import Html, tag

_MINUS = "\N{MINUS SIGN}"


def bar(effects: list[float], low: float, high: float) -> Html:
    """Draw an estimate between the ends of its interval, on a scale from `low` to `high`."""

    def share(effect: float) -> float:
        return 100 * (effect - low) / (high - low) if high > low else 50

    marks = [tag("i", class_="zero", style=f"left: {share(0):.1f}%")]
    if effects:
        first, middle, last = map(share, effects)
        tone = " unsure" if effects[0] <= 0 <= effects[2] else ""
        span = f"left: {first:.1f}%; width: {last - first:.1f}%"
        marks.append(tag("i", class_=f"interval{tone}", style=span))
        marks.append(tag("i", class_=f"dot{tone}", style=f"left: {middle:.1f}%"))
    return tag("div", *marks, class_="track")


def number(value: float, digits: int = 4) -> str:
    """Write a number with so many significant digits."""
    if not value:
        return "0"
    text = f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:#.{digits}g}"
    return text.removesuffix(".").replace("-", _MINUS)
