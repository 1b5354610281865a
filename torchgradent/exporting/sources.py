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
    """Returns the C file. It does not include its header, so that either may be renamed."""
    return filled(
        "source.c",
        name=name,
        head=_c_head(small, name),
        network=c_network(small),
        failure_declaration=_if_mapped(small, f"double {name}_prob_failure(const double x[]);\n"),
        failure=_if_mapped(small, filled("prob_failure.c", name=name)),
    )


def c_network(small: Distilled) -> str:
    """Returns the numbers and the static functions that a C file and an FMU share."""

    def array(key: str, values: list[Any]) -> str:
        numbers = textwrap.fill(", ".join(map(repr, values)), 100)
        kind = "int" if isinstance(values[0], int) else "double"
        return f"static const {kind} tg_{key}[] = {{\n{numbers}\n}};"

    data = "\n".join(array(*pair) for pair in tables(small).items())
    failure = _if_mapped(small, filled("failure.c", **sizes(small)))
    return filled("network.c", data=data, failure=failure, **sizes(small))


def _if_mapped(small: Distilled, code: str) -> str:
    """Leaves code out if there is no map of failures, so that a program that needs one fails to
    build, and is not told that all is well."""
    return code if "failures" in small.facts else ""


def c_header(small: Distilled, name: str) -> str:
    places = positions(small.facts, name).items()
    listed = "".join(f",\n    {key.upper()} = {i}" for key, i in places)
    failure = (
        "\n/* The probability that a run fails at x, or NaN if x is not valid. */\n"
        f"double {name}_prob_failure(const double x[]);\n"
    )
    return filled(
        "network.h",
        name=name,
        NAME=name.upper(),
        head=_c_head(small, name),
        places=listed,
        failure=_if_mapped(small, failure),
        **sizes(small),
    )


def _c_head(small: Distilled, name: str) -> str:
    return head(small.facts, f"{name}_prob_failure", "[{}]", 0, " * ")


def fortran_source(small: Distilled, name: str) -> str:
    found = tables(small)
    places = positions(small.facts, name).items()
    declarations = (
        f"  {'integer' if isinstance(values[0], int) else 'real(dp)'} :: tg_{key}({len(values)})"
        for key, values in found.items()
    )
    return filled(
        "network.f90",
        name=name,
        head=head(small.facts, f"{name}_prob_failure", "({})", 1, "! "),
        failure_declaration=_if_mapped(small, f"  public :: {name}_prob_failure\n"),
        failure=_if_mapped(small, filled("failure.f90", name=name, **sizes(small))),
        places="\n".join(f"  integer, parameter, public :: {key} = {i + 1}" for key, i in places),
        data="\n".join([*declarations, *(s for pair in found.items() for s in _data(*pair))]),
        **sizes(small),
    )


def _data(key: str, values: list[Any]) -> Iterator[str]:
    """Yields the Fortran `data` statements that fill an array.

    Compilers limit the size of an array constructor, but not the number of data statements.
    """

    def literal(value: float) -> str:
        digits, _, power = repr(value).partition("e")
        return digits if isinstance(value, int) else f"{digits}d{int(power or 0)}"

    for start in range(0, len(values), PER_STATEMENT):
        part = values[start : start + PER_STATEMENT]
        lines = " &\n    ".join(textwrap.wrap(", ".join(map(literal, part)), 94))
        yield f"  data tg_{key}({start + 1}:{start + len(part)}) / &\n    {lines} /"
