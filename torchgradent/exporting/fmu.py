"""A distilled module as a functional mock-up unit, of FMI 2.0."""

from __future__ import annotations

import io
import os
import shlex
import subprocess
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from torchgradent._warn import warn
from torchgradent.distilling.network import Distilled
from torchgradent.exporting.sources import c_source
from torchgradent.exporting.text import describe_errors, describe_input, filled, quoted

# The folder and the ending of a binary, by platform.
BINARIES = {"win32": ("win", "dll"), "darwin": ("darwin", "dylib")}


def fmu(small: Distilled, name: str) -> bytes:
    # Its own function has a name that nothing in the wrapper or in C's library has.
    facts, source = small.facts, c_source(small, function := f"{name}_network")
    guid, start = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, source)}}}", _start(facts)
    source += filled("fmu.c", name=function, guid=guid, start=", ".join(map(repr, start)))
    files = {
        "modelDescription.xml": _description(facts, name, guid, start),
        f"sources/{name}.c": source.encode(),
    }
    if (binary := _compiled(source)) is not None:
        folder, ending = BINARIES.get(sys.platform, ("linux", "so"))
        files[f"binaries/{folder}{64 if sys.maxsize > 2**32 else 32}/{name}.{ending}"] = binary
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for path, data in files.items():  # With no dates, so the same network gives the same file.
            archive.writestr(zipfile.ZipInfo(path), data, zipfile.ZIP_DEFLATED)
            archive.getinfo(path).external_attr = 0o644 << 16
    return content.getvalue()


def _start(facts: Mapping[str, Any]) -> list[float]:
    """The middle of each range, and the first level of a choice."""
    return [
        facts["choices"][name][0]["code"] if name in facts["choices"] else lower / 2 + upper / 2
        for name, lower, upper in zip(facts["inputs"], *facts["bounds"], strict=True)
    ]


def _names(facts: Mapping[str, Any]) -> list[str]:
    """Of the inputs, the means, their standard deviations and the flag. Users' own come first."""
    wanted = [
        *facts["inputs"],
        *facts["outputs"],
        *(f"{k}_sd" for k in facts["outputs"]),
        "outside",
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
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description=" ".join([about, *held, *describe_errors(facts)]),
        generationTool="torchgradent",
        variableNamingConvention="flat",
        numberOfEventIndicators="0",
    )
    common = {"modelIdentifier": name, "canNotUseMemoryManagementFunctions": "true"}
    common["providesDirectionalDerivative"] = "true"
    for kind in ("ModelExchange", "CoSimulation"):
        own = {"canHandleVariableCommunicationStepSize": "true"} if kind == "CoSimulation" else {}
        sources = SubElement(SubElement(root, kind, common | own), "SourceFiles")
        SubElement(sources, "File", name=f"{name}.c")

    variables, names = SubElement(root, "ModelVariables"), _names(facts)
    d, m = len(facts["inputs"]), len(facts["outputs"])
    for i, title in enumerate(names):
        variable = SubElement(variables, "ScalarVariable", name=title, valueReference=str(i))
        variable.set("causality", "input" if i < d else "output")
        if i < d:
            lower, upper = (repr(float(ends[i])) for ends in facts["bounds"])
            SubElement(variable, "Real", min=lower, max=upper, start=repr(float(start[i])))
            variable.set("description", describe_input(facts, i))
        elif i < d + 2 * m:
            SubElement(variable, "Real")
            variable.set("description", "the mean" if i < d + m else "its standard deviation")
        else:
            SubElement(variable, "Boolean")
            variable.set("description", "whether the inputs are outside the box, or not valid")
        if i == d + 2 * m or (i < d and facts["inputs"][i] in facts["choices"]):
            variable.set("variability", "discrete")

    structure = SubElement(root, "ModelStructure")
    for kind in ("Outputs", "InitialUnknowns"):
        unknowns = SubElement(structure, kind)
        for i in range(d, len(names)):
            SubElement(unknowns, "Unknown", index=str(i + 1))
    indent(root)
    return bytes(tostring(root, "UTF-8", xml_declaration=True))


def _compiled(source: str) -> bytes | None:
    """By the compiler that `CC` names, or else `cc`."""
    compiler = shlex.split(os.environ.get("CC") or "cc", posix=os.name != "nt")
    flags = ["-std=c99", "-O3", "-shared", "-fPIC", "-fvisibility=hidden"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "unit.c").write_bytes(source.encode())
        command = [*compiler, *flags, "unit.c", "-o", "unit.bin", "-lm"]
        try:
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            return Path(folder, "unit.bin").read_bytes()
        except (OSError, subprocess.CalledProcessError) as error:
            said = getattr(error, "stderr", b"").decode(errors="replace").strip()[-300:]
            warn(
                f"The FMU has its source but no binary, since no C compiler could build it: "
                f"{said or error}. Name one in `CC`, or have the tool that imports it compile it."
            )
    return None
