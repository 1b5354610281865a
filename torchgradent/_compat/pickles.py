"""Upgrades the classes that earlier releases pickled to the current ones.

Each upgrade is given a new instance of the current class, and fills it from the stored state.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch

from torchgradent._compat.formats import upgraded_model_state, upgraded_run
from torchgradent.adapters.ax_folds import FoldingDeepGP
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.ledger import Ledger
from torchgradent.campaign.record import Record, Run
from torchgradent.campaign.settings import Settings
from torchgradent.design.sequential_design import SequentialDesign
from torchgradent.emulators.base import Emulator
from torchgradent.emulators.combined import SideBySide, Sum
from torchgradent.emulators.frozen import Frozen, Placeholder
from torchgradent.emulators.in_units import in_units
from torchgradent.emulators.linked import LinkedEmulator
from torchgradent.emulators.stationary import StationaryEmulator
from torchgradent.maths.conditioned import ConditionedGP
from torchgradent.models.cache import Cache
from torchgradent.models.data import Assignment, TrainingData
from torchgradent.models.deep import SingleTaskDeepGP, sync_after_loading
from torchgradent.models.group import OutputGroup
from torchgradent.models.in_units import ModelInUnits
from torchgradent.models.large_group import LargeOutputGroup
from torchgradent.models.nodes.modules import PairedKernel
from torchgradent.models.nodes.node import GPNode, RoughRBFKernel
from torchgradent.posteriors.estimates import Estimate, Exceedance, Sensitivity
from torchgradent.running.case import Case
from torchgradent.running.commands import Command
from torchgradent.running.program import Program
from torchgradent.space.fields import Choice, Constant, Count, Integer, Real
from torchgradent.space.points import PointReader
from torchgradent.space.space import Space
from torchgradent.space.units import LevelScales, Units
from torchgradent.surrogate.fitter import Fitter
from torchgradent.surrogate.surrogate import Surrogate, units_of
from torchgradent.training.priors import LogNormal
from torchgradent.training.recipe import Architecture

State = dict[str, Any]


class Stored:
    """Holds the state of a removed class, until the object that owns it is upgraded."""

    def __new__(cls, *_: Any) -> Any:
        return super().__new__(cls)


def _fill(instance: Any, state: State, **renamed: str) -> None:
    for old, new in renamed.items():
        if old in state:
            state[new] = state.pop(old)
    if isinstance(instance, torch.nn.Module):
        instance.__setstate__(state)
    else:
        vars(instance).update(state)


def _architecture(preset: Any) -> tuple[Architecture, bool]:
    """Returns an old preset's architecture, and whether its nugget is learned."""
    names = "hidden_width", "num_imputations", "connect_inputs", "isotropic", "sampler"
    name = "paper" if preset.max_chains == 1 else "default"
    nugget = preset.output.nugget
    return Architecture(name, *(getattr(preset, k) for k in names)), nugget.low < nugget.high


def _deep_gp(model: Any, state: State) -> None:
    state["_architecture"], state["_noisy"] = _architecture(state.pop("_preset"))
    modules, buffers = state["_modules"], state["_buffers"]
    if "stacks" in modules:
        modules["groups"] = modules.pop("stacks")
    _fill(model, state)
    if "groups" in modules:
        return
    # Format 1 held the parts of its one group itself.
    options = model._architecture, bool(model.deterministic), model._noisy
    group = OutputGroup(model.data, Assignment([0]), *options)
    group.W, group.switch = buffers.pop("W"), buffers.pop("switch").long()
    group.hidden, group.output = modules.pop("hidden"), modules.pop("output")
    model._hold(model.data, [group.train(model.training)], bool(model.fitted))


def _group(group: Any, state: State) -> None:
    state["architecture"] = _architecture(state.pop("preset"))[0]
    if "shares" in (buffers := state["_buffers"]):
        buffers["noise_factors"] = buffers.pop("shares")
    _fill(group, state, _fed="_synced")


def _node(node: Any, state: State) -> None:
    _fill(node, state, shares="noise_factors")
    trained = state["_buffers"].pop("_adopted", None)
    node.register_buffer("_initial", getattr(node, "_initial", None), persistent=False)
    node.register_buffer("_trained", trained, persistent=False)
    if trained is None:
        node.forget_edits()


def _data(data: Any, state: State) -> None:
    X = state["_buffers"]["X"]
    state["_buffers"].setdefault("in_curve", X.new_zeros(1, dtype=torch.long))
    _fill(data, {"gate": PointReader.unnamed(X.shape[1])} | state, gate="reader")


def _in_units(model: Any, state: State) -> None:
    marks, scales = state["_buffers"]["log"], state["_buffers"].get("scales")
    fields = {f"x{i}": Real(0, math.inf, log) for i, log in enumerate(marks.tolist())}
    reader = state.get("gate") or PointReader(fields, named=False)
    log = marks.new_tensor(state.get("log_outputs", [False]))
    units = Units((), log, None if scales is None else LevelScales(*scales))
    model.__init__(state["_modules"]["model"], reader, units)


def _frozen(frozen: Any, state: State) -> None:
    parts = state["_buffers"] | state["_modules"]

    def built(value: Any) -> Any:
        if isinstance(value, Placeholder):
            return parts[value.name]
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(built, value))
        if not isinstance(value, Emulator | ConditionedGP | Stored):
            return value
        own = {"cholesky" if k == "root" else k: built(v) for k, v in vars(value).items()}
        if not isinstance(value, Stored):
            return type(value)(**{k: own[k] for k in own.keys() - {"weights", "inverse"}})
        if "fields" not in own:  # This wrapper only rescaled. The one around it has the fields.
            return own["inner"], own["scales"]
        inner, scales = own["inner"] if isinstance(own["inner"], tuple) else (own["inner"], None)
        return in_units(inner, Units(own["fields"], own["log"], scales))

    frozen.__init__(built(state["_plan"]), state["_gate"])


def _space(space: Any, state: State) -> None:
    if "inputs" not in state:
        fields = map(Real, state["lower"], state["upper"], state["log"])
        state = {"inputs": tuple(zip(state["names"], fields, strict=True))}
    _fill(space, state)


def _run(run: Any, state: State) -> None:
    if "y" in state:
        y = state.pop("y")
        state = upgraded_run(state) | {"outputs": {} if y is None else {"y": y}, "recorded": {}}
    _fill(run, state)


def _campaign(campaign: Any, state: State) -> None:
    states = {k: upgraded_model_state(state.get(k)) for k in ("model_state", "latest_state")}
    _fill(campaign, state | states)


def _design(design: Any, state: State) -> None:
    device, old, fitted = state.pop("_device"), state.pop("_fitted"), None
    if "_campaign" in state:  # Format 1, whose model came with its runs, and knew no names.
        del state["_checkpoint"], state["_mutex"]
        ledger = state["_ledger"] = Ledger(state.pop("_campaign"))
        if old is not None:
            record = ledger.record.with_runs(old[0])
            fitted = Surrogate(record, old[1], units_of(record, device), pooled_map=True)
            if fitted.units.is_identity:
                getattr(old[1], "data", old[1]).reader = record.space.reader
    elif old is not None:
        units = units_of(old.record, device)._replace(scales=old.scales)
        fitted = Surrogate(old.record, old.model, units, old.is_old)
        for member in getattr(old.model, "models", [old.model]):  # A stationary GP's names.
            if "gate" in vars(member):
                member.reader = member.gate
    state.pop("_estimated", None)
    fitter = Fitter(device, state.pop("_feasible"), fitted)
    _fill(design, state | {"_fitter": fitter, "_view": None})


def upgrade_design(design: Any, state: State) -> None:
    """Fills a design from the state that version 0.3 pickled, which held our private classes."""
    old = state.pop("_emulation")
    _fill(design, state | {"_fitter": Fitter(old.device, old.feasible, old.fitted), "_view": None})


def _command(command: Any, state: State) -> None:
    files, origin = state.pop("_templates"), str(state.pop("_origin"))
    state["_program"] = Program(
        arguments=state.pop("_arguments"),
        starts=[origin if anchored else "" for anchored in state.pop("_anchored")],
        directory=state.pop("_directory"),
        case=Case(files, {folder for name in files for folder in name.parents}),
        results=state.pop("_results"),
    )
    _fill(command, state)


def _upgrading(new: type, upgrade: Callable[[Any, State], None]) -> type:
    """Returns a subclass of `new` whose instances are upgraded to `new` as they are unpickled."""

    def set_state(self: Any, state: State) -> None:
        object.__setattr__(self, "__class__", new)
        upgrade(self, state)

    return type(new)(new.__name__, (new,), {"__setstate__": set_state})


_UPGRADED: dict[str, Any] = {
    "SingleTaskDeepGP": _upgrading(SingleTaskDeepGP, _deep_gp),
    "FoldingDeepGP": _upgrading(FoldingDeepGP, _deep_gp),
    "Stack": _upgrading(OutputGroup, _group),
    "LargeStack": _upgrading(LargeOutputGroup, _group),
    "GPNode": _upgrading(GPNode, _node),
    "TrainingData": _upgrading(TrainingData, _data),
    "Frozen": _upgrading(Frozen, _frozen),
    "Space": _upgrading(Space, _space),
    "Run": _upgrading(Run, _run),
    "Campaign": _upgrading(Campaign, _campaign),
    "SequentialDesign": _upgrading(SequentialDesign, _design),
    "Command": _upgrading(Command, _command),
    **dict.fromkeys(("UserUnits", "LogInputs"), _upgrading(ModelInUnits, _in_units)),
}
_RENAMED = {
    "Gate": PointReader,
    "Kept": Cache,
    "_Slot": Placeholder,
    "_SideBySide": SideBySide,
    "_Sum": Sum,
    "_after_loading": sync_after_loading,
}
_MOVED: tuple[Any, ...] = (Real, Count, Integer, Choice, Constant, LevelScales, LogNormal, Record)
_MOVED += (Ledger, Settings, LinkedEmulator, StationaryEmulator, PairedKernel, RoughRBFKernel)
_MOVED += (Estimate, Exceedance, Sensitivity)
_GONE = ["Preset", "NodePriors", "Schedule", "Stride", "Surrogate", "_Recoded", "_Rescaled"]
_GONE += ["sketched_starts", "linear_starts", "varied_starts", "Emulation", "OfTruth"]
_OLD_NAMES = _UPGRADED | _RENAMED | {c.__name__: c for c in _MOVED} | dict.fromkeys(_GONE, Stored)


def old_name(name: str) -> Any:
    if name not in _OLD_NAMES:
        raise AttributeError(f"No release stored a {name!r}.")
    return _OLD_NAMES[name]
