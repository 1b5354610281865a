"""Decides which file each of a command's paths means: the user's own, or the run's copy."""

from __future__ import annotations

import os
import re
from collections.abc import Collection
from pathlib import Path, PurePath

from torchgradent.running.case import ROOT, Case

SCRIPTS = (".py", ".sh", ".jl", ".r", ".m", ".js", ".pl", ".rb", ".jar", ".exe")
# This matches how a script in a shell, Python, Perl or Julia refers to its own path.
OWN_PATH = r"\$\{?0\b|BASH_SOURCE|__file__|argv\[0\]|FindBin|__FILE__|__DIR__|__dir__|%~dp0"


def is_the_users(argument: str, is_program: bool, own: Collection[PurePath]) -> bool:
    """Returns whether an argument is a path from the user's folder. `own` paths are the run's."""
    path = PurePath(argument)
    if path in own or path == ROOT:
        return False
    if is_program:
        return bool(os.path.dirname(argument))
    spelt_out = re.match(r"\.\.?[/\\]", argument) and os.path.exists(argument)
    return bool(spelt_out) or (path.suffix.lower() in SCRIPTS and os.path.isfile(argument))


def in_the_case(argument: str, is_program: bool, case: Case) -> str:
    """Redirects a path that names a template to the run's copy, which has the inputs filled in."""
    is_path = bool(os.path.dirname(argument)) or not is_program
    if not is_path or PurePath(argument) in case or not os.path.exists(argument):
        return argument
    copy = case.copies.get(Path(argument).resolve())
    return argument if copy is None else os.path.join(".", copy)


def goes_to_its_own_folder(script: Path) -> bool:
    """Returns whether a script changes to its own folder, as OpenFOAM's `Allrun` does.

    It looks for `cd ${0%/*}` or the like. A script that first notes the folder that it was started
    in does not count: it is taken to know what it is doing.
    """
    with script.open("rb") as file:
        text = file.read(2**16).decode(errors="replace")
    if "\0" in text:
        return False
    own = OWN_PATH
    for line in text.splitlines():
        if line.lstrip().startswith("#"):
            continue
        if re.search(rf"(?:^|[;&|])\s*(?:cd|pushd)\s.*(?:{own})|chdir\b.*(?:{own})", line):
            return True
        if variable := re.match(rf"\s*(?:\w+\s+)?\$?(\w+)\s*=.*(?:{own})", line):
            own += rf"|\b{variable[1]}\b"
        elif re.search(r"(?i)\bpwd\b|cwd\b", line):
            return False
    return False
