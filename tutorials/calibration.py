# %% [markdown]
# # The parameters behind a measurement
#
# A sealed vessel holds propane and pentane, in unknown shares and at an unknown pressure. We have
# measured how much of it is vapour at four temperatures. It needs the `demo` extra.

# %%
import matplotlib.pyplot as plt
import numpy as np
from CoolProp.CoolProp import PropsSI

import torchgradent as tg


def vapour(T: float, P: float, propane: float) -> float:
    """The molar fraction of vapour. CoolProp gives none for a single phase."""
    state = "T", T, "P", P, f"HEOS::Propane[{propane}]&n-Pentane[{1 - propane}]"
    quality = PropsSI("Q", *state)
    return quality if 0 <= quality <= 1 else float(PropsSI("D", *state) < 150)


rng = np.random.default_rng(0)
truth, temperatures = {"P": 7e5, "propane": 0.55}, [315, 325, 335, 345]
measured = [{"T": T, "vapour": rng.normal(vapour(T, **truth), 0.01)} for T in temperatures]

inputs = {"T": (300, 360), "P": (3e5, 14e5), "propane": (0.2, 0.8)}
design = tg.SequentialDesign(inputs, outputs=["vapour"]).run(vapour, budget=30)
rough = tg.analysis.calibrate(design, measured, sd=0.01)
print(rough.inputs)

# %% [markdown]
# The measurements fix a thin ridge, and small errors of the emulator move the posterior a long way
# along it. So we observe the measurements, and the campaign aims its next runs there.

# %%
design.observe(measured, sd=0.01)
fit = tg.analysis.calibrate(design.run(vapour, budget=42))
print(fit.inputs)

# %%
figure, axes = plt.subplots()
for each, label in ((rough, "30 runs"), (fit, "42 runs")):
    axes.scatter(each.samples["P"], each.samples["propane"], s=4, label=label)
axes.plot(*truth.values(), "k+", markersize=14, label="truth")
axes.set(xlabel="P", ylabel="propane")
axes.legend()
figure.savefig("posterior.png")
