"""The command line. Torch is imported only once the arguments have been read."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Sequence

from torchgradent.cli import campaigns, record
from torchgradent.cli.calibrate import calibrate
from torchgradent.cli.console import say
from torchgradent.cli.flags import parser
from torchgradent.cli.suggest import suggest

COMMANDS = {
    "run": campaigns.run,
    "status": campaigns.status,
    "predict": campaigns.predict,
    "report": campaigns.report,
    "export": campaigns.export,
    "tell": record.tell,
    "runs": record.runs,
    "remove": record.remove,
    "suggest": suggest,
    "calibrate": calibrate,
}


def _with_negatives_attached(words: Sequence[str]) -> list[str]:
    """Rewrites `--level -1e-3` as `--level=-1e-3`, since argparse takes the number for a flag."""
    attached: list[str] = []
    for word in words:
        if re.match(r"-\.?\d", word) and attached and re.fullmatch(r"--[\w-]+", attached[-1]):
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    end = words.index("--") if words[:1] == ["run"] and "--" in words else len(words)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        args = parser().parse_args(_with_negatives_attached(words[:end]))
        args.program = words[end + 1 :]
        try:
            COMMANDS[args.command](args)
        except BrokenPipeError:  # The reader, such as `head`, has closed the pipe.
            return 141
        except (ValueError, OSError, RuntimeError, ImportError) as error:
            say(f"torchgradent: error: {str(error).partition('Traceback (most')[0].strip()}")
            return 2
        except KeyboardInterrupt:
            if args.command == "run":
                say("Stopped. Runs that were under way are pending, and the same command goes on.")
            return 130
    return 0
