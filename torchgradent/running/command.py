"""A simulator that is another program."""

from __future__ import annotations

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import count
from pathlib import Path, PurePath
from typing import Any

from torchgradent._fields import plain
from torchgradent._points import lookalike
from torchgradent._warn import warn
from torchgradent.running import printed
from torchgradent.running.calls import SimulatorError
from torchgradent.running.leash import LEASH, Leash
from torchgradent.running.templates import fill, inside, places, read_templates
from torchgradent.storage.files import PathLike

SUPERVISOR = Path(__file__).with_name("supervisor.py")
OWN_FILES = INPUTS, STDOUT, STDERR = "inputs.json", "stdout.txt", "stderr.txt"
SCRIPTS = (".py", ".sh", ".jl", ".r", ".m", ".js", ".pl", ".rb", ".jar", ".exe")


class ProgramFailed(RuntimeError):
    """The program ran, and gave no result."""


class Command:
    """Runs a program, with no shell, in a new folder for each run. Call it with the inputs by name.

    The folder keeps `inputs.json`, `stdout.txt` and `stderr.txt`. The result is the last line of
    stdout that is not empty: a JSON object, or numbers in the order of the outputs. A run that
    exits with an error, or gives no result, raises. Whenever a run ends, by a campaign's `timeout`
    or an interrupt too, so does every process that it started.

    Args:
        arguments: The program and its arguments, in which `{name}` stands for an input. The
            program, a script, and any path that starts with `./` or `../` and exists, are found
            from the present folder. Other paths are within the run's.
        directory: Where the runs' folders go.
        templates: Files or folders that each run gets a copy of, with `{name}` filled in, under
            their own names or as `{name of the copy: path}`. They are read now.
        results: A file that the program writes in its folder, to read in place of stdout.

    Example:
        >>> design.run(Command(["./solver", "--temp", "{T}", "{P}"]), budget=80, timeout=3600)
    """

    def __init__(
        self,
        arguments: Sequence[PathLike | float],
        directory: PathLike = "runs",
        *,
        templates: PathLike | Iterable[PathLike] | Mapping[str, PathLike] = (),
        results: PathLike | None = None,
    ) -> None:
        if (
            isinstance(arguments, str | bytes)
            or not isinstance(arguments, Sequence)
            or not arguments
        ):
            raise ValueError(
                "Expected the program and its arguments in a list, such as ['./solver', '{T}'], "
                f"but got {arguments!r:.80}. No shell is there to split a string."
            )
        self._arguments = [
            os.fspath(a) if isinstance(a, os.PathLike) else str(a) for a in arguments
        ]
        self._origin, self._directory = Path.cwd(), Path(directory).absolute()
        self._templates = read_templates(templates)
        self._results = None if results is None else inside(results, "results")
        for name in self._templates.keys() & {*map(PurePath, OWN_FILES), self._results}:
            raise ValueError(f"Each run writes {name} itself, so no template can have that name.")
        self._anchored = [self._is_the_users(a, i == 0) for i, a in enumerate(self._arguments)]

    def __repr__(self) -> str:
        return f"Command({self._arguments!r})"

    def _is_the_users(self, argument: str, first: bool) -> bool:
        """Whether it is a path from the user's folder, and not from the run's."""
        path = PurePath(argument)
        own = [*self._templates, *map(PurePath, OWN_FILES), self._results or PurePath(STDOUT)]
        if any(path == file or path in file.parents for file in own):
            return False
        if first:
            return bool(os.path.dirname(argument))
        spelt_out = re.match(r"\.\.?[/\\]", argument) and os.path.exists(argument)
        return bool(spelt_out) or (path.suffix.lower() in SCRIPTS and os.path.isfile(argument))

    def check(self, inputs: Collection[str], here: bool = True) -> None:
        """Before a campaign: that each input that varies is passed on, and, if the program is to
        run `here`, that it is there."""
        texts = [*self._arguments, *(template.text for template in self._templates.values())]
        used = {name for text in texts for name in places(inputs).findall(text)}
        others = {name for text in texts for name in re.findall(r"(?<!\$)\{(\w+)\}", text)} - used
        unused = [name for name in inputs if name not in used]
        for name in unused:
            if other := lookalike(name, others):
                raise SimulatorError(
                    f"The command has {{{other}}}, but the input is named {name!r}. Write "
                    f"{{{name}}}. Nothing was run."
                )
        program = self._arguments[0]
        if here and "{" not in program and PurePath(program) not in self._templates:
            path = self._origin / program if self._anchored[0] else program
            if shutil.which(path) is None:
                raise _unstartable(program, "it is not executable" if os.path.isfile(path) else "")
        if unused and not any(INPUTS in text for text in texts):
            warn(
                f"No argument or template has a place, such as {{{unused[0]}}}, for the inputs "
                f"{unused}. The program gets them only in the file {INPUTS}."
            )

    def __call__(self, /, **inputs: Any) -> Any:
        values = plain(inputs)
        arguments = [
            os.path.join(self._origin if anchored else "", fill(argument, values))
            for argument, anchored in zip(self._arguments, self._anchored, strict=True)
        ]
        try:
            folder = self._new_folder()
            (folder / INPUTS).write_text(json.dumps(values, indent=1) + "\n")
            for name, template in self._templates.items():
                template.write(folder / name, values)
            report = _supervised(arguments, folder, LEASH.get() or Leash())
        except (OSError, ValueError) as error:
            raise SimulatorError(f"The run could not be set up: {error}") from error
        if "error" in report:
            shutil.rmtree(folder, ignore_errors=True)
            raise _unstartable(self._arguments[0], report["error"])
        if "status" not in report:
            raise subprocess.CalledProcessError(-signal.SIGTERM, arguments)  # It was interrupted.
        if report["status"]:
            raise _failure(_ending(report["status"]), folder)
        try:
            if self._results is None:
                return printed.last_line(folder / STDOUT)
            return printed.results_file(folder / self._results)
        except (OSError, ValueError) as error:
            source = self._results or "the last line of stdout"
            problem = "it was not written" if isinstance(error, FileNotFoundError) else error
            raise _failure(f"There is no result in {source}: {problem}", folder) from None

    def _new_folder(self) -> Path:
        self._directory.mkdir(parents=True, exist_ok=True)
        numbers = count(len(os.listdir(self._directory)) + 1)
        while True:
            with contextlib.suppress(FileExistsError):
                (folder := self._directory / f"run-{next(numbers):04}").mkdir()
                return folder


def _supervised(arguments: list[str], folder: Path, leash: Leash) -> dict[str, Any]:
    """The supervisor's report. It has a session of its own, so a signal to ours spares it."""
    command, pipe = [sys.executable, "-I", "-S", str(SUPERVISOR), *arguments], subprocess.PIPE
    leash.programs += 1
    try:
        with subprocess.Popen(
            command, cwd=folder, stdin=pipe, stdout=pipe, bufsize=0, start_new_session=True
        ) as supervisor:
            assert supervisor.stdin and supervisor.stdout
            try:
                while supervisor.poll() is None and not leash.taut:
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        supervisor.wait(0.1)
            finally:
                with contextlib.suppress(OSError):
                    supervisor.stdin.write(b"\n")
                report = supervisor.stdout.read()
        return json.loads(report or "{}")
    finally:
        leash.programs -= 1


def _unstartable(program: str, why: str) -> SimulatorError:
    hint = "" if os.path.dirname(program) else f" If it is in this folder, write ./{program}."
    return SimulatorError(
        f"The program {program!r} could not be started: {why or 'it was not found'}.{hint}"
    )


def _ending(status: int) -> str:
    if status > 0:
        return f"It exited with status {status}"
    return f"It was killed by signal {-status} ({signal.strsignal(-status)})"


def _failure(what: str, folder: Path) -> ProgramFailed:
    said = printed.tail(folder / STDERR, 600).strip() if (folder / STDERR).exists() else ""
    return ProgramFailed(f"{what[:300]}, in {folder.name}.{f' {said}' if said else ''}")
