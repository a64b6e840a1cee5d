"""Helpers that build HTML, and escape every plain string."""

import math
from collections.abc import Iterable, Sequence
from html import escape


class Html(str):
    """Markup that is safe as it stands."""


def tag(name: str, *children: str, **attributes: str) -> Html:
    """Return an element, with any children but `Html` escaped. Write `class_` for `class`."""
    opening = "".join(f' {key.rstrip("_")}="{escape(text)}"' for key, text in attributes.items())
    content = "".join(child if isinstance(child, Html) else escape(child) for child in children)
    return Html(f"<{name}{opening}>{content}</{name}>")


def note(text: str) -> Html:
    """Return a paragraph in the style of a side remark."""
    return tag("p", text, class_="note")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """Return a table that scrolls if it is wide. The first cell of each row is its title."""
    head = tag("tr", *(tag("th", title, scope="col") for title in header))
    body = (
        tag("tr", tag("th", title, scope="row"), *(tag("td", cell) for cell in cells))
        for title, *cells in rows
    )
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), class_="scroll")


def swatch(colour: str, line: str | None = None) -> Html:
    """Return a legend's patch of colour, or a short line in the CSS border style `line`."""
    if line:
        return tag("span", class_="line", style=f"border-top: 3px {line} {colour}")
    return tag("span", class_="patch", style=f"background: {colour}")


def glyph(colour: str, character: str) -> Html:
    """Return a coloured character, which stands for a marker in a legend."""
    return tag("span", character, class_="glyph", style=f"color: {colour}")


def legend(entries: Iterable[tuple[Html, str]]) -> Html:
    """Return a legend, from pairs of a symbol and its meaning."""
    return tag("ul", *(tag("li", *entry) for entry in entries), class_="legend")


def time_unit(seconds: float) -> tuple[float, str]:
    """Choose the unit that suits a time. Return how many of it make a second, and its name."""
    if seconds >= 0.9995 or not seconds:
        return 1.0, "s"
    return (1e3, "ms") if seconds >= 0.9995e-3 else (1e6, "µs")


def duration(seconds: float) -> str:
    """Write a time with a unit that suits it. An infinite one reads "stalls"."""
    if math.isinf(seconds):
        return "stalls"
    scale, unit = time_unit(seconds)
    number = f"{seconds:,.0f}" if seconds >= 100 else f"{seconds * scale:.3g}"
    return f"{number}\N{NO-BREAK SPACE}{unit}"
