"""HTML in which every plain string stays text."""

import math
from collections.abc import Iterable, Sequence
from html import escape


class Html(str):
    """Markup that is safe as it stands."""


def tag(name: str, *children: str, **attributes: str) -> Html:
    """An element. Write `class_` for `class`."""
    opening = "".join(f' {key.rstrip("_")}="{escape(text)}"' for key, text in attributes.items())
    content = "".join(child if isinstance(child, Html) else escape(child) for child in children)
    return Html(f"<{name}{opening}>{content}</{name}>")


def note(text: str) -> Html:
    return tag("p", text, class_="note")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """The first cell of a row is its title. A wide table scrolls by itself."""
    head = tag("tr", *(tag("th", title, scope="col") for title in header))
    body = (
        tag("tr", tag("th", title, scope="row"), *(tag("td", cell) for cell in cells))
        for title, *cells in rows
    )
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), class_="scroll")


def swatch(colour: str, line: str | None = None) -> Html:
    """A patch of colour, or a piece of line in a CSS border style."""
    if line:
        return tag("span", class_="line", style=f"border-top: 3px {line} {colour}")
    return tag("span", class_="patch", style=f"background: {colour}")


def glyph(colour: str, character: str) -> Html:
    return tag("span", character, class_="glyph", style=f"color: {colour}")


def legend(entries: Iterable[tuple[Html, str]]) -> Html:
    return tag("ul", *(tag("li", *entry) for entry in entries), class_="legend")


def time_unit(seconds: float) -> tuple[float, str]:
    """The unit that suits this time, and how many of it make a second."""
    if seconds >= 0.9995 or not seconds:
        return 1.0, "s"
    return (1e3, "ms") if seconds >= 0.9995e-3 else (1e6, "µs")


def duration(seconds: float) -> str:
    if math.isinf(seconds):
        return "stalls"
    scale, unit = time_unit(seconds)
    number = f"{seconds:,.0f}" if seconds >= 100 else f"{seconds * scale:.3g}"
    return f"{number}\N{NO-BREAK SPACE}{unit}"
