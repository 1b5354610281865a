"""Deep GP emulators and gradient-entropy designs for simulators with cliffs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchgradent import _compat

if TYPE_CHECKING:
    from torchgradent.acquisition.gradent import GradEnt as GradEnt
    from torchgradent.acquisition.optimize import optimize_acqf_pareto as optimize_acqf_pareto
    from torchgradent.acquisition.rivals import ALC as ALC
    from torchgradent.acquisition.rivals import MICE as MICE
    from torchgradent.acquisition.rivals import VIGF as VIGF
    from torchgradent.acquisition.threshold import estimate_threshold as estimate_threshold
    from torchgradent.design.sequential_design import SequentialDesign as SequentialDesign
    from torchgradent.distilling.distill import distill as distill
    from torchgradent.exporting.file import export as export
    from torchgradent.models.base import gradient_posterior as gradient_posterior
    from torchgradent.models.deep import SingleTaskDeepGP as SingleTaskDeepGP
    from torchgradent.models.linked_gp import LinkedGP as LinkedGP
    from torchgradent.posteriors.gradient import GradientPosterior as GradientPosterior
    from torchgradent.running.commands import Command as Command
    from torchgradent.space.fields import Choice as Choice
    from torchgradent.space.fields import Fidelity as Fidelity
    from torchgradent.space.fields import Integer as Integer
    from torchgradent.space.fields import Seed as Seed

# Names load on first use, so that the command line can answer without importing torch.
_HOMES = {
    "ALC": "acquisition.rivals",
    "MICE": "acquisition.rivals",
    "VIGF": "acquisition.rivals",
    "Choice": "space.fields",
    "Command": "running.commands",
    "Fidelity": "space.fields",
    "GradEnt": "acquisition.gradent",
    "GradientPosterior": "posteriors.gradient",
    "Integer": "space.fields",
    "LinkedGP": "models.linked_gp",
    "Seed": "space.fields",
    "SequentialDesign": "design.sequential_design",
    "SingleTaskDeepGP": "models.deep",
    "distill": "distilling.distill",
    "estimate_threshold": "acquisition.threshold",
    "export": "exporting.file",
    "gradient_posterior": "models.base",
    "optimize_acqf_pareto": "acquisition.optimize",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("analysis", "plots", "test_functions"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _compat.on_first_use(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
