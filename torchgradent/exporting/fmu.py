"""A distilled module as a functional mock-up unit, of FMI 2.0."""

from __future__ import annotations

import io
import math
import uuid
import zipfile
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from torchgradent.distilling.network import Distilled
from torchgradent.exporting.binaries import binaries
from torchgradent.exporting.sources import c_network
from torchgradent.exporting.text import (
    describe_errors,
    describe_failures,
    describe_input,
    filled,
    head,
    places_on_axes,
    quoted,
)


def fmu(small: Distilled, name: str) -> bytes:
    """Returns the bytes of an FMU: its description, its C source and any compiled binary."""
    facts = small.facts
    start = _start(facts)
    parts = {
        "name": name,
        "head": head(facts, _failure_output(facts), "[{}]", 0, " * "),
        "network": c_network(small),
        "start": ", ".join(map(repr, start)),
        "has_failures": int("failures" in facts),
    }
    fingerprint = uuid.uuid5(uuid.NAMESPACE_OID, filled("fmu.c", guid="", **parts))
    guid = f"{{{fingerprint}}}"
    source = filled("fmu.c", guid=guid, **parts)
    files = {
        "modelDescription.xml": _description(facts, name, guid, start),
        f"sources/{name}.c": source.encode(),
        **binaries(source, name),
    }
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for path, data in files.items():  # No dates are stored, so one network gives one file.
            archive.writestr(zipfile.ZipInfo(path), data, zipfile.ZIP_DEFLATED)
            archive.getinfo(path).external_attr = 0o644 << 16
    return content.getvalue()


def _start(facts: Mapping[str, Any]) -> list[float]:
    """Returns the middle of each range, as a whole number for a count, or a choice's first code."""
    start = []
    for name, lower, upper in zip(facts["inputs"], *facts["bounds"], strict=True):
        value = lower / 2 + upper / 2
        if name in facts["integers"]:
            value = math.floor(value)
        if name in facts["choices"]:
            value = facts["choices"][name][0]["code"]
        start.append(float(value))
    return start


def _failure_output(facts: Mapping[str, Any]) -> str:
    """Names the last output, which is the probability of a failed run if there is a map."""
    return f"the output {quoted(_names(facts)[-1])}"


def _names(facts: Mapping[str, Any]) -> list[str]:
    """Names the inputs, the means, their standard deviations, the flag and any probability of a
    failed run, in that order. A name that is taken gets an underscore, so users keep their own."""
    wanted = [
        *facts["inputs"],
        *facts["outputs"],
        *(f"{k}_sd" for k in facts["outputs"]),
        "outside",
        *(["prob_failure"] if "failures" in facts else []),
    ]
    found: dict[str, None] = {}
    for name in wanted:
        name = "".join(c if c.isprintable() else "_" for c in name)
        while name in found:
            name += "_"
        found[name] = None
    return [*found]


def _description(facts: Mapping[str, Any], name: str, guid: str, start: list[float]) -> bytes:
    held = (f"{quoted(k)} is held at {quoted(v)}." for k, v in facts["constants"].items())
    about = f"Stands in for an emulator of {facts['runs']:,} runs, in the units that they had."
    scope = describe_failures(facts, _failure_output(facts))
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description=" ".join([about, *held, *describe_errors(facts), scope]),
        generationTool="torchgradent",
        variableNamingConvention="flat",
        numberOfEventIndicators=str(2 * len(facts["inputs"])),
    )
    common = {"modelIdentifier": name, "canNotUseMemoryManagementFunctions": "true"}
    common["providesDirectionalDerivative"] = "true"
    for kind in ("ModelExchange", "CoSimulation"):
        own = {"canHandleVariableCommunicationStepSize": "true"} if kind == "CoSimulation" else {}
        sources = SubElement(SubElement(root, kind, common | own), "SourceFiles")
        SubElement(sources, "File", name=f"{name}.c")
    categories = SubElement(root, "LogCategories")
    for category in ("logStatusError", "logStatusDiscard"):
        SubElement(categories, "Category", name=category)

    variables = SubElement(root, "ModelVariables")
    names, places = _names(facts), places_on_axes(facts)
    d, m = len(facts["inputs"]), len(facts["outputs"])
    for i, title in enumerate(names):
        variable = SubElement(variables, "ScalarVariable", name=title, valueReference=str(i))
        variable.set("causality", "input" if i < d else "output")
        if i < d:
            lower, upper = (repr(float(ends[i])) for ends in facts["bounds"])
            SubElement(variable, "Real", min=lower, max=upper, start=repr(start[i]))
            variable.set("description", describe_input(facts, i))
        elif i < d + 2 * m:
            SubElement(variable, "Real")
            what = "the mean" if i < d + m else "its standard deviation"
            variable.set("description", what + places.get(facts["outputs"][(i - d) % m], ""))
        elif i == d + 2 * m:
            SubElement(variable, "Boolean")
            variable.set("description", "whether the inputs are outside the box, or not valid")
        else:
            SubElement(variable, "Real", min="0", max="1")
            variable.set("description", "the probability that a run of the simulator fails")
        if i == d + 2 * m or (i < d and facts["inputs"][i] in facts["choices"]):
            variable.set("variability", "discrete")

    structure = SubElement(root, "ModelStructure")
    for kind in ("Outputs", "InitialUnknowns"):
        unknowns = SubElement(structure, kind)
        for i in range(d, len(names)):
            SubElement(unknowns, "Unknown", index=str(i + 1))
    indent(root)
    return bytes(tostring(root, "UTF-8", xml_declaration=True))
