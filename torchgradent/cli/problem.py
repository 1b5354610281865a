"""A campaign's inputs and outputs, from the flags and from its file."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torchgradent as tg
from torchgradent._values import as_number, spelt
from torchgradent.cli.console import say
from torchgradent.cli.flags import Inputs, Output, by_name, outputs_of, settings_of
from torchgradent.space.fields import Choice, Constant, Field, Seed, as_given, levels_of

if TYPE_CHECKING:
    from torchgradent.design.sequential_design import SequentialDesign


class Problem(NamedTuple):
    """A campaign's inputs, seeds, outputs and axes, and the length of each output that a run
    has."""

    inputs: Inputs
    seeds: Sequence[str]
    outputs: dict[str, Output]
    axes: dict[str, str]
    lengths: dict[str, int]

    @classmethod
    def from_flags(cls, args: argparse.Namespace) -> Problem:
        axes = by_name(args.axis or (), "--axis")
        return cls(dict(args.input or ()), args.run_seed or (), outputs_of(args), axes, {})


def open_design(
    args: argparse.Namespace, problem: Problem, checkpoint: Path | None = None, **stored: Any
) -> SequentialDesign:
    """Returns the design that the flags describe, with `stored` settings where they are silent."""
    from torchgradent.cli.calibrate import observed
    from torchgradent.surrogate.door import as_fitted

    inputs, seeds, outputs, axes, _ = problem
    settings = settings_of(args, outputs)
    settings |= {name: value for name, value in stored.items() if settings[name] is None}
    settings |= {
        "bounds": {k: as_given(own) for k, own in inputs.items()} | dict.fromkeys(seeds, Seed()),
        "outputs": list(outputs),
        "axes": axes,
        "log_scale": [k for k, own in {**inputs, **outputs}.items() if getattr(own, "log", False)],
    }
    if args.observe is None:
        if args.sd or args.discrepancy:
            raise ValueError("--sd and --discrepancy are about measurements. Give --observe too.")
        return tg.SequentialDesign(**settings, checkpoint=checkpoint)
    # The measurements are checked before the campaign's file is made.
    trial = tg.SequentialDesign(**settings)
    measurements = observed(args, args.observe, trial)
    with warnings.catch_warnings(action="ignore"):
        trial.observe(**measurements)
    design = tg.SequentialDesign(**settings, checkpoint=checkpoint)
    earlier = as_fitted(design).campaign.settings.observed or {}
    for key in ("sd", "discrepancy"):
        if earlier.get(key) and measurements[key] is None:
            say(f"Warning: --observe replaces the earlier sheet and its --{key}. Give it again.")
    design.observe(**measurements)
    return design


def load_campaign(args: argparse.Namespace, fitted: bool = False) -> SequentialDesign:
    if not (path := args.file).is_file():
        raise ValueError(
            f"There is no campaign file {path}. `torchgradent run` or `tell` makes one."
        )
    design = tg.SequentialDesign.load(path, device=args.device)
    if fitted and not any(run.status == "ok" for run in design.runs):
        raise ValueError(f"No run in {path} has succeeded yet, so there is no emulator.")
    return design


def check_target(args: argparse.Namespace) -> None:
    if not args.to.parent.is_dir():
        raise ValueError(f"The folder {args.to.parent} for --to does not exist.")
    if args.to.exists() and args.file.exists() and args.to.samefile(args.file):
        raise ValueError("--to would overwrite the campaign file. Give it another name.")


def problem_of(args: argparse.Namespace) -> Problem:
    """Returns the problem of the campaign file, with which any flags must agree, or else of
    them."""
    given = Problem.from_flags(args)
    inputs, outputs = given.inputs, given.outputs
    if not args.file.exists():
        if not inputs:
            raise ValueError(f"{args.file} does not exist yet, so give its inputs with --input.")
        return given._replace(outputs=outputs or {"y": Output()})
    from torchgradent.design.access import ledger_of

    design = load_campaign(args)
    record = ledger_of(design).record
    stored, lengths = dict(record.space.inputs), record.lengths
    own_inputs = {name: _respelt(field, inputs.get(name)) for name, field in stored.items()}
    own_outputs = {
        name: Output(name in design.log_scale, outputs.get(name, Output()).curve)
        for name in design.outputs
    }
    problems = [
        f"{name} is {stored.get(name, 'absent')} there, and {inputs.get(name, 'absent')} here"
        for name in ({**stored, **inputs} if inputs else ())
        if _as_text(own_inputs.get(name)) != _as_text(inputs.get(name))
    ]
    if outputs and list(outputs.items()) != list(own_outputs.items()):
        there, here = ([k + ":log" * v.log for k, v in o.items()] for o in (own_outputs, outputs))
        problems.append(f"the outputs are {there} there, and {here} here")
    problems += [
        f"{name} is one number there, and a curve here"
        for name, output in outputs.items()
        if output.curve and lengths.get(name) == 1
    ]
    problems += [
        f"the {what} are {there} there, and {here} here"
        for what, there, here in (
            ("seeds", [*record.space.seeds], given.seeds),
            ("axes", record.outputs.axis_of, given.axes),
        )
        if here and here != there
    ]
    if problems:
        raise ValueError(
            f"{args.file} is for other inputs or outputs: {'; '.join(problems)}. It was left "
            "alone. Leave out --input and --output to go on with it, or name a new file."
        )
    return Problem(own_inputs, record.space.seeds, own_outputs, record.outputs.axis_of, lengths)


def _as_text(field: Field | Constant | None) -> Any:
    return [str(level) for level in levels_of(field)] or field, getattr(field, "costs", None)


def _respelt(stored: Field | Constant, typed: Field | Constant | None) -> Field | Constant:
    """Returns a stored choice or constant, with its numbers spelt as the flags now spell them."""
    old, new = levels_of(stored), levels_of(typed)
    if not old or len(old) != len(new):
        return stored
    levels = [
        spelt(level, str(text)) if level == as_number(text) else level
        for level, text in zip(old, new, strict=True)
    ]
    return stored.spelt_as(levels) if isinstance(stored, Choice) else Constant(levels[0])
