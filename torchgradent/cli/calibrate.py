"""`torchgradent calibrate`: infers unknown inputs from a table of measurements."""

from __future__ import annotations

import argparse
import math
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
    from torchgradent.design.questions.calibrate import describe_calibration, posterior_of, recalled
    from torchgradent.surrogate.door import as_fitted

    if args.to is not None:
        check_target(args)
        if args.to.exists() and args.table.exists() and args.to.samefile(args.table):
            raise ValueError("--to would overwrite the measurements. Give it another name.")
    design, sd = load_campaign(args, fitted=True), by_name(args.sd, "--sd")
    if [*sd] == [""] and len(design.outputs) == 1:
        sd = {design.outputs[0]: sd[""]}
    if unknown := [name for name in sd if name not in design.outputs]:
        raise ValueError(
            f"Expected --sd OUTPUT=SD for some of {list(design.outputs)}, but got {unknown[0]!r}."
        )
    measurements: dict[str, Any] = {
        "observations": _read(args, design, sd),
        "sd": sd,
        "seed": args.seed,
    }
    fitted = as_fitted(design)
    measurements["posterior"] = posterior_of(fitted, measurements)
    fit = recalled(fitted, measurements["posterior"])
    show("\n".join([*describe_calibration(fit, len(measurements["observations"])), ""]))
    if args.to is not None:
        rows = zip(*(values.tolist() for values in fit.samples.values()), strict=True)
        write_atomically(args.to, write_csv([list(fit.samples), *rows]).encode(errors="replace"))
        say_written(args.to)
    _keep(args, design, measurements)


def _read(args: argparse.Namespace, design: SequentialDesign, sd: dict[str, float]) -> list[dict]:
    """Reads the measurements as rows. A missing value is `None`, since JSON cannot hold NaN."""
    from torchgradent.surrogate.door import as_fitted

    inputs = dict(as_fitted(design).space.inputs)
    try:
        present = names_in(args.table, [*inputs, *design.outputs], list(sd))
        table = read_table(args.table, {k: inputs[k] for k in present if k in inputs}, list(sd))
    except ValueError as error:
        raise ValueError(f"{args.table}: {error}") from None
    if missing := [name for name in present if name not in inputs and name not in sd]:
        raise ValueError(f"{args.table} has {missing[0]!r}. Give it an --sd, or take it out.")

    def cleaned(value: Any) -> Any:
        if isinstance(value, list):
            return [*map(cleaned, value)]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    # The other columns' names are kept, so that a misspelt input is not taken for an unknown one.
    others = dict.fromkeys(table.others)
    return [others | {name: cleaned(value) for name, value in row.items()} for row in table.rows]


def _keep(args: argparse.Namespace, design: SequentialDesign, measurements: dict[str, Any]) -> None:
    from torchgradent.design.access import ledger_of

    try:
        with turn_at(args.file):
            ledger = ledger_of(tg.SequentialDesign(design.inputs, checkpoint=args.file))
            ledger.keep_measurements(measurements)
            del ledger  # It holds the lock on the file.
    except (OSError, RuntimeError) as error:
        say(f"Warning: the measurements are not kept for `status` and `report`. {error}")
