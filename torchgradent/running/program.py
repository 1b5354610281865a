"""One run of a program: its folder, its arguments, and what came of it."""

from __future__ import annotations

import json
import os
import re
import shutil
import signal
import subprocess
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path, PurePath
from typing import Any

from torchgradent.reading import printed
from torchgradent.reading.reader import Reader
from torchgradent.reading.result import Reading, Wanted
from torchgradent.reading.units import read_with_units
from torchgradent.running.calls import SimulatorError
from torchgradent.running.cancellation import CANCELLATION, Cancellation
from torchgradent.running.case import Case
from torchgradent.running.process import describe_ending, supervised
from torchgradent.running.templates import Place, as_received, fill, places

OWN_FILES = INPUTS, STDOUT, STDERR = "inputs.json", "stdout.txt", "stderr.txt"
# These are the seconds before each retry of a run that has met a transient fault.
WAITS = 1, 4, 15, 60


class ProgramFailed(RuntimeError):
    """The error raised when a program ran, and gave no result."""


@dataclass(frozen=True)
class Program:
    """A `Command` whose paths have been resolved.

    Attributes:
        arguments: The program and its arguments, with `{name}` for an input.
        starts: For each argument, the folder that it is relative to, or `""`.
        directory: Where the runs' folders go.
        case: What each run's folder gets a copy of.
        stdin, results: Paths within a run's folder.
        take: Pairs of an output and the rule for which of its values to take.
        hint: What to add to the reason for a failure.
    """

    arguments: list[str]
    starts: list[str]
    directory: Path
    case: Case
    stdin: PurePath | None = None
    results: PurePath | None = None
    extract: Mapping[str, re.Pattern[str]] = field(default_factory=dict)
    curves: tuple[str, ...] = ()
    fail_on: tuple[re.Pattern[str], ...] = ()
    hint: str = ""
    take: tuple[tuple[str, str], ...] = ()
    retry_on: tuple[re.Pattern[str], ...] = ()

    def texts(self) -> Iterator[str]:
        yield from self.arguments
        yield from (template.text for template in self.case.files.values())

    def places(self, inputs: Collection[str]) -> dict[str, list[Place]]:
        """Returns the distinct placeholders of each input that has any."""
        found = defaultdict(list)
        for place in dict.fromkeys(p for text in self.texts() for p in places(text, inputs)):
            found[place.name].append(place)
        return dict(found)

    def received(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the values as the program gets them, once the format specs have rounded them."""
        used = self.places(values)
        return {name: as_received(value, used.get(name, ())) for name, value in values.items()}

    def filled_arguments(self, values: Mapping[str, Any]) -> list[str]:
        return [
            os.path.join(start, fill(argument, values, is_argument=True))
            for argument, start in zip(self.arguments, self.starts, strict=True)
        ]

    def run(self, values: Mapping[str, Any], wanted: Wanted, prefix: str = "run") -> Reading:
        """Runs the program with these values, and reads its result.

        Raises `ProgramFailed` if the run fails, and `SimulatorError` if it cannot be made. A run
        that meets a transient fault is made again, in a new folder, after each of the `WAITS`.
        """
        for wait in (*WAITS, None):
            folder, status = self._launch(values, prefix)
            fault = self._line_with(self.retry_on, folder)
            try:
                reading = self.read(folder, wanted, status)
            except ProgramFailed:
                if not fault:
                    raise
            else:
                if not fault or reading.is_whole:  # The program may have got over it by itself.
                    return reading
            if wait is not None:
                _pause(wait, self.arguments)
        raise SimulatorError(
            f"`retry_on` has found {fault!r} in {len(WAITS) + 1} tries, the last in {folder}. That "
            "says nothing about the point, so it is not recorded as a failure"
        )

    def _launch(self, values: Mapping[str, Any], prefix: str) -> tuple[Path, int]:
        """Runs the program once, in a new folder, and returns the folder and the exit status."""
        folder = None
        try:
            values = self.received(values)
            arguments = self.filled_arguments(values)
            folder = self._new_folder(prefix)
            self.case.write(folder, values)
            (folder / INPUTS).write_text(json.dumps(values, indent=1) + "\n")
            report = supervised(arguments, folder, self.stdin)
        except (OSError, ValueError) as error:
            if folder is not None:
                shutil.rmtree(folder, ignore_errors=True)
            raise SimulatorError(f"The run could not be set up: {error}") from error
        if "error" in report:
            shutil.rmtree(folder, ignore_errors=True)
            raise unstartable(self.arguments[0], report["error"])
        if "status" not in report:
            raise subprocess.CalledProcessError(-signal.SIGTERM, arguments)  # It was interrupted.
        return folder, report["status"]

    def read(self, folder: Path, wanted: Wanted, status: int = 0) -> Reading:
        """Reads the result of a run whose program has ended with this exit status."""
        line = self._line_with(self.fail_on, folder)
        if status:
            ending = describe_ending(status)
            raise self._failure(f"{line}. {ending}" if line else ending, folder)
        if line:
            raise ProgramFailed(f"{line} (in {folder.name})")
        path = folder / (self.results or STDOUT)
        wanted = replace(wanted, take={**wanted.take, **dict(self.take)})
        try:
            reader = Reader(path, self.results is None, wanted, self.extract, self.curves)
            reading = read_with_units(reader)
        except (OSError, ValueError) as error:
            problem = "it was not written" if isinstance(error, FileNotFoundError) else error
            what = f"There is no result in {self.results or 'stdout'}: {problem}"
            raise self._failure(what, folder) from None
        reading.path = str(path)
        reading.folder = str(folder)
        if reading.problem:
            reading.problem = f"The result in {path} is in doubt. {reading.problem}"
        return reading

    def _line_with(self, patterns: Collection[re.Pattern[str]], folder: Path) -> str | None:
        """Returns the first line of a run's stdout, stderr or results that a pattern matches."""
        paths = [folder / name for name in (STDOUT, STDERR, self.results) if name]
        for path in filter(Path.is_file, paths):
            for pattern in patterns:
                for _, match in printed.matches(pattern, path):
                    return (printed.line_of(match) or match[0].strip())[:300]
        return None

    def _new_folder(self, prefix: str) -> Path:
        self.directory.mkdir(parents=True, exist_ok=True)
        numbers = count(sum(name.startswith(prefix) for name in os.listdir(self.directory)) + 1)
        while True:
            with suppress(FileExistsError):
                folder = self.directory / f"{prefix}-{next(numbers):04}"
                folder.mkdir()
                return folder

    def _failure(self, what: str, folder: Path) -> ProgramFailed:
        said = printed.tail(folder / STDERR, 600).strip() if (folder / STDERR).exists() else ""
        return ProgramFailed(
            " ".join(filter(None, [f"{what[:400]}, in {folder.name}.", self.hint, said]))
        )


def _pause(seconds: float, arguments: list[str]) -> None:
    """Waits, unless the campaign gives the run up meanwhile."""
    cancellation = CANCELLATION.get() or Cancellation()
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        if cancellation.is_requested:
            raise subprocess.CalledProcessError(-signal.SIGTERM, arguments)
        time.sleep(0.05)


def unstartable(program: str, why: str) -> SimulatorError:
    hint = "" if os.path.dirname(program) else f" If it is in this folder, write ./{program}."
    return SimulatorError(
        f"The program {program!r} could not be started: {why or 'it was not found'}.{hint}"
    )
