"""A campaign's inputs and outputs, from the flags and from its file."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torchgradent as tg
from torchgradent._values import Level, as_number, spelt
from torchgradent.cli.flags import Inputs, Output, outputs_of
from torchgradent.space.fields import Choice, Constant, Field

if TYPE_CHECKING:
    from torchgradent.design.sequential_design import SequentialDesign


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


def problem_of(args: argparse.Namespace) -> tuple[Inputs, dict[str, Output], dict[str, int]]:
    """Returns the inputs, the outputs, and the length of each output that some run has.

    They come from the campaign file if it exists, and any flags must then agree with it. Otherwise
    they come from the flags.
    """
    inputs, outputs = dict(args.input or ()), outputs_of(args)
    if not args.file.exists():
        if not inputs:
            raise ValueError(f"{args.file} does not exist yet, so give its inputs with --input.")
        return inputs, outputs or {"y": Output()}, {}
    from torchgradent.design.access import ledger_of

    design = load_campaign(args)
    stored, lengths = dict(ledger_of(design).record.space.inputs), ledger_of(design).record.lengths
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
    if problems:
        raise ValueError(
            f"{args.file} is for other inputs or outputs: {'; '.join(problems)}. It was left "
            "alone. Leave out --input and --output to go on with it, or name a new file."
        )
    return own_inputs, own_outputs, lengths


def _levels(field: Field | Constant | None) -> Sequence[Level]:
    if isinstance(field, Choice):
        return field.levels
    return [field.value] if isinstance(field, Constant) else []


def _as_text(field: Field | Constant | None) -> Any:
    return [str(level) for level in _levels(field)] or field, getattr(field, "costs", None)


def _respelt(stored: Field | Constant, typed: Field | Constant | None) -> Field | Constant:
    """Returns a stored choice or constant, with its numbers spelt as the flags now spell them."""
    old, new = _levels(stored), _levels(typed)
    if not old or len(old) != len(new):
        return stored
    levels = [
        spelt(level, str(text)) if level == as_number(text) else level
        for level, text in zip(old, new, strict=True)
    ]
    return stored.spelt_as(levels) if isinstance(stored, Choice) else Constant(levels[0])
