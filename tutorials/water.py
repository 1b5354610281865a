# %% [markdown]
# # Water, with named inputs and several outputs
#
# CoolProp stands in for a slow solver. Its density, enthalpy and viscosity all jump where water
# boils. We run a campaign, stop it, resume it from its file, and predict from a data frame.
# It needs the `demo` extra.

# %%
import tempfile
from pathlib import Path

import pandas
from CoolProp.CoolProp import PhaseSI, PropsSI

import torchgradent as tg


def water(T: float, P: float, fluid: str) -> dict:
    state = "T", T, "P", P, fluid
    return {
        "density": PropsSI("D", *state),
        "enthalpy": PropsSI("H", *state),
        "viscosity": PropsSI("V", *state),
        "phase": PhaseSI(*state),  # No output, so it is only recorded.
    }


inputs = {"T": (420, 720), "P": (5e5, 2e7), "fluid": "Water"}  # A bare value is a constant.
path = Path(tempfile.mkdtemp()) / "water.json"
design = tg.SequentialDesign(
    inputs,
    outputs=["density", "enthalpy", "viscosity"],
    log_scale=["P", "density"],
    checkpoint=path,
)
design.run(water, budget=20)

# %% [markdown]
# Runs can also be made by hand. These two are still pending when the campaign stops.

# %%
rows = design.suggest(4)
design.tell([row | water(**row) for row in rows[:2]])
del design

# %% [markdown]
# The file has everything else. The pending runs are made first.

# %%
design = tg.SequentialDesign(inputs, checkpoint=path).run(water, budget=45)
print(design.summary())
print(design.to_frame()[["T", "P", "density", "phase", "status"]].tail())

# %% [markdown]
# Columns are matched by name. Each output comes back in its own units, with a 95% interval.

# %%
points = pandas.DataFrame({"P": [1e6, 1e6, 1e7, 1e7], "T": [440, 480, 560, 620]})
density = design.predict(points)["density"]
truth = [water(T, P, "Water")["density"] for P, T in points.to_numpy()]
print(points.assign(truth=truth, mean=density.mean, lower=density.lower, upper=density.upper))

tg.plots.emulator(design).savefig("water.png")
