"""Speaking to the user."""

import builtins
import sys
import warnings


def warn(message: str) -> None:
    """It points at the user's own line, however deep in the package it arises."""
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("torchgradent."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a log file."""
    return hasattr(builtins, "__IPYTHON__") or bool(sys.stderr and sys.stderr.isatty())
