"""The commands and their flags."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

from torchgradent._limits import MAX_INPUTS
from torchgradent._values import Level, as_number, installed_version, lookalike, spelt
from torchgradent._warn import warn
from torchgradent.space.distributions import Distribution, family_names
from torchgradent.space.fields import (
    Choice,
    Constant,
    Count,
    Fidelity,
    Field,
    Real,
    uncertain,
)
from torchgradent.tables.names import name_key

Inputs = Mapping[str, Field | Constant]
FORMS = (
    "NAME=LOWER:UPPER[:int][:log], NAME=DISTRIBUTION:PARAMETER:...[:log], NAME=LEVEL,LEVEL,... or "
    "NAME=CONSTANT"
)


class Output(NamedTuple):
    """How an output is declared."""

    log: bool = False
    curve: bool = False


def _input(text: str) -> tuple[str, Field | Constant]:
    name, _, spec = text.rpartition("=")
    try:
        if not name_key(name) or not spec.strip():
            raise ValueError(f"expected {FORMS}")
        return name.strip(), _field(spec)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{str(error).rstrip('.')}, in {text!r}") from None


def _fidelity(text: str) -> tuple[str, Fidelity]:
    name, _, spec = text.rpartition("=")
    pairs = [word.rpartition(":") for word in spec.split(",")]
    words = [word.strip() for word, _, _ in pairs]
    try:
        if not name_key(name) or not all(words) or len({*words}) < len(words):
            raise ValueError("expected NAME=LEVEL:COST,LEVEL:COST,..., with different levels")
        costs = [as_number(cost) for *_, cost in pairs]
        return name.strip(), Fidelity(dict(zip(_as_typed(words), costs, strict=True)))
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{str(error).rstrip('.')}, in {text!r}") from None


def _distribution(spec: str) -> Field | None:
    """Parses a SciPy distribution, such as `gumbel_r:10:2`.

    It returns `None` for anything else, such as `host:80`, which is a constant.
    """
    name, *words = (word.strip() for word in spec.removesuffix(":log").split(":"))
    if not (name.isidentifier() and words) or "," in spec:
        return None
    if name in family_names():
        field = uncertain(Distribution.named(name, words), spec.endswith(":log"))
        if field.log and field.lower <= 0:
            raise ValueError("expected a distribution of positive numbers, on a log scale")
        return field
    close = lookalike(name, family_names())
    if close and not any(math.isnan(as_number(word)) for word in words):
        warn(f"{spec!r} is taken as a constant. For SciPy's distribution, write {close!r}.")
    return None


def _field(spec: str) -> Field | Constant:
    if field := _distribution(spec):
        return field
    if ":" not in spec or not _starts_as_a_number(spec):
        words = [word.strip() for word in spec.split(",")]
        levels = _as_typed(words)
        if not all(words) or (
            len(words) == 1 and isinstance(_level(words[0]), str) and _starts_as_a_number(spec)
        ):
            raise ValueError(f"expected {FORMS}")
        return Choice(levels) if len(levels) > 1 else Constant(levels[0])
    lower, upper, *flags = spec.split(":")
    try:
        limits, log = (float(lower), float(upper)), "log" in flags
    except ValueError:
        raise ValueError(f"expected {FORMS}") from None
    if sorted(flags) not in ([], ["int"], ["log"], ["int", "log"]):
        raise ValueError(f"expected {FORMS}")
    if not (0 if log else -math.inf) < limits[0] < limits[1] < math.inf:
        raise ValueError(f"expected {'0 < LOWER < UPPER' if log else 'finite LOWER < UPPER'}")
    if "int" in flags and not all(limit.is_integer() for limit in limits):
        raise ValueError("expected whole numbers for LOWER and UPPER")
    return (Count if "int" in flags else Real)(*limits, log)


def _starts_as_a_number(spec: str) -> bool:
    """Detects a mistyped range, such as `290-340`, which must not pass as a constant or choice."""
    return spec.lstrip(" +-.").lower().startswith((*"0123456789:", "inf:", "nan:"))


def _as_typed(words: Sequence[str]) -> list[Level]:
    """Parses categories so that they reach the program exactly as they were typed.

    They all stay text if one is a code such as `0012`, or if two would be the same number.
    """
    levels = list(map(_level, words))
    if any(re.fullmatch(r"0\d+", word) for word in words) or len(set(levels)) < len(set(words)):
        return list(words)
    return list(map(spelt, levels, words))


def _level(word: str) -> int | float | str:
    for kind in (int, float):
        try:
            if math.isfinite(value := kind(word)) and "_" not in word:
                return value
        except ValueError:
            continue
    return word


def _positive(text: str) -> float:
    if isinstance(value := _level(text), str) or value <= 0:
        raise argparse.ArgumentTypeError(f"expected a positive number, but got {text!r}")
    return value


def _budget(text: str) -> float:
    if isinstance(value := _level(text), str):
        raise argparse.ArgumentTypeError(f"expected a number, but got {text!r}")
    return value


def _limit(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    if isinstance(value := _level(number), str):
        raise argparse.ArgumentTypeError(f"expected NUMBER or OUTPUT=NUMBER, but got {text!r}")
    return name.strip(), value


def _spread(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    if isinstance(value := _level(number), str) or value <= 0:
        raise argparse.ArgumentTypeError(f"expected NAME=SD, which is positive, but got {text!r}")
    return name.strip(), value


def _aim(sign: int, text: str) -> tuple[int, str]:
    return sign, text


def _correlation(text: str) -> tuple[tuple[str, ...], float]:
    names, _, number = text.rpartition("=")
    pair = tuple(name.strip() for name in names.split(","))
    if len(pair) != 2 or isinstance(value := _level(number), str):
        raise argparse.ArgumentTypeError(f"expected INPUT,INPUT=NUMBER, but got {text!r}")
    return pair, value


def _extractor(text: str) -> tuple[str, str]:
    name, _, pattern = text.partition("=")
    if not name.strip() or not pattern:
        raise argparse.ArgumentTypeError(f"expected OUTPUT=REGEX, but got {text!r}")
    return name.strip(), pattern


def _rule(text: str) -> tuple[str, str]:
    name, _, rule = text.rpartition("=")
    if not name.strip():
        raise argparse.ArgumentTypeError(f"expected OUTPUT=RULE, such as F=max, but got {text!r}")
    return name.strip(), rule.strip()


def _axis(text: str) -> tuple[str, str]:
    name, _, axis = (part.strip() for part in text.partition("="))
    if not name or not axis:
        raise argparse.ArgumentTypeError(f"expected CURVE=AXIS, such as F=u, but got {text!r}")
    return name, axis


def _add_measurement_errors(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--sd",
        type=_spread,
        action="append",
        metavar="[OUTPUT=]SD",
        help="the error of an output's measurements (default: it is learned from them)",
    )
    command.add_argument(
        "--discrepancy",
        type=_limit,
        action="append",
        metavar="[OUTPUT=]SHARE",
        help="how wrong the solver may be, smoothly, as a share of its value, such as 0.05",
    )


def _describe_problem(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--input",
        type=_input,
        action="append",
        metavar="NAME=LOWER:UPPER[:log]",
        help=f"an input, as {FORMS}; give one for each",
    )
    add(
        "--fidelity",
        type=_fidelity,
        action="append",
        dest="input",
        metavar="NAME=LEVEL:COST,...",
        help="an input that chooses between solvers of these costs; the most expensive is the high "
        "fidelity",
    )
    add(
        "--output",
        action="append",
        metavar="NAME[:log][:curve]",
        help="an output; give one for each. In a table, a curve is NAME[0], NAME[1], ...",
    )
    add(
        "--axis",
        type=_axis,
        action="append",
        metavar="CURVE=AXIS",
        help="the axis of a curve whose places differ from run to run; each run gives both",
    )
    add(
        "--run-seed",
        action="append",
        metavar="NAME",
        help="an input that is a new whole number in each run, for a stochastic solver",
    )
    add("--noisy", action="store_true", default=None, help="runs at the same point differ")
    add(
        "--level",
        type=_limit,
        action="append",
        metavar="[OUTPUT=]NUMBER",
        help="spend the runs on finding where an output crosses this limit, or if inputs have "
        "distributions, on the probability of that",
    )
    for flag, sign, end in (("--maximize", 1, "greatest"), ("--minimize", -1, "least")):
        add(
            flag,
            type=partial(_aim, sign),
            action="append",
            dest="objectives",
            metavar="FORMULA",
            help=f"spend the runs on the {end} value of an output or a formula; two to four of "
            "--maximize and --minimize give a Pareto front",
        )
    add(
        "--constraint",
        action="append",
        metavar="'FORMULA<=NUMBER'",
        help="what the best setting must meet, with <= or >=; quote it. With distributions and no "
        "objective, spend the runs on the probability that any is broken",
    )
    add(
        "--reliability",
        type=_positive,
        metavar="PROBABILITY",
        help="how often the best setting must meet them all (default: 0.95)",
    )
    add(
        "--correlation",
        type=_correlation,
        action="append",
        metavar="INPUT,INPUT=NUMBER",
        help="of the normal scores of two inputs that have distributions",
    )
    add(
        "--tolerance",
        type=_spread,
        action="append",
        metavar="INPUT=SD",
        help="the error with which an input can be set; the best setting is safe under it",
    )
    add(
        "--observe",
        type=Path,
        metavar="TABLE",
        help="spend the runs on the inputs behind these measurements: text or .xlsx",
    )
    _add_measurement_errors(command)
    add("--seed", type=int, help="keep it the same through a campaign (default: 0)")
    add("--o", dest="output", action="append", help=argparse.SUPPRESS)


def _add_failure_codes(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--as-failed",
        type=_limit,
        action="append",
        metavar="[OUTPUT=]NUMBER",
        help="a value in the table, such as -1, that stands for a failure",
    )
    # These abbreviations were unique in an earlier release.
    command.add_argument(
        "--a", dest="as_failed", type=_limit, action="append", help=argparse.SUPPRESS
    )
    command.add_argument("--s", dest="seed", type=int, help=argparse.SUPPRESS)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        "torchgradent", description="Emulate a simulator that has a cliff, and choose its runs."
    )
    top.add_argument("--version", action="version", version=f"%(prog)s {installed_version()}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, **texts: Any) -> argparse.ArgumentParser:
        about = f"{purpose[0].upper()}{purpose[1:]}."
        sub = commands.add_parser(name, help=purpose, description=about, **texts)
        table = "the campaign file, or a table of the runs so far: text or .xlsx"
        sub.add_argument(
            "file", type=Path, help=table if name == "suggest" else "the campaign file"
        )
        if name not in ("runs", "remove"):  # These fit nothing.
            sub.add_argument("--device", help="where the model is fitted, as cuda (default: cpu)")
        sub.set_defaults(device=None)
        return sub

    run = command(
        "run",
        "run a program until a budget is spent, going on from the file if it exists",
        usage="%(prog)s file --input ... --output ... --budget N [options] -- PROGRAM ...",
        epilog="{NAME} in an argument or a template stands for an input, and {NAME:10.3e} formats "
        "it. Each output is found by its name: under a header, as `Cd = 0.31` or `0.31 Cd`, or in "
        "JSON. A last line of bare numbers is taken in the order of the outputs.",
    )
    _describe_problem(run)
    add = run.add_argument
    add(
        "--budget",
        type=_budget,
        help="runs in all, with those already made; with --fidelity, their cost in "
        "high-fidelity runs",
    )
    add("--dry-run", action="store_true", help="make one run, show each step, and store nothing")
    add("--workers", type=int, default=1, help="runs at a time (default: 1)")
    add("--timeout", type=_positive, metavar="SECONDS", help="kill and fail a run after this long")
    add("--target-error", type=_positive, metavar="SHARE", help="stop at this share of the range")
    add(
        "--directory", type=Path, help="for the runs' folders (default: FILE-runs, beside the file)"
    )
    add("--template", type=Path, action="append", help="a file or folder to fill in for each run")
    add("--results", metavar="NAME", help="the file that the program writes its result to")
    add("--stdin", metavar="FILE", help="a template to give the program as its standard input")
    add(
        "--extract",
        type=_extractor,
        action="append",
        metavar="OUTPUT=REGEX",
        help="where an output is: the group in the last match",
    )
    add("--fail-on", action="append", metavar="REGEX", help="fail a run that prints this")
    add(
        "--take",
        type=_rule,
        action="append",
        metavar="OUTPUT=RULE",
        help="which of an output's values to take: first, last (the default), min, max or mean",
    )
    add(
        "--retry-on",
        action="append",
        metavar="REGEX",
        help="make a run again, after a wait, if it prints this and has no result",
    )
    # These abbreviations were unique in an earlier release.
    add("--ta", dest="target_error", type=_positive, help=argparse.SUPPRESS)
    add("--di", dest="directory", type=Path, help=argparse.SUPPRESS)
    add("--r", "--re", dest="results", help=argparse.SUPPRESS)
    add("--c", "--co", dest="constraint", action="append", help=argparse.SUPPRESS)

    tell = command("tell", "add a table of finished runs, making the file if it does not exist")
    tell.add_argument("table", type=Path, help="the runs, one to a row: text or .xlsx")
    _describe_problem(tell)
    _add_failure_codes(tell)
    tell.add_argument(
        "--replace", action="store_true", help="let rows take the place of runs at the same inputs"
    )
    tell.add_argument("--c", "--co", dest="constraint", action="append", help=argparse.SUPPRESS)
    command("runs", "print the runs as CSV, with their indices")
    add = command("remove", "take runs out of the record, whatever their status").add_argument
    add("indices", type=int, nargs="+", metavar="INDEX", help="as `torchgradent runs` shows it")

    command("status", "say how a campaign stands, even while it runs")
    add = command("predict", "print the emulator's predictions as CSV").add_argument
    add("--at", type=Path, required=True, metavar="TABLE", help="the points: text or .xlsx")
    calibrate = command(
        "calibrate",
        "find the inputs behind some measurements",
        epilog="The inputs that the table lacks are the unknown ones. The measurements are kept in "
        "the campaign file, for `status` and `report`. They do not steer the runs: --observe does.",
    )
    _add_measurement_errors(calibrate)
    add = calibrate.add_argument
    add(
        "table",
        type=Path,
        nargs="?",
        help="the known inputs and the measured outputs: text or .xlsx (default: those observed)",
    )
    add("--to", type=Path, metavar="FILE.csv", help="write draws from the posterior")
    add("--seed", type=int, default=0, help="of the sampler (default: 0)")
    add = command("report", "write a report, as one HTML file").add_argument
    add("--to", "--t", type=Path, required=True, metavar="FILE.html")
    add("--title", help="its heading (default: the name of the file)")
    add("--sliders", action="store_true", help="let the reader move the inputs; this takes longer")
    add = command("export", "write the emulator as ONNX, C, Fortran or an FMU").add_argument
    add("--to", type=Path, required=True, metavar="FILE", help="as .onnx, .c, .f90 or .fmu")

    suggest = command(
        "suggest",
        "print the next runs as CSV, given a campaign file or a table of the runs so far",
        epilog="A campaign file keeps the runs as pending, until they are told or removed. A .json "
        "file that does not exist is made. A table is never changed. In one, a row whose output "
        "cells are empty is a pending run, and nan, NA, failed or a spreadsheet error is a failed "
        "output. A table with only a header gives a starting design.",
    )
    _describe_problem(suggest)
    _add_failure_codes(suggest)
    add = suggest.add_argument
    add(
        "--count", type=int, help="runs to suggest (default: the rest of the starting design, or 1)"
    )
    add("--plot", type=Path, metavar="FILE", help="save the map of the sharp region")
    return top


def outputs_of(args: argparse.Namespace) -> dict[str, Output]:
    """Returns the outputs by name, after checking the names and the number of inputs."""
    inputs, outputs = args.input or [], list(map(_output, args.output or []))
    names = [*(name for name, _ in (*inputs, *outputs)), *(args.run_seed or ())]
    if len({*map(name_key, names)}) < len(names):
        raise ValueError(
            f"Expected a different name for each input and output, but got {names}. Tables are "
            "read without regard to case."
        )
    if inputs and not 1 <= (d := sum(not isinstance(f, Constant) for _, f in inputs)) <= MAX_INPUTS:
        raise ValueError(
            f"Expected at least 1 and at most {MAX_INPUTS} inputs that vary, but got {d}."
        )
    return dict(outputs)


def _output(text: str) -> tuple[str, Output]:
    name = re.sub(r"(:log|:curve)+$", "", text)
    return name, Output(":log" in text[len(name) :], ":curve" in text[len(name) :])


def settings_of(args: argparse.Namespace, outputs: Mapping[str, Output]) -> dict[str, Any]:
    """Returns the keywords of `SequentialDesign` that the flags give, other than the problem's."""
    return {
        "seed": args.seed,
        "device": args.device,
        "noisy": args.noisy,
        "level": args.level and _levels(args.level, list(outputs)),
        "objective": args.objectives and _objective(args.objectives, outputs),
        "outcome_constraints": args.constraint,
        "tolerances": args.tolerance and by_name(args.tolerance, "--tolerance"),
        "reliability": args.reliability,
        "correlations": args.correlation and by_name(args.correlation, "--correlation"),
    }


def by_name(pairs: Sequence[tuple[Any, Any]], flag: str) -> dict[Any, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError(f"Expected at most one {flag} for each input, output or pair.")
    return found


def _objective(given: Sequence[tuple[int, str]], outputs: Mapping[str, Output]) -> str:
    """Joins the objectives, in the order of their flags."""

    def negated(text: str) -> str:
        if text in outputs or text.isidentifier():
            return f"-{text}"
        depths = list(accumulate((c == "(") - (c == ")") for c in text))
        if min(depths, default=0) < 0 or (",", 0) in zip(text, depths, strict=True):
            raise ValueError(f"Expected one whole formula for each --minimize, but got {text!r}.")
        return f"-({text})"

    return ", ".join(text if sign > 0 else negated(text.strip()) for sign, text in given)


def _levels(given: Sequence[tuple[str, float]], outputs: Sequence[str]) -> dict[str, float]:
    levels = {name or (outputs[0] if len(outputs) == 1 else ""): value for name, value in given}
    if len(levels) < len(given) or levels.keys() - outputs:
        raise ValueError(f"Expected --level OUTPUT=NUMBER, at most once for each of {outputs}.")
    return levels
