"""A distilled module as C and as Fortran. This adds the numbers to the code in `templates/`."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import Any

from torchgradent.distilling.network import Distilled
from torchgradent.exporting.text import filled, head, positions, sizes, tables

# Fortran allows a statement 255 lines, of 132 characters.
PER_STATEMENT = 600


def c_source(small: Distilled, name: str) -> str:
    """It does not include its header, so that either may be renamed."""

    def array(key: str, values: list[Any]) -> str:
        numbers = textwrap.fill(", ".join(map(repr, values)), 100)
        kind = "int" if isinstance(values[0], int) else "double"
        return f"static const {kind} tg_{key}[] = {{\n{numbers}\n}};"

    data = "\n".join(array(*pair) for pair in tables(small).items())
    return filled("network.c", name=name, head=_c_head(small), data=data, **sizes(small))


def c_header(small: Distilled, name: str) -> str:
    places = positions(small.facts, name).items()
    listed = "".join(f",\n    {key.upper()} = {i}" for key, i in places)
    return filled(
        "network.h",
        name=name,
        NAME=name.upper(),
        head=_c_head(small),
        places=listed,
        **sizes(small),
    )


def _c_head(small: Distilled) -> str:
    return head(small.facts, "[{}]", 0, " * ")


def fortran_source(small: Distilled, name: str) -> str:
    found, places = tables(small), positions(small.facts, name).items()
    declarations = (
        f"  {'integer' if isinstance(values[0], int) else 'real(dp)'} :: tg_{key}({len(values)})"
        for key, values in found.items()
    )
    return filled(
        "network.f90",
        name=name,
        head=head(small.facts, "({})", 1, "! "),
        places="\n".join(f"  integer, parameter, public :: {key} = {i + 1}" for key, i in places),
        data="\n".join([*declarations, *(s for pair in found.items() for s in _data(*pair))]),
        **sizes(small),
    )


def _data(key: str, values: list[Any]) -> Iterator[str]:
    """Compilers limit the size of an array constructor, but not that of data statements."""

    def literal(value: float) -> str:
        digits, _, power = repr(value).partition("e")
        return digits if isinstance(value, int) else f"{digits}d{int(power or 0)}"

    for start in range(0, len(values), PER_STATEMENT):
        part = values[start : start + PER_STATEMENT]
        lines = " &\n    ".join(textwrap.wrap(", ".join(map(literal, part)), 94))
        yield f"  data tg_{key}({start + 1}:{start + len(part)}) / &\n    {lines} /"
