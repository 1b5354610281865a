"""Speaking to the user."""

import sys
import warnings


def warn(message: str) -> None:
    """It points at the user's own line, however deep in the package it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("torchgradent."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a log file."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
