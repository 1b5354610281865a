"""Speaking to the user."""

import builtins
import sys
import warnings

# The modules that are not the user's. The second holds the wrapper of `torch.no_grad`.
INNER = "torchgradent.", "torch.utils._contextlib"


class FailingRegionWarning(UserWarning):
    """An answer covers points at which the simulator probably fails."""


class ExtrapolationWarning(UserWarning):
    """An answer is about values that no run has reached."""


class UnsafeSettingWarning(UserWarning):
    """The best setting is less safe than was asked for."""


class UnusedColumnsWarning(UserWarning):
    """A table of measurements has columns that are neither inputs nor outputs."""


def warn(message: str, category: type[UserWarning] = UserWarning) -> None:
    """Warns at the user's own line, however deep in the package the warning arises."""
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(INNER):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a log file."""
    return hasattr(builtins, "__IPYTHON__") or bool(sys.stderr and sys.stderr.isatty())
