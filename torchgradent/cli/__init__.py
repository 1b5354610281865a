"""The command line. Torch is imported only once the arguments have been read."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence

from torchgradent.cli import campaigns
from torchgradent.cli.calibrate import calibrate
from torchgradent.cli.console import say
from torchgradent.cli.flags import parser
from torchgradent.cli.suggest import suggest


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    end = words.index("--") if words[:1] == ["run"] and "--" in words else len(words)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        args = parser().parse_args(words[:end])
        args.program = words[end + 1 :]
        own = {"suggest": suggest, "calibrate": calibrate}
        try:
            (own.get(args.command) or getattr(campaigns, args.command))(args)
        except BrokenPipeError:  # The reader, such as `head`, has had enough.
            return 141
        except (ValueError, OSError, RuntimeError, ImportError) as error:
            say(f"torchgradent: error: {str(error).partition('Traceback (most')[0].strip()}")
            return 2
        except KeyboardInterrupt:
            if args.command == "run":
                say("Stopped. Runs that were under way are pending, and the same command goes on.")
            return 130
    return 0
