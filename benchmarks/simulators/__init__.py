"""Real simulators. Each maps `n x d` points of the unit cube to outputs."""

from benchmarks.simulators import chemistry, electrical, fluids, life, mechanics, published
from benchmarks.simulators.base import Simulator, cached, latin_hypercube

__all__ = ["NAMED", "REPORTING", "SHAPES", "TUNING", "Simulator", "cached", "latin_hypercube"]

NAMED = {
    name: value
    for module in (chemistry, electrical, fluids, life, mechanics, published)
    for name, value in vars(module).items()
    if isinstance(value, Simulator)
}
# By the shape of the response: those that the defaults are tuned on, and those that are only
# reported.
_SETS = {
    "jump": (
        "steam_enthalpy toggle_switch duffing stirred_tank pipe_friction",
        "coolant_viscosity budworm snap_through",
    ),
    "steep": ("", "ignited drag_crisis"),
    "jumps": ("two_phase_pipe neuron whirling_pendulum", "ice_line"),
    "terraces": ("power_price column_cost", ""),
    "kinks": (
        "flash_vapour equilibrium_co epidemic tube_column brusselator",
        "condensate shaded_panel dispatch_cost",
    ),
    "ridge": ("supercritical_cp etalon co2_sound tuned_damper", "tunnel_diode"),
    "waves": ("robot_arm", "predator_prey"),
    "smooth": ("borehole piston otl_circuit solar_cell", "wing_weight sulfur"),
}
TUNING, REPORTING = (
    [NAMED[name] for names in _SETS.values() for name in names[i].split()] for i in range(2)
)
SHAPES = {name: shape for shape, names in _SETS.items() for name in " ".join(names).split()}

# Whole campaigns are run on the reported simulators of up to five inputs that have a cliff, a kink
# or a ridge.
SHARP = [own for own in REPORTING if own.dim <= 5 and SHAPES[own.name] != "waves"]
# No warning may be raised on these, whose outputs span decades, jump, or fail.
_AWKWARD = "equilibrium_co flash_vapour refrigerant_density steam_props supercritical_cp "
_AWKWARD += "toggle_switch two_phase_pipe voltage_collapse"
AWKWARD = _AWKWARD.split()
