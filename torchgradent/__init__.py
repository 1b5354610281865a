"""Deep GP emulators and gradient-entropy designs for simulators with cliffs."""

import sys
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchgradent._fields import Choice, Integer
    from torchgradent.acquisition.gradent import GradEnt
    from torchgradent.acquisition.optimize import optimize_acqf_pareto
    from torchgradent.acquisition.rivals import ALC, MICE, VIGF
    from torchgradent.acquisition.threshold import estimate_threshold
    from torchgradent.design.sequential import SequentialDesign
    from torchgradent.exporting.file import export
    from torchgradent.models.base import gradient_posterior
    from torchgradent.models.deep_gp import SingleTaskDeepGP
    from torchgradent.models.linked_gp import LinkedGP
    from torchgradent.posteriors.gradient import GradientPosterior
    from torchgradent.running.command import Command

__all__ = [
    "ALC",
    "MICE",
    "VIGF",
    "Choice",
    "Command",
    "GradEnt",
    "GradientPosterior",
    "Integer",
    "LinkedGP",
    "SequentialDesign",
    "SingleTaskDeepGP",
    "estimate_threshold",
    "export",
    "gradient_posterior",
    "optimize_acqf_pareto",
]

# Names load on first use, so that the command line can answer without importing torch.
_HOMES = {
    "ALC": "acquisition.rivals",
    "MICE": "acquisition.rivals",
    "VIGF": "acquisition.rivals",
    "Choice": "_fields",
    "Command": "running.command",
    "Integer": "_fields",
    "GradEnt": "acquisition.gradent",
    "GradientPosterior": "posteriors.gradient",
    "LinkedGP": "models.linked_gp",
    "SequentialDesign": "design.sequential",
    "SingleTaskDeepGP": "models.deep_gp",
    "estimate_threshold": "acquisition.threshold",
    "export": "exporting.file",
    "gradient_posterior": "models.base",
    "optimize_acqf_pareto": "acquisition.optimize",
}


def __getattr__(name: str) -> Any:
    if name in ("analysis", "plots", "test_functions"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in ("GradEnt", "SingleTaskDeepGP") and "ax.api.client" in sys.modules:
        with suppress(ImportError):  # Unless Ax knows them, saving a client fails halfway.
            import_module(f"{__name__}.adapters.ax")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
