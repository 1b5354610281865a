"""`torchgradent suggest`: the next runs, from a campaign file or a table of those so far."""

from __future__ import annotations

import argparse
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import torchgradent as tg
from torchgradent._limits import check_runs
from torchgradent.cli.console import say, show_table
from torchgradent.cli.problem import Problem, open_design, problem_of
from torchgradent.cli.runs_table import read_runs
from torchgradent.storage.files import is_stream, turn_at

if TYPE_CHECKING:
    from torchgradent.design.sequential_design import SequentialDesign


def suggest(args: argparse.Namespace) -> None:
    _check_flags(args)
    if _is_a_campaign(args.file):
        with turn_at(args.file):
            _suggest(args, _from_campaign(args), args.file)
    else:
        _suggest(args, _from_table(args), None)


def _is_a_campaign(path: Path) -> bool:
    if not path.is_file() or is_stream(path):
        return path.suffix.lower() == ".json" and not path.exists()
    with path.open("rb") as file:
        start = file.read(200)
    is_json = path.suffix.lower() == ".json" and start.lstrip().startswith(b"{")
    return is_json or b"torchgradent campaign" in start


def _from_campaign(args: argparse.Namespace) -> SequentialDesign:
    if args.as_failed:
        raise ValueError("--as-failed is about a table. Pass it to `torchgradent tell`.")
    return open_design(args, problem_of(args), args.file if args.file.exists() else None)


def _from_table(args: argparse.Namespace) -> SequentialDesign:
    problem = Problem.from_flags(args)
    if not problem.inputs or not problem.outputs:
        raise ValueError(f"{args.file} is no campaign file, so --input and --output are required.")
    runs, _ = read_runs(args.file, problem, args.as_failed or ())
    design = open_design(args, problem)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # `read_runs` has warned, with the file's row numbers.
        design.tell(runs)
    return design


def _suggest(args: argparse.Namespace, design: SequentialDesign, file: Path | None) -> None:
    """Prints the next runs, after saving them as pending in the `file`, if there is one."""
    from torchgradent.surrogate.door import as_fitted

    count = args.count or max(1, sum(as_fitted(design).starting_sizes()) - len(design.runs))
    check_runs(len(design.runs) + count)
    summary, rows = design.summary(), design.suggest(count)
    if file is not None:
        design.save(file)
    cells = (["None" if value is None else value for value in row.values()] for row in rows)
    show_table([list(design.inputs), *cells])
    say(summary)
    if file is not None:
        say(f"These {count:,} runs are pending in {file}, until they are told or removed.")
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
