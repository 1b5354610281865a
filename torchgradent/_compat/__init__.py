"""Compatibility with earlier releases, which the rest of the package need not know about.

`formats` upgrades campaign files and state dicts, and `pickles` upgrades pickled objects.
"""

from __future__ import annotations

import sys
from contextlib import suppress
from importlib import import_module
from importlib.machinery import ModuleSpec
from typing import Any

# The removed modules that old pickles name. A class whose pickled state changes must move to a new
# module, so that the old module's name identifies the old state.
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
    """An import hook that serves each of `OLD_MODULES`, looking its names up in `pickles`."""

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
    """Imports the Ax adapter when a class that Ax may save is first used, if Ax is loaded.

    Release 0.2 let a program that had imported Ax save a client that holds these classes, without
    importing the adapter. Ax has no hook for that, so the import is made here.
    """
    if name in ("GradEnt", "SingleTaskDeepGP") and "ax.api.client" in sys.modules:
        with suppress(ImportError):
            import_module("torchgradent.adapters.ax")
