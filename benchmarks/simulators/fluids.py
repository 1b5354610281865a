"""Thermodynamics and flow, by CoolProp and fluids."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq

from benchmarks.simulators.base import LOG, over


@cache
def _fluid(name: str) -> Any:
    from CoolProp.CoolProp import AbstractState

    return AbstractState("HEOS", name)


def _at(name: str, T: float, P: float) -> Any:
    from CoolProp.CoolProp import PT_INPUTS

    state = _fluid(name)
    try:
        state.update(PT_INPUTS, P, T)
    except ValueError:  # CoolProp refuses points within 1e-6 of saturation.
        state.update(PT_INPUTS, P * (1 + 1e-5), T)
    return state


@over((420, 720), (0.5e6, 20e6))
def steam_enthalpy(T, P):
    """Of water, in kJ/kg (CoolProp). A curved jump at saturation, which shrinks as P rises."""
    return _at("Water", T, P).hmass() / 1e3


@over((420, 720), (0.5e6, 20e6))
def steam_props(T, P):
    """Density, enthalpy, viscosity and speed of sound of water (CoolProp), with one jump."""
    water = _at("Water", T, P)
    return water.rhomass(), water.hmass() / 1e3, water.viscosity() * 1e6, water.speed_sound()


@over((620, 720), (23.5e6, 32e6))
def supercritical_cp(T, P):
    """Heat capacity of water (CoolProp). A narrow ridge along the Widom line."""
    return _at("Water", T, P).cpmass() / 1e3


@over((270, 400), (2e5, 30e5))
def refrigerant_density(T, P, fluid="Propane"):
    """Of a refrigerant (CoolProp). Each has a jump of its own size, along a curve of its own."""
    return _at(fluid, T, P).rhomass()


@over((290, 390), (2e5, 16e5), (0.1, 0.9))
def flash_vapour(T, P, propane):
    """Vapour fraction of propane in pentane (CoolProp). Kinks at the bubble and dew points."""
    from CoolProp.CoolProp import PQ_INPUTS

    mixture = _fluid("Propane&n-Pentane")

    def above_T(x):
        """How far above T a liquid of this composition boils."""
        mixture.set_mole_fractions([x, 1 - x])
        mixture.update(PQ_INPUTS, P, 0.0)
        return mixture.T() - T

    if above_T(propane) >= 0:
        return 0.0
    if above_T(1e-6) <= 0:
        return 1.0
    above_T(liquid := brentq(above_T, 1e-6, propane, xtol=1e-9))
    return min(1.0, (propane - liquid) / (mixture.mole_fractions_vapor()[0] - liquid))


@over((0.01, 1, LOG), (0.3, 15, LOG), (2, 30), (0.05, 0.2), (10e5, 50e5))
def two_phase_pipe(liquid_speed, gas_speed, slope, bore, P):
    """log10 of Beggs and Brill's pressure gradient (fluids). Jumps and kinks join four regimes."""
    from fluids.two_phase import Beggs_Brill

    gas_density, area = P * 0.018 / (8.314 * 310), math.pi * bore**2 / 4
    liquid, gas = 850.0 * liquid_speed * area, gas_density * gas_speed * area
    fluid = {"rhol": 850.0, "rhog": gas_density, "mul": 3e-3, "mug": 1.2e-5, "sigma": 0.025}
    pipe = {"P": P, "D": bore, "angle": slope, "roughness": 4.5e-5}
    return math.log10(Beggs_Brill(m=liquid + gas, x=gas / (liquid + gas), **fluid, **pipe))


@over((2e6, 10e6), (380, 470), (0.8e6, 2e6))
def boiling_channel(P, inlet, heat):
    """Density of water at 60 places along a heated tube (CoolProp). The front is boiling."""
    from CoolProp.CoolProp import HmassP_INPUTS

    water = _at("Water", inlet, P)
    enthalpies = water.hmass() + heat * np.linspace(0, 1, 60)
    return [water.update(HmassP_INPUTS, h, P) or water.rhomass() for h in enthalpies]


@over((0.3, 3, LOG), (0.25, 0.5), (1.5, 3), (0.6, 1))
def waterflood(mobility, injected, exponent, span):
    """Water saturation at 50 places in an oil reservoir (Buckley and Leverett). A moving shock."""
    s = np.linspace(0, 1, 2001)
    flow = s**exponent / (s**exponent + mobility * (1 - s) ** 2)
    places = np.linspace(0.02, 1, 50)[:, None]
    return span * s[(flow * injected - places * s).argmax(1)]


@over((305, 345), (7.6e6, 14e6))
def co2_sound(T, P):
    """Speed of sound in carbon dioxide (CoolProp). A narrow, curved valley."""
    return _at("CO2", T, P).speed_sound()


@over((260, 370), (1e5, 35e5))
def coolant_viscosity(T, P):
    """log10 of the viscosity of R134a (CoolProp). A curved jump."""
    return math.log10(_at("R134a", T, P).viscosity())


@over((0.05, 1.5), (0.01, 0.05), (2e-3, 2e-2, LOG), (1e-6, 1e-3, LOG))
def pipe_friction(speed, bore, viscosity, roughness):
    """log10 of Darcy's friction factor for oil (fluids). It jumps as the flow turns turbulent."""
    from fluids.friction import friction_factor

    return math.log10(friction_factor(900 * speed * bore / viscosity, roughness / bore))


@over((10, 70), (0.04, 0.25), (250, 320), (0.7e5, 1.1e5))
def drag_crisis(speed, diameter, T, P):
    """Drag coefficient of a sphere in air (fluids). It falls steeply at the crisis."""
    from fluids.drag import drag_sphere

    viscosity = 1.458e-6 * T**1.5 / (T + 110.4)
    return drag_sphere(P / (287 * T) * speed * diameter / viscosity)


@over((293, 313), (0.2, 0.9), (278, 298), (0.8e5, 1.05e5))
def condensate(T, humidity, coil, P):
    """Water that a cooling coil takes from air, in g/kg (CoolProp). A kink at the dew point."""
    from CoolProp.HumidAirProp import HAPropsSI

    inlet, most = (HAPropsSI("W", "T", t, "P", P, "R", r) for t, r in ((T, humidity), (coil, 1)))
    return 1e3 * max(inlet - most, 0.0)
