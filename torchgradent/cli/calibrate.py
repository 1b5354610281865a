"""`torchgradent calibrate`: the inputs behind a table of measurements."""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torchgradent as tg
from torchgradent._warn import UnusedColumnsWarning
from torchgradent.cli.console import say, say_written, show
from torchgradent.cli.flags import by_name
from torchgradent.cli.problem import check_target, load_campaign
from torchgradent.storage.files import turn_at, write_atomically
from torchgradent.tables.spreadsheet import names_in, read_table, write_csv

if TYPE_CHECKING:
    from torchgradent.design.sequential_design import SequentialDesign
    from torchgradent.posteriors.estimates import Calibration


def calibrate(args: argparse.Namespace) -> None:
    if args.to is not None:
        check_target(args)
        if args.to.exists() and args.table.exists() and args.to.samefile(args.table):
            raise ValueError("--to would overwrite the measurements. Give it another name.")
    design, sd = load_campaign(args.file, fitted=True), by_name(args.sd, "--sd")
    if [*sd] == [""] and len(design.outputs) == 1:
        sd = {design.outputs[0]: sd[""]}
    if unknown := [name for name in sd if name not in design.outputs]:
        raise ValueError(
            f"Expected --sd OUTPUT=SD for some of {list(design.outputs)}, but got {unknown[0]!r}."
        )
    measurements = {"observations": _read(args, design, sd), "sd": sd, "seed": args.seed}
    fit = tg.analysis.calibrate(design, **measurements)
    show("\n".join([*_lines(fit, measurements), ""]))
    if args.to is not None:
        rows = zip(*(values.tolist() for values in fit.samples.values()), strict=True)
        write_atomically(args.to, write_csv([list(fit.samples), *rows]).encode(errors="replace"))
        say_written(args.to)
    _keep(args, design, measurements)


def _read(args: argparse.Namespace, design: SequentialDesign, sd: dict[str, float]) -> list[dict]:
    """With `None` for a value that was not measured, which JSON can hold."""
    from torchgradent.design.views import space_of, truth_of

    inputs = dict(space_of(truth_of(design)).inputs)
    try:
        present = names_in(args.table, [*inputs, *design.outputs], list(sd))
        table = read_table(args.table, {k: inputs[k] for k in present if k in inputs}, list(sd))
    except ValueError as error:
        raise ValueError(f"{args.table}: {error}") from None
    if lacking := [name for name in present if name not in inputs and name not in sd]:
        raise ValueError(f"{args.table} has {lacking[0]!r}. Give it an --sd, or take it out.")

    def cleaned(value: Any) -> Any:
        if isinstance(value, list):
            return [*map(cleaned, value)]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    # Other columns come along, so that a misspelt input is not taken for an unknown one.
    others = dict.fromkeys(table.others)
    return [others | {name: cleaned(value) for name, value in row.items()} for row in table.rows]


def _keep(args: argparse.Namespace, design: SequentialDesign, measurements: dict[str, Any]) -> None:
    from torchgradent.design.views import keep_measurements

    try:
        with turn_at(args.file):
            keep_measurements(
                tg.SequentialDesign(design.inputs, checkpoint=args.file), measurements
            )
    except (OSError, RuntimeError) as error:
        say(f"Warning: the measurements are not kept for `status` and `report`. {error}")


def stored_calibration(design: SequentialDesign) -> list[str]:
    """The posterior under today's runs, if the campaign holds measurements."""
    from torchgradent.design.views import measurements_of

    if (measurements := measurements_of(design)) is None:
        return []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnusedColumnsWarning)
            return [*_lines(tg.analysis.calibrate(design, **measurements), measurements)]
    except (ValueError, RuntimeError) as error:
        return [f"Calibration: {error}"]


def _lines(fit: Calibration, measurements: dict[str, Any]) -> Iterator[str]:
    from torchgradent.design.answers import describe_marginal

    yield f"Calibrated to {len(measurements['observations'])} observations, with 95% intervals:"
    yield from (f"  {name} = {describe_marginal(own)}" for name, own in fit.inputs.items())
