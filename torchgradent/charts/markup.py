"""Builds HTML and SVG, escaping any text that `tag` did not make."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any


class Markup(str):
    """A string of HTML or SVG, which is not escaped again."""


def joined(children: Any) -> Markup:
    """Joins text, markup, numbers and iterables of them, escaping text and skipping `None`."""
    if isinstance(children, Markup):
        return children
    if isinstance(children, Iterable) and not isinstance(children, str):
        return Markup("".join(map(joined, children)))
    return Markup("" if children is None else escape(str(children)))


def tag(name: str, /, *children: Any, **attributes: Any) -> Markup:
    """Returns an element with these children and attributes.

    Underscores in an attribute's name become hyphens. An attribute that is `None` or `False` is
    left out.
    """
    settings = ""
    for key, value in attributes.items():
        if value is not None and value is not False:
            text = f"{value:.2f}" if isinstance(value, float) else escape(str(value))
            settings += f' {key.strip("_").replace("_", "-")}="{text}"'
    if name == "input":
        return Markup(f"<{name}{settings}>")
    return Markup(f"<{name}{settings}>{joined(children)}</{name}>")


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]], kind: str = "") -> Markup:
    head = tag("thead", tag("tr", (tag("th", cell) for cell in header)))
    body = tag("tbody", (tag("tr", (tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_=f"table {kind}".strip(), tabindex=0)
