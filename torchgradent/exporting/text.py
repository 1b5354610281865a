"""Users' names, and numbers, as they may stand in source code."""

from __future__ import annotations

import json
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from importlib.resources import files
from string import Template
from typing import Any

from torchgradent.distilling.layers import CEILING, failure_layers
from torchgradent.distilling.network import Distilled
from torchgradent.running.progress import percent

MARK = "Written by torchgradent."
MAX_IDENTIFIER = 32  # Fortran allows 63 characters, prefixes and suffixes included.


def identifier(name: str, otherwise: str) -> str:
    """Reduces a name to ASCII letters, digits and single underscores, or returns `otherwise`."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return "_".join(re.findall("[A-Za-z0-9]+", letters))[:MAX_IDENTIFIER].rstrip("_") or otherwise


def distinct(names: Iterable[str]) -> list[str]:
    """Returns the names, with a number after each that would repeat another, ignoring case."""
    found: dict[str, str] = {}
    for name in names:
        tries = (f"{name}_{i}" if i > 1 else name for i in range(1, len(found) + 2))
        free = next(each for each in tries if each.lower() not in found)
        found[free.lower()] = free
    return [*found.values()]


def function_name(stem: str, ending: str) -> str:
    """Returns a name that is no keyword, and that no library or template has taken.

    The names in `reserved.txt` are avoided in every kind of file. Those that only C or only Fortran
    has taken stay free in the others, because existing programs call functions by them.
    """
    name = identifier(stem, "emulator")
    reserved = template("reserved.txt").split()
    is_taken = name.lower() in reserved or (name[-1] in "fl" and name[:-1] in reserved)
    if ending == ".c":
        # A mathematical function also comes for each of C23's types, as `sinf32` and `sinf64x` do.
        family = re.sub(r"f(16|32|64|128)x?$", "f32", name)
        is_taken |= family in template("reserved_c.txt").split()
    if ending == ".f90":
        is_taken |= name.lower() in template("reserved_fortran.txt").split()
    is_odd = name[0].isdigit() or name.lower().startswith(("tg_", "fmi2")) or name.lower() == "tg"
    return f"emulator_{name}" if is_taken or is_odd else name


def quoted(value: Any) -> str:
    """Quotes a value as JSON on one line, and escapes anything that could end a comment."""
    text = json.dumps(value, ensure_ascii=False)
    text = "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in text)
    return re.sub(r"(?<=\*)/|(?<=/)\*|(?<=\?)\?", lambda found: f"\\u{ord(found[0]):04x}", text)


def describe_input(facts: Mapping[str, Any], i: int) -> str:
    name = facts["inputs"][i]
    lower, upper = (ends[i] for ends in facts["bounds"])
    if name in facts["choices"]:
        codes = (f"{own['code']!r} for {quoted(own['level'])}" for own in facts["choices"][name])
        return f"a choice: {', '.join(codes)}"
    kind = "a whole number " * (name in facts["integers"])
    return f"{kind}from {lower!r} to {upper!r}" + ", and positive" * (name in facts["log_scale"])


def places_on_axes(facts: Mapping[str, Any]) -> dict[str, str]:
    """Says where each value of a curve with its own axis is, and whether some runs end short of
    it."""
    found = {}
    for name, axis in facts.get("axes", {}).items():
        low, high = axis["covered"] or (math.inf, -math.inf)
        for i, place in enumerate(axis["places"]):
            doubt = "" if low <= place <= high else ", which some runs do not reach"
            found[f"{name}[{i}]"] = f" at {quoted(axis['name'])} = {place!r}{doubt}"
    return found


def describe_errors(facts: Mapping[str, Any]) -> Iterator[str]:
    for name, error in facts["estimated_error"].items():
        yield (
            f"{quoted(name)}: the emulator's estimated error is {percent(error)} of the range, and "
            f"this network departs from it by {percent(facts['gap'][name])}."
        )


def describe_failures(facts: Mapping[str, Any], where: str) -> str:
    """Says what a file knows of failed runs. `where` names what gives their probability."""
    unchecked = "Nothing here checks a rule that was given as feasible=."
    if "failures" not in facts:
        return (
            "There is no map of failures, as this comes from a model or from a network of version "
            "0.3.0 or earlier. So it gives a value even where the simulator fails. For a map, "
            f"export the design. {unchecked}"
        )
    share = facts["failures"]["share"]
    gap = facts["failures"]["gap"]
    found = (
        f"That is so in {percent(share)} of the box. It departs from the design's prob_failure by "
        f"{gap:.2g}. Outside the box, it is that of the nearest point inside."
        if share or gap
        else "The design knew of no failures, so it is always 0."
    )
    return (
        f"The outputs have a value even where the simulator fails. Only {where} tells of that: it "
        "is the probability that a run fails, and above 0.5 the outputs are not to be trusted. "
        f"{found} {unchecked}"
    )


def head(facts: Mapping[str, Any], failures: str, index: str, first: int, prefix: str) -> str:
    """Returns the comment that heads an exported file, and says what the file is.

    An array's `index` is formatted with numbers from `first`, and `failures` names what gives the
    probability of a failed run.
    """
    lines = [
        f"{MARK} A small network that stands in for an emulator of {facts['runs']:,} runs.",
        "Every value is in the units that those runs had.",
        "",
    ]
    for i, name in enumerate(facts["inputs"]):
        lines.append(f"x{index.format(i + first)} is {quoted(name)}, {describe_input(facts, i)}.")
    lines += [f"{quoted(k)} is held at {quoted(v)}." for k, v in facts["constants"].items()]
    places = places_on_axes(facts)
    for j, name in enumerate(facts["outputs"], first):
        lines.append(f"mean{index.format(j)} is {quoted(name)}{places.get(name, '')}.")
    lines += [
        "",
        *describe_errors(facts),
        "",
        "The functions for the means return 0, or 1 if x is outside the box, where the answer is a "
        "guess. A NaN, an infinity, an unknown code or a value that has no logarithm gives NaN, "
        "and 1. The standard deviation includes the network's departure. A choice has a slope "
        "of 0.",
        "",
        describe_failures(facts, failures),
    ]
    wrapped = (part for line in lines for part in textwrap.wrap(line, 96 - len(prefix)) or [""])
    return "\n".join(f"{prefix}{line}".rstrip() for line in wrapped)


def tables(small: Distilled) -> dict[str, list[Any]]:
    """Returns the arrays that source code needs, by name. A matrix is laid out row by row."""
    tensors = dict(small.named_buffers())
    if "failures" in small.facts:
        tensors |= {f"failure_{i}": matrix for i, matrix in enumerate(failure_layers(tensors))}
    for side, like in (("x", small.source), ("y", small.scale)):
        asinh = tensors.pop(f"{side}_asinh", small.scale.new_zeros(2, len(like)))
        tensors[f"{side}_centre"], tensors[f"{side}_scale"] = asinh
    found = {name: tensor.flatten().tolist() for name, tensor in tensors.items()}
    found["is_log"] = [*map(int, found.pop("log"))]
    lower, upper = ([*map(float, ends)] for ends in small.facts["bounds"])
    return found | {"lower": lower, "upper": upper}


def sizes(small: Distilled) -> dict[str, Any]:
    return {
        "inputs": len(small.facts["inputs"]),
        "outputs": len(small.scale),
        "features": len(small.source),
        "width": small.mean_0.shape[1] // 2,
        "variance_width": small.variance_0.shape[1] // 2,
        "failure_width": failure_layers(dict(small.named_buffers()))[0].shape[1] // 2,
        "ceiling": CEILING,
    }


def positions(facts: Mapping[str, Any], name: str) -> dict[str, int]:
    """Maps an identifier for each input and output to its index from 0, or a curve's first."""
    found: dict[str, int] = {}
    for kind, key in (("in", "inputs"), ("out", "outputs")):
        places = {
            k.removesuffix("[0]"): i
            for i, k in enumerate(facts[key])
            if not _continues_a_curve(facts, key, k)
        }
        words = distinct(
            identifier(k, str(i))[: 54 - len(name)].rstrip("_") for k, i in places.items()
        )
        found |= {f"{name}_{kind}_{w}": i for w, i in zip(words, places.values(), strict=True)}
    return found


def _continues_a_curve(facts: Mapping[str, Any], key: str, name: str) -> bool:
    """Returns whether a column is a value of a curve other than its first."""
    return key == "outputs" and name not in facts["gap"] and not name.endswith("[0]")


def template(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text()


def filled(file: str, **values: Any) -> str:
    return Template(template(file)).substitute(values)
