"""A program's case: the files and folders that each run gets a copy of."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

from torchgradent.running.templates import Template
from torchgradent.storage.files import PathLike

Templates = PathLike | Iterable[PathLike] | Mapping[str, PathLike]
MAX_BYTES = 64 * 2**20
ROOT = PurePath()
RUN_FOLDER = re.compile(r"(dry-)?run-\d{4,}")
CAMPAIGN_START = b'{\n"kind": "torchgradent campaign"'


def inside(name: PathLike, argument: str) -> PurePath:
    """Returns `name` as a path, after checking that it stays within a run's folder."""
    if (path := PurePath(name)).anchor or ".." in path.parts:
        raise ValueError(
            f"Expected a path inside the run's own folder in `{argument}`, but got {str(name)!r}. "
            "Runs would share any other."
        )
    return path


def named_templates(given: Templates) -> list[tuple[PurePath, Path]]:
    """Returns each template's path within a run's folder, paired with its present path."""
    paths = [given] if isinstance(given, str | os.PathLike) else given
    named = paths.items() if isinstance(paths, Mapping) else ((Path(p).name, p) for p in paths)
    return [(inside(name, "templates"), Path(source)) for name, source in named]


@dataclass
class Case:
    """The files, folders and links that each run gets a copy of, by their paths in its folder.

    Attributes:
        files: The contents of each file, as they were when it was added.
        folders: The folders that must exist, even if they are empty.
        links: The target of each link. A link that leads out of its template is copied as a file or
            a folder, so that runs share nothing.
        copies: The path of each file's or folder's copy, keyed by the real path of the original.
    """

    files: dict[PurePath, Template] = field(default_factory=dict)
    folders: set[PurePath] = field(default_factory=set)
    links: dict[PurePath, str] = field(default_factory=dict)
    copies: dict[Path, PurePath] = field(default_factory=dict)
    size: int = 0

    def __contains__(self, path: PurePath) -> bool:
        return path in self.files or path in self.folders or path in self.links

    def add(self, name: PurePath, source: Path, runs: Path) -> None:
        """Adds a file, or a folder without `runs` and whatever else belongs to a campaign."""
        if not source.exists():
            raise FileNotFoundError(f"The template {source} does not exist.")
        if source.is_dir():
            self._add_folder(name, source.resolve(), [source.resolve()], runs.resolve())
        else:
            self._add_file(name if name != ROOT else PurePath(source.name), source)

    def _add_folder(self, name: PurePath, folder: Path, within: list[Path], runs: Path) -> None:
        """Adds a folder's contents, recursively.

        `within` lists the template's own folder, and each folder that a link has led to since.
        """
        self.folders.update([name, *name.parents])
        self.copies.setdefault(folder, name)
        for path in sorted(folder.iterdir()):
            target = name / path.name
            real = Path(os.path.realpath(path))
            if real == runs or _is_of_a_campaign(path):
                continue
            if path.is_symlink() and real.is_relative_to(within[-1]):
                self.links[target] = os.path.relpath(real, folder)
            elif path.is_symlink() and any(own.is_relative_to(real) for own in within):
                self.links[target] = str(real)  # To follow it would never end.
            elif path.is_dir():
                self._add_folder(
                    target, real, [*within, real] if path.is_symlink() else within, runs
                )
            elif path.is_file():
                self._add_file(target, path)
            elif path.is_symlink():
                self.links[target] = os.readlink(path)

    def _add_file(self, name: PurePath, file: Path) -> None:
        if name in self.files and self.copies.get(file.resolve()) == name:
            return
        if name in self.files:
            raise ValueError(f"Two templates are named {str(name)!r}. Rename one.")
        self.size += file.stat().st_size
        if self.size > MAX_BYTES:
            raise ValueError(
                f"With {file}, the templates are over 64 MiB. Give the program a large file's "
                "absolute path instead."
            )
        self.files[name] = Template(file.read_bytes(), file.stat().st_mode & 0o777)
        self.folders.update(name.parents)
        self.copies.setdefault(file.resolve(), name)

    def write(self, folder: Path, values: Mapping[str, Any]) -> None:
        for name in self.folders:
            (folder / name).mkdir(parents=True, exist_ok=True)
        for name, template in self.files.items():
            (folder / name).write_bytes(template.filled(values))
            with suppress(OSError):  # Some file systems have no modes.
                (folder / name).chmod(template.mode | 0o200)
        for name, target in self.links.items():
            (folder / name).symlink_to(target)


def _is_of_a_campaign(path: Path) -> bool:
    """Returns whether a path is a campaign's file, its lock or draft, or a folder of its runs."""
    if path.is_dir():
        first = next(path.glob("*run-[0-9]*"), None)
        return bool(first and RUN_FOLDER.fullmatch(first.name) and (first / "inputs.json").exists())
    if companion := re.fullmatch(r"\.(.+)\.(?:lock|tmp)", path.name):
        path = path.with_name(companion[1])
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(CAMPAIGN_START)) == CAMPAIGN_START
