"""A simulator that is another program."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

from torchgradent._values import lookalike, plain
from torchgradent._warn import warn
from torchgradent.reading.result import Wanted
from torchgradent.reading.taking import RULES
from torchgradent.running import paths
from torchgradent.running.calls import SimulatorError
from torchgradent.running.case import ROOT, Case, Templates, inside, named_templates
from torchgradent.running.program import INPUTS, OWN_FILES, Program, unstartable
from torchgradent.storage.files import PathLike

Pattern = str | re.Pattern[str]


class Command:
    """A simulator that runs a program, with no shell, in a new folder. Call it with inputs by name.

    Each run has its own folder, which keeps `inputs.json`, `stdout.txt` and `stderr.txt`.

    A campaign finds each output by its name: under a header, as `Cd = 0.31` or `0.31 Cd`, or in
    JSON. A last line of bare numbers is taken in the order of the outputs. Whenever a run ends, by
    a campaign's `timeout` or an interrupt too, so does every process that it started.

    Args:
        arguments: The program and its arguments, in which `{name}` or `{name:10.3e}` stands for
            an input. The program, a script, and any path that starts with `./` or `../` and
            exists, are found from the present folder. Other paths are within the run's.
        directory: Where the runs' folders go.
        templates: Files or folders that each run gets a copy of, with `{name}` filled in, under
            their own names or as `{name of the copy: path}`. The contents of `"."`, or of a folder
            that alone holds the program, go straight into the run's folder. They are read now.
        results: A file that the program writes in its folder, to read in place of stdout.
        stdin: A template to give the program as its standard input.
        extract: A regular expression for each of some outputs, whose one group is the number. The
            last match counts. Names that are not outputs are recorded.
        curves: The outputs that take a whole column, or every match, and not only the last.
        fail_on: A regular expression, or several. If one is found in stdout, stderr or `results`,
            the run has failed, whatever its exit status, and that line is the reason.
        take: For an output that has several values, in a column or in several matches, which to
            take: `"first"`, `"last"`, `"min"`, `"max"` or `"mean"`. A campaign stores it.
        retry_on: A regular expression, or several, for a fault that passes, such as a licence
            server's. If one is found in the same files and the run has no whole result, the run is
            made again, after 1, 4, 15 and 60 seconds. If the fault stays, the campaign stops, and
            the run is still pending.

    Raises:
        ValueError: If an argument is malformed, or a path leads out of the run's folder.
        FileNotFoundError: If a template does not exist.

    Example:
        >>> solver = tg.Command(["echo", "lift = {angle:.2f}"])
        >>> solver(angle=0.314)
        {'lift': 0.31}
    """

    def __init__(
        self,
        arguments: Sequence[PathLike | float],
        directory: PathLike = "runs",
        *,
        templates: Templates = (),
        results: PathLike | None = None,
        stdin: PathLike | None = None,
        extract: Mapping[str, Pattern] | None = None,
        curves: Iterable[str] = (),
        fail_on: Pattern | Iterable[Pattern] | None = None,
        take: Mapping[str, str] | None = None,
        retry_on: Pattern | Iterable[Pattern] | None = None,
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
        words = [os.fspath(a) if isinstance(a, os.PathLike) else str(a) for a in arguments]
        runs = Path(directory).absolute()
        results_file = None if results is None else inside(results, "results")
        if results_file == ROOT:
            raise ValueError(f"Expected `results` to name a file, but got {results!r}.")
        written = [*map(PurePath, OWN_FILES), *filter(None, [results_file])]
        case = _case(named_templates(templates), words[0], runs, written)
        deck = None if stdin is None else _deck(Path(stdin), case, runs)
        words, starts, hint = _resolve_paths(words, case, runs, written, results is not None)
        curves = (curves,) if isinstance(curves, str) else tuple(curves)
        self._program = Program(
            arguments=words,
            starts=starts,
            directory=runs,
            case=case,
            stdin=deck,
            results=results_file,
            extract=_extractors({} if extract is None else extract),
            curves=curves,
            fail_on=_patterns(fail_on, "fail_on"),
            hint=hint,
            take=_rules({} if take is None else take, curves),
            retry_on=_patterns(retry_on, "retry_on"),
        )

    def __repr__(self) -> str:
        return f"Command({self._program.arguments!r})"

    def check(self, inputs: Collection[str], here: bool = True) -> None:
        """Test the command without a run. It warns of an input that has no placeholder.

        Args:
            inputs: The names of the inputs that vary.
            here: Whether the program is to run on this machine, and so must be found on it.

        Raises:
            RuntimeError: If a placeholder is misspelt, or the program cannot be started.
        """
        program = self._program
        texts = list(program.texts())
        used = program.places(inputs)
        braced = r"(?<!\$)\{(?:\{ *)?(\w+)(?: *\}|:[\d.]+\w?\})"
        others = {name for text in texts for name in re.findall(braced, text)} - {*inputs}
        unused = [name for name in inputs if name not in used]
        for name in unused:
            if other := lookalike(name, others):
                raise SimulatorError(
                    f"The command has {{{other}}}, but the input is named {name!r}. Write "
                    f"{{{name}}}. Nothing was run."
                )
        first = program.arguments[0]
        if here and "{" not in first and PurePath(first) not in program.case:
            path = os.path.join(program.starts[0], first)
            if shutil.which(path) is None:
                raise unstartable(first, "it is not executable" if os.path.isfile(path) else "")
        if unused and not any(INPUTS in text for text in texts):
            warn(
                f"No argument or template has a place, such as {{{unused[0]}}}, for the inputs "
                f"{unused}. The program gets them only in the file {INPUTS}."
            )

    def __call__(self, /, **inputs: Any) -> Any:
        """Make one run.

        Args:
            inputs: A value for each `{name}`.

        Returns:
            The program's JSON; or the number or list of numbers in its last row, which a header's
            names index too; or else a dict of the values that it names.

        Raises:
            RuntimeError: If the run fails, cannot be made, or has a result that is in doubt.
        """
        reading = self._program.run(plain(inputs), Wanted())
        if reading.problem:
            raise SimulatorError(reading.problem)
        return reading.value


def program_of(command: Command) -> Program:
    return command._program


def _case(
    templates: list[tuple[PurePath, Path]], program: str, runs: Path, written: list[PurePath]
) -> Case:
    """Builds the case from the templates, leaving out the `written` files, which a run writes."""
    if os.path.dirname(program) and not os.path.exists(program):
        holders = [i for i, (_, source) in enumerate(templates) if (source / program).is_file()]
        is_placed = any(PurePath(program).is_relative_to(name) for name, _ in templates)
        if len(holders) == 1 and not is_placed:
            templates[holders[0]] = ROOT, templates[holders[0]][1]
    case = Case()
    for name, source in templates:
        if name in written:
            raise ValueError(f"Each run writes {name} itself, so no template can have that name.")
        case.add(name, source, runs)
    for name in written:  # One that an earlier run left in the case would pass for a result.
        case.files.pop(name, None)
        case.links.pop(name, None)
    return case


def _deck(stdin: Path, case: Case, runs: Path) -> PurePath:
    """Returns the path of `stdin` in a run's folder, and adds it to the case if it is not there."""
    if PurePath(stdin) in case.files or PurePath(stdin) in case.links:
        return PurePath(stdin)
    if not stdin.is_file():
        raise FileNotFoundError(
            f"`stdin` is {str(stdin)!r}, which is neither among the templates nor a file here."
        )
    if stdin.resolve() not in case.copies:
        case.add(PurePath(stdin.name), stdin, runs)
    return case.copies[stdin.resolve()]


def _resolve_paths(
    words: list[str], case: Case, runs: Path, written: list[PurePath], has_results: bool
) -> tuple[list[str], list[str], str]:
    """Resolves the paths among a command's arguments.

    Returns the arguments, the folder that each is relative to, and a hint to go with any failure.
    """
    arguments = []
    starts = []
    hint = ""
    for i, word in enumerate(words):
        word = paths.in_the_case(word, i == 0, case)
        own = {*case.files, *case.folders, *case.links, *written}
        own |= {folder for name in written for folder in name.parents}
        is_the_users = paths.is_the_users(word, i == 0, own)
        is_script = is_the_users and os.path.isfile(word) and (case.files or has_results)
        if is_script and paths.goes_to_its_own_folder(Path(word)):
            case.add(PurePath(Path(word).name), Path(word), runs)
            word = os.path.join(".", Path(word).name)
            is_the_users = False
            hint = (
                f"{word} changes to its own folder, so each run has a copy of it, with only the "
                "templates beside it. If it needs more, make its whole folder the template."
            )
        arguments.append(word)
        starts.append(str(Path.cwd()) if is_the_users else "")
    return arguments, starts, hint


def _extractors(extract: Any) -> dict[str, re.Pattern[str]]:
    if not isinstance(extract, Mapping) or not all(isinstance(name, str) for name in extract):
        raise ValueError(f"Expected `extract` as {{output: pattern}}, but got {extract!r:.80}.")
    patterns = {name: _compiled(pattern, "extract") for name, pattern in extract.items()}
    for name, pattern in patterns.items():
        if pattern.groups > 1:
            raise ValueError(
                f"Expected one group, the number, in the pattern for {name!r}, but it has "
                f"{pattern.groups}. Write the others as (?:...)."
            )
    return patterns


def _rules(take: Any, curves: Collection[str]) -> tuple[tuple[str, str], ...]:
    if not isinstance(take, Mapping) or not all(
        isinstance(name, str) and isinstance(rule, str) and rule in RULES
        for name, rule in take.items()
    ):
        raise ValueError(
            f"Expected `take` as {{output: one of {list(RULES)}}}, but got {take!r:.80}."
        )
    if both := [name for name in take if name in curves]:
        raise ValueError(f"{both[0]!r} is in both `take` and `curves`. Leave it out of one.")
    return tuple(take.items())


def _patterns(given: Any, argument: str) -> tuple[re.Pattern[str], ...]:
    is_one = not isinstance(given, Iterable | None) or isinstance(given, str)
    return tuple(_compiled(pattern, argument) for pattern in ([given] if is_one else given or ()))


def _compiled(pattern: Any, argument: str) -> re.Pattern[str]:
    """Compiles and checks a pattern, in which `^` and `$` match the ends of a line."""
    try:
        if isinstance(pattern, re.Pattern):
            compiled = re.compile(pattern.pattern, pattern.flags | re.MULTILINE)
        else:
            compiled = re.compile(pattern, re.MULTILINE)
        matches_nothing = compiled.search("")
    except (re.error, TypeError) as error:
        raise ValueError(
            f"Expected a regular expression in `{argument}`, but got {pattern!r:.80}: {error}."
        ) from None
    if matches_nothing:
        raise ValueError(
            f"The pattern {compiled.pattern!r} in `{argument}` matches empty text, and so any "
            "output. Make it ask for at least one character."
        )
    return compiled
