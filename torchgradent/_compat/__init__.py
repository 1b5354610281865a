"""What earlier releases stored or promised. Nothing else in the package knows of those.

`formats` upgrades campaign files and state dicts, and `pickles` upgrades pickled objects.
"""

from __future__ import annotations

import sys
from contextlib import suppress
from importlib import import_module
from importlib.machinery import ModuleSpec
from typing import Any

# The modules that pickles name, and that have gone. A class that changes its state must move, so
# that its old module can stand for its old state.
OLD_MODULES = {
    "torchgradent": "_fields _points",
    "torchgradent.analysis": "estimates",
    "torchgradent.design": "campaign ledger record sequential settings space surrogate",
    "torchgradent.inference": "guesses imputation prior starts",
    "torchgradent.models": "combined deep_gp emulator folds frozen kept large_stack level_scales "
    "linked_emulator log_inputs modules node presets stack training_data user_units",
    "torchgradent.running": "command",
    "torchgradent.surrogate": "emulation",
}


class _OldModules:
    """Answers an import of one of those with a module that looks its names up in `pickles`."""

    def find_spec(self, name: str, *where: object) -> ModuleSpec | None:
        package, _, module = name.rpartition(".")
        is_old = module in OLD_MODULES.get(package, "").split()
        return ModuleSpec(name, self) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        module.__getattr__ = import_module("torchgradent._compat.pickles").old_name


sys.meta_path.append(_OldModules())


def on_first_use(name: str) -> None:
    """Release 0.2 let a program that had imported Ax save a client that holds these classes,
    without importing our adapter. Ax has no hook for that, so it is imported here."""
    if name in ("GradEnt", "SingleTaskDeepGP") and "ax.api.client" in sys.modules:
        with suppress(ImportError):
            import_module("torchgradent.adapters.ax")
