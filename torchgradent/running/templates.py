"""Text in which `{name}` stands for an input: a program's arguments, and its input decks."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from torchgradent.storage.files import PathLike

MAX_BYTES = 64 * 2**20


def places(names: Collection[str]) -> re.Pattern[str]:
    """Matches `{name}`, but not a shell's or OpenFOAM's `${name}`."""
    return re.compile(r"(?<!\$)\{(" + ("|".join(map(re.escape, names)) or "(?!)") + r")\}")


def fill(text: str, values: Mapping[str, Any]) -> str:
    """In one pass, so that a value is never taken for a place. A float keeps every digit."""
    return places(values).sub(lambda place: str(values[place[1]]), text)


class Template(NamedTuple):
    """A file that each run gets a copy of. A binary one is copied as it is."""

    content: bytes
    mode: int

    @property
    def encoding(self) -> str | None:
        wide = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        return wide.get(self.content[:2], None if 0 in self.content else "utf-8")

    @property
    def text(self) -> str:
        return self.content.decode(self.encoding, "surrogateescape") if self.encoding else ""

    def write(self, path: Path, values: Mapping[str, Any]) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        if self.encoding is None:
            path.write_bytes(self.content)
        else:
            path.write_bytes(fill(self.text, values).encode(self.encoding, "surrogateescape"))
        path.chmod(self.mode | 0o200)


def inside(name: PathLike, argument: str) -> PurePath:
    """A path within a run's folder."""
    if (path := PurePath(name)).anchor or ".." in path.parts or not path.parts:
        raise ValueError(
            f"Expected a path inside the run's own folder in `{argument}`, but got {str(name)!r}. "
            "Runs would share any other."
        )
    return path


def read_templates(
    given: PathLike | Iterable[PathLike] | Mapping[str, PathLike],
) -> dict[PurePath, Template]:
    """By where each file goes in a run's folder. A folder gives all its files."""
    paths = [given] if isinstance(given, str | os.PathLike) else given
    named = paths.items() if isinstance(paths, Mapping) else ((Path(p).name, p) for p in paths)
    templates, size = dict[PurePath, Template](), 0
    for name, source in ((inside(name, "templates"), Path(source)) for name, source in named):
        if not source.exists():
            raise FileNotFoundError(f"The template {source} does not exist.")
        for file in filter(Path.is_file, [source, *sorted(source.rglob("*"))]):
            if (size := size + file.stat().st_size) > MAX_BYTES:
                raise ValueError(
                    f"With {file}, the templates are over 64 MiB. Give the program a large file's "
                    "absolute path instead."
                )
            if (target := name / file.relative_to(source)) in templates:
                raise ValueError(f"Two templates are named {str(target)!r}. Rename one.")
            templates[target] = Template(file.read_bytes(), file.stat().st_mode & 0o777)
    return templates
