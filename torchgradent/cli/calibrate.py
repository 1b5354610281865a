"""`torchgradent calibrate`: infers unknown inputs from a table of measurements."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchgradent as tg
from torchgradent.cli.console import say, say_written, show
from torchgradent.cli.flags import by_name
from torchgradent.cli.problem import check_target, load_campaign
from torchgradent.storage.files import turn_at, write_atomically
from torchgradent.tables.spreadsheet import names_in, read_table, write_csv

if TYPE_CHECKING:
    from torchgradent.design.sequential_design import SequentialDesign


def calibrate(args: argparse.Namespace) -> None:
    from torchgradent.analysis.observations import Observations
    from torchgradent.design.questions.calibrate import describe_calibration, posterior_of
    from torchgradent.surrogate.door import as_fitted

    if args.to is not None:
        check_target(args)
        if args.table and args.to.exists() and args.table.exists() and args.to.samefile(args.table):
            raise ValueError("--to would overwrite the measurements. Give it another name.")
    design = load_campaign(args, fitted=True)
    fitted = as_fitted(design)
    if args.table is not None:
        given = observed(args, args.table, design)
    elif (stored := fitted.campaign.settings.observed) is not None:
        given = stored | {k: v for k, v in _errors(args, design).items() if v is not None}
    else:
        raise ValueError(f"Expected a table of measurements, since {args.file} observes none.")
    with warnings.catch_warnings(action="ignore"):  # The calibration gives them.
        measurements = Observations.parse(fitted.record, **given).arguments | {"seed": args.seed}
    measurements["posterior"] = posterior = posterior_of(fitted, dict(measurements))
    show("\n".join([*describe_calibration(fitted, measurements, posterior), ""]))
    if args.to is not None:
        codes = posterior["codes"]
        rows = zip(*(map(fitted.fields[k].value, own) for k, own in codes.items()), strict=True)
        write_atomically(args.to, write_csv([list(codes), *rows]).encode(errors="replace"))
        say_written(args.to)
    if args.table is not None:
        _keep(args, design, measurements)


def observed(args: argparse.Namespace, path: Path, design: SequentialDesign) -> dict[str, Any]:
    """Returns the arguments of `observe` that a table and the flags give."""
    errors = _errors(args, design)
    try:
        rows = _read(path, design, list(errors["sd"]) if isinstance(errors["sd"], dict) else [])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return {"observations": rows} | errors


def _errors(args: argparse.Namespace, design: SequentialDesign) -> dict[str, Any]:
    """Returns `sd` and `discrepancy`. Each is one number, or one for each of some outputs."""
    found = {}
    for key in ("sd", "discrepancy"):
        given = by_name(getattr(args, key) or (), f"--{key}")
        found[key] = given[""] if [*given] == [""] else given or None
        if [*given] != [""] and (unknown := [name for name in given if name not in design.outputs]):
            raise ValueError(
                f"Expected --{key} OUTPUT=NUMBER for some of {list(design.outputs)}, but got "
                f"{unknown[0]!r}."
            )
    return found


def _read(path: Path, design: SequentialDesign, required: list[str]) -> list[dict[str, Any]]:
    """Reads the measurements as rows. The header is the row that names some output."""
    from torchgradent.surrogate.door import as_fitted

    record, errors, present = as_fitted(design).record, [], None
    inputs, outputs = dict(record.space.inputs), record.outputs
    every = [*inputs, *outputs.names, *outputs.axis_names]
    for names in [required] if required else ([name] for name in outputs.names):
        try:
            present = names_in(path, every, names)
            break
        except ValueError as error:
            errors.append(error)
    if present is None:
        raise errors[0]
    known = {k: inputs[k] for k in present if k in inputs}
    table = read_table(path, known, [name for name in present if name not in known], unread=every)
    # The other columns' names are kept, so that a misspelt input is not taken for an unknown one.
    return [dict.fromkeys(table.others) | row for row in table.rows]


def _keep(args: argparse.Namespace, design: SequentialDesign, measurements: dict[str, Any]) -> None:
    from torchgradent.design.access import ledger_of

    try:
        with turn_at(args.file):
            ledger = ledger_of(tg.SequentialDesign(design.inputs, checkpoint=args.file))
            ledger.keep_measurements(measurements)
            del ledger  # It holds the lock on the file.
    except (OSError, RuntimeError) as error:
        say(f"Warning: the measurements are not kept for `status` and `report`. {error}")
