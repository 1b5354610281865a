"""`torchgradent suggest`: the next runs, from a table of those so far."""

from __future__ import annotations

import argparse
import warnings
from importlib.util import find_spec

import torchgradent as tg
from torchgradent._limits import check_runs, starting_runs, starting_runs_by_level
from torchgradent.cli.console import say, show_table
from torchgradent.cli.flags import Inputs, design_arguments, outputs_of
from torchgradent.cli.runs_table import read_runs
from torchgradent.space.fields import Constant, Fidelity


def suggest(args: argparse.Namespace) -> None:
    inputs: Inputs = dict(args.input)
    outputs = outputs_of(args)
    _check_flags(args)
    runs = read_runs(args.file, inputs, outputs)
    d = sum(not isinstance(field, Constant | Fidelity) for field in inputs.values())
    start = starting_runs(d, args.maximize or args.minimize)
    for field in inputs.values():
        if isinstance(field, Fidelity):
            start = sum(starting_runs_by_level(start, d, len(field.levels)))
    count = args.count or max(1, start - len(runs))
    check_runs(len(runs) + count)
    design = tg.SequentialDesign(**design_arguments(args, inputs, outputs))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They were given above, with the file's own row numbers.
        design.tell(runs)
    summary, rows = design.summary(), design.suggest(count)
    show_table([list(inputs), *(list(row.values()) for row in rows)])
    say(summary)
    if args.plot is not None:
        if len(design.train_Y.nan_to_num().unique(dim=0)) < 2:
            say("No map was saved: it needs finished runs with different outputs.")
            return
        tg.plots.sharp_region(design).savefig(args.plot, dpi=150)


def _check_flags(args: argparse.Namespace) -> None:
    if (args.seed or 0) < 0 or (args.count is not None and args.count < 1):
        raise ValueError(
            f"Expected --count >= 1 and --seed >= 0, but got {args.count} and {args.seed}."
        )
    if args.plot is not None:
        if args.plot.exists() and args.file.exists() and args.plot.samefile(args.file):
            raise ValueError("--plot would overwrite the file of runs. Give it another name.")
        if args.plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
            raise ValueError(f"Expected --plot as .png, .pdf, .svg or .jpg, but got {args.plot}.")
        if not args.plot.parent.is_dir():
            raise ValueError(f"The folder {args.plot.parent} for --plot does not exist.")
        if find_spec("matplotlib") is None:
            raise ValueError("--plot needs matplotlib. Install it with `pip install matplotlib`.")
